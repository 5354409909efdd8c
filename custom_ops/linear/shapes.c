/* Checks the inputs of LutLinear and LutMlp against one another. */
#include "linear/layer.h"

/* Sizes stay far enough from SIZE_MAX to be padded and added. */
#define TOO_LARGE (SIZE_MAX / 16)

OrtStatus *lut_check_tiles(const LutTensor *tiles, size_t depth, size_t width) {
    const size_t wanted[4] = {PIECES(width, NR), PADDED(depth, STEP) / KR, NR, KR};
    bool fits = tiles->rank == 4;
    for (size_t axis = 0; axis < 4 && fits; axis++)
        fits = (uint64_t)tiles->dims[axis] == wanted[axis];
    if (fits) return NULL;
    return lut_error("weights of %zu by %zu need tiles of shape [%zu, %zu, %d, %d]", depth, width,
                     wanted[0], wanted[1], NR, KR);
}

static OrtStatus *check_count(const LutTensor *tensor, const char *name, size_t count) {
    if (tensor->count == count) return NULL;
    return lut_error("%s has %zu elements; it needs %zu", name, tensor->count, count);
}

static OrtStatus *read_product(const LutTensor *inputs, size_t depth, const Channels *channels,
                               Product *p) {
    const size_t width = inputs[SCALES].count;
    if (!width) return lut_error("a product has no scales");
    LUT_TRY(lut_check_tiles(&inputs[TILES], depth, width));
    LUT_TRY(check_count(&inputs[SUMS], "sums", PADDED(width, NR) * PIECES(depth, BLOCK)));
    if (inputs[BIAS].present) LUT_TRY(check_count(&inputs[BIAS], "bias", width));
    LUT_TRY(check_count(&inputs[OUTLIERS], "large", bounded_product(channels->count, width)));
    if (channels->count && (uint64_t)channels->at[channels->count - 1] >= depth)
        return lut_error("an outlier channel is outside rows of %zu", depth);
    *p = (Product){inputs[TILES].data,
                   inputs[SUMS].data,
                   inputs[SCALES].data,
                   inputs[BIAS].data,
                   inputs[OUTLIERS].data,
                   depth,
                   width};
    return NULL;
}

/* A rotation must come with factors: an older library refuses an input that it does not know, but
 * would ignore an attribute. */
static OrtStatus *read_factors(const LutTensor *factors, bool hidden, int64_t size, size_t depth,
                               Rotation *rotation) {
    const char *name = hidden ? "hidden_factors" : "factors";
    if (!factors->present && size <= 0) return NULL;
    if (size == UNSTATED)
        return lut_error("%s needs the int attribute %srotation", name, hidden ? "hidden_" : "");
    *rotation = (Rotation){factors->data, (size_t)size};
    return check_count(factors, name, depth);
}

static OrtStatus *read_rotations(const LutTensor *inputs, Layer *layer) {
    const Settings *s = layer->settings;
    if (!s->mlp && (inputs[HIDDEN_FACTORS].present || s->hidden_rotation > 0))
        return lut_error("only LutMlp has hidden rows to rotate");
    LUT_TRY(
        read_factors(&inputs[FACTORS], false, s->rotation, layer->source.depth, &layer->rotation));
    return read_factors(&inputs[HIDDEN_FACTORS], true, s->hidden_rotation,
                        layer->products[GATE].width, &layer->hidden_rotation);
}

static OrtStatus *place_window(const LutTensor *x, Layer *layer) {
    const size_t rank = layer->settings->window_rank;
    if (x->rank != rank + 2)
        return lut_error("X has rank %zu; this convolution needs %zu", x->rank, rank + 2);
    Window *w = &layer->window;
    *w = layer->settings->window;
    w->channels = layer->source.depth;
    for (size_t side = 0; side < 2; side++) {
        const bool real = side + rank >= 2;
        w->input[side] = real ? (size_t)x->dims[side + rank - 1] : 1;
        const size_t padded = least(w->input[side], TOO_LARGE) + w->pad[side] + w->pad_end[side];
        const size_t reach = (w->kernel[side] - 1) * w->dilation[side] + 1;
        if (padded < reach) return lut_error("X is smaller than the convolution's kernel");
        w->output[side] = lut_quotient(padded - reach, w->stride[side]) + 1;
        if (real) layer->dims[side + rank - 1] = (int64_t)w->output[side];
    }
    layer->source.window = w;
    layer->source.depth = bounded_product(w->channels, w->kernel[0] * w->kernel[1]);
    return NULL;
}

static OrtStatus *read_source(const LutTensor *inputs, Layer *layer) {
    const Settings *s = layer->settings;
    const LutTensor *x = &inputs[X];
    if (x->rank == 0 || x->dims[x->rank - 1] == 0) return lut_error("X has no channels");
    layer->rank = x->rank;
    for (size_t axis = 0; axis < x->rank; axis++)
        layer->dims[axis] = x->dims[axis];
    layer->source = (Source){.x = x->data,
                             .depth = (size_t)x->dims[x->rank - 1],
                             .gain = inputs[NORM_GAIN].data,
                             .bias = inputs[NORM_BIAS].data,
                             .epsilon = s->epsilon,
                             .centred = s->centred,
                             .recentre = s->centred && s->recentre};
    const bool normed = inputs[NORM_GAIN].present || inputs[NORM_BIAS].present;
    if (s->window_rank && (normed || s->skip))
        return lut_error("a convolution takes neither a norm nor skip");
    if (s->window_rank) LUT_TRY(place_window(x, layer));
    if (layer->source.depth > TOO_LARGE) return lut_error("the rows are too long");
    if (normed) LUT_TRY(check_count(&inputs[NORM_GAIN], "norm_gain", layer->source.depth));
    if (inputs[NORM_BIAS].present)
        LUT_TRY(check_count(&inputs[NORM_BIAS], "norm_bias", layer->source.depth));
    return NULL;
}

OrtStatus *lut_linear_shapes(const Settings *s, const LutTensor inputs[INPUTS], Layer *layer) {
    *layer = (Layer){.settings = s, .rows = 1};
    LUT_TRY(read_source(inputs, layer));
    for (size_t axis = 0; axis + 1 < layer->rank; axis++)
        layer->rows = bounded_product(layer->rows, (size_t)layer->dims[axis]);

    Product *products = layer->products;
    for (size_t i = 0; i < PRODUCTS; i++) {
        const LutTensor *own = inputs + FIRST_PRODUCT + i * PRODUCT_INPUTS;
        const bool down = s->mlp && i == DOWN;
        if (i > 0 && !down && !own[TILES].present) continue;
        LUT_TRY(read_product(own, down ? products[GATE].width : layer->source.depth,
                             down ? &s->hidden_channels : &s->channels, &products[i]));
        if (bounded_product(layer->rows, products[i].width) > TOO_LARGE)
            return lut_error("the output is too large");
    }
    if (s->mlp && products[PARTNER].tiles && products[PARTNER].width != products[GATE].width)
        return lut_error("the gate has %zu columns, and its partner %zu", products[GATE].width,
                         products[PARTNER].width);
    const size_t width = products[s->mlp ? DOWN : 0].width;
    if (s->skip && (inputs[RESIDUAL].present || width != layer->source.depth))
        return lut_error("skip needs an output as wide as X, and no other residual");
    layer->dims[layer->rank - 1] = (int64_t)width;
    return read_rotations(inputs, layer);
}
