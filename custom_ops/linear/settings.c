/* Reads and checks the attributes of LutLinear and LutMlp. */
#include <float.h>

#include "linear/layer.h"

enum { MAX_WINDOW = 1 << 12 }; /* of a kernel's side, a stride, a dilation or a pad */

static OrtStatus *read_flag(const OrtKernelInfo *info, const char *name, bool *flag) {
    int64_t value;
    LUT_TRY(lut_read_int(info, name, &value));
    if (value != 0 && value != 1)
        return lut_error("%s is %lld; it must be 0 or 1", name, (long long)value);
    *flag = value;
    return NULL;
}

static OrtStatus *read_channels(const OrtKernelInfo *info, const char *name, Channels *channels) {
    LUT_TRY(lut_read_ints(info, name, MAX_OUTLIERS, channels->at, &channels->count));
    for (size_t i = 0; i < channels->count; i++)
        if (channels->at[i] <= (i ? channels->at[i - 1] : -1))
            return lut_error("%s must ascend from 0 or above", name);
    return NULL;
}

static OrtStatus *read_rotation(const OrtKernelInfo *info, const char *name, int64_t *size) {
    *size = lut_int_or(info, name, UNSTATED);
    const bool stated = *size == lut_int_or(info, name, 0);
    if (!stated || *size == 0 || *size == 16 || *size == 32 || *size == 64) return NULL;
    return lut_error("%s is %lld; it must be 0, 16, 32 or 64", name, (long long)*size);
}

static OrtStatus *read_activation(const OrtKernelInfo *info, Settings *s) {
    Activation *f = &s->activation;
    float terms[3 * SEGMENTS];
    size_t count;
    LUT_TRY(lut_read_floats(info, "table", 3 * SEGMENTS, terms, &count));
    f->knee = lut_float_or(info, "knee", 0.0f);
    s->activated = count > 0 || f->knee != 0.0f;
    if (!s->activated) return NULL;
    if (count != 3 * SEGMENTS)
        return lut_error("table has %zu entries; it needs %d", count, 3 * SEGMENTS);
    if (!(f->knee >= 0x1p-16f && f->knee <= 0x1p16f))
        return lut_error("knee is %g; it must be from 2^-16 to 2^16", (double)f->knee);
    for (size_t i = 0; i < count; i++) {
        if (!(terms[i] >= -FLT_MAX && terms[i] <= FLT_MAX))
            return lut_error("table[%zu] is not finite", i);
        f->terms[i / SEGMENTS][i % SEGMENTS] = terms[i];
    }
    return NULL;
}

/* `rank` entries for each of `sets`. A 1-D window is a 2-D one, one pixel high. */
static OrtStatus *read_sides(const OrtKernelInfo *info, const char *name, size_t rank,
                             int64_t lowest, size_t *first_set, size_t *second_set) {
    int64_t values[4];
    size_t count, wanted = second_set ? 2 * rank : rank;
    LUT_TRY(lut_read_ints(info, name, 4, values, &count));
    if (count != wanted) return lut_error("%s has %zu entries; it needs %zu", name, count, wanted);
    first_set[0] = (size_t)lowest;
    for (size_t i = 0; i < count; i++) {
        if (values[i] < lowest || values[i] > MAX_WINDOW)
            return lut_error("%s[%zu] is %lld; entries run from %d to %d", name, i,
                             (long long)values[i], (int)lowest, MAX_WINDOW);
        *(i < rank ? &first_set[2 - rank + i] : &second_set[2 + i - 2 * rank]) = (size_t)values[i];
    }
    return NULL;
}

static OrtStatus *read_window(const OrtKernelInfo *info, Settings *s) {
    const size_t rank = s->window_rank = lut_count_ints(info, "kernel_shape");
    Window *w = &s->window;
    if (rank > 2) return lut_error("kernel_shape has %zu entries; the limit is 2", rank);
    LUT_TRY(read_sides(info, "kernel_shape", rank, 1, w->kernel, NULL));
    LUT_TRY(read_sides(info, "strides", rank, 1, w->stride, NULL));
    LUT_TRY(read_sides(info, "dilations", rank, 1, w->dilation, NULL));
    return read_sides(info, "pads", rank, 0, w->pad, w->pad_end);
}

OrtStatus *lut_linear_settings(const OrtKernelInfo *info, LutIsa isa, Settings *s) {
    /* Taken on trust, as the sums are: if it is false, results saturate, and nothing worse. */
    bool small_pairs = false;
    LUT_TRY(read_flag(info, "small_pairs", &small_pairs));
    s->kernel = lut_linear_kernel(isa, small_pairs);
    LUT_TRY(read_flag(info, "centred", &s->centred));
    if (lut_int_or(info, "recentre", 0)) LUT_TRY(read_flag(info, "recentre", &s->recentre));
    LUT_TRY(read_flag(info, "skip", &s->skip));
    LUT_TRY(read_flag(info, "relu", &s->relu));
    LUT_TRY(lut_read_float(info, "epsilon", &s->epsilon));
    if (!(s->epsilon >= 0.0f && s->epsilon <= FLT_MAX))
        return lut_error("epsilon is %g; it must be finite and not negative", (double)s->epsilon);
    LUT_TRY(read_channels(info, "channels", &s->channels));
    LUT_TRY(read_channels(info, "hidden_channels", &s->hidden_channels));
    LUT_TRY(read_rotation(info, "rotation", &s->rotation));
    LUT_TRY(read_rotation(info, "hidden_rotation", &s->hidden_rotation));
    LUT_TRY(read_activation(info, s));
    return read_window(info, s);
}
