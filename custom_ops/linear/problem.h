/* One run of a linear op, as the kernels see it. Nothing here knows of ONNX Runtime. */
#ifndef ONNXLUT_LINEAR_PROBLEM_H
#define ONNXLUT_LINEAR_PROBLEM_H

#include <stdbool.h>

#include "common/sizes.h"

enum {
    BLOCK = 256, /* values of a row that share a range */
    NR = 64,     /* columns in a panel, whose weights lie together */
    KR = 4,      /* weights of one column that lie side by side, as a word */
    STEP = 16,   /* the weights' depth is padded to this */
    GROUP = 48,  /* rows that one task multiplies; a multiple of every kernel's tile */
    BUNDLE = 8,  /* rows that one task quantizes */
    STREAMS = 4, /* the most panels that a lone row reads at once */
    SEGMENTS = 16,
    MAX_OUTLIERS = 64,
    MAX_STAGES = 6, /* of a rotation's butterflies */
    MAX_ROTATION = 1 << MAX_STAGES,
    PARTIAL_SUMS = 64, /* that a norm keeps, whatever the width of a vector */
    PRODUCTS = 3
};

/* The outlier channels, which are multiplied in float, in ascending order. */
typedef struct {
    size_t count;
    int64_t at[MAX_OUTLIERS];
} Channels;

/* What a row goes through before it is quantized. */
typedef struct {
    const float *factors; /* [depth], or NULL for nothing at all */
    size_t size;          /* of the blocks of channels that are then rotated, or 0 */
} Rotation;

/* f(x) = max(x, 0) + a parabola in |x|, whose segment the leading bits of |x| + knee choose. */
typedef struct {
    float knee;
    float terms[3][SEGMENTS];
} Activation;

typedef struct {
    const int8_t *tiles;        /* [panel][padded depth / KR][NR][KR]; NULL if there is none */
    const int16_t *sums;        /* [panel][block][NR]: of each column's weights in each block */
    const float *scales, *bias; /* [width]; bias may be NULL */
    const float *outliers;      /* [channel][width] */
    size_t depth, width;
} Product;

/* A value is (code + offset) * scale. */
typedef struct {
    float scale;
    int32_t offset;
} Range;

/* Quantized rows. How a block's codes are stored is the kernel's own business. */
typedef struct {
    const Channels *channels;
    Rotation rotation;
    size_t capacity; /* in rows; even */
    void *codes;     /* [block][capacity][BLOCK] */
    Range *ranges;   /* [block][capacity] */
    float *outliers; /* [capacity][channel] */
} Rows;

/* A convolution's view of [images, height, width, channels]. Index 0 is down and 1 is across. */
typedef struct {
    size_t kernel[2], stride[2], dilation[2], pad[2], pad_end[2];
    size_t input[2], output[2], channels;
} Window;

typedef struct {
    const float *x;
    size_t depth;
    const Window *window;     /* or NULL */
    const float *gain, *bias; /* of the norm; there is none without a gain */
    float epsilon;
    bool centred, recentre;
    float *normed; /* where the norm's result is wanted too, or NULL */
} Source;

/* Of a row less its pivot. */
typedef struct {
    float pivot, mean, variance;
} Moments;

/* What follows a product's scales and bias, in this order. Any pointer but `to` may be NULL. */
typedef struct {
    const Activation *activation;
    const float *multipliers, *addends;
    bool relu;
    float *to;
    size_t stride; /* of the rows of `to`, `multipliers` and `addends`, which start at the panel */
} Epilogue;

/* The same, for the panel that starts `column` further on. */
static inline Epilogue epilogue_from(const Epilogue *f, size_t column) {
    Epilogue moved = *f;
    moved.to += column;
    if (f->multipliers) moved.multipliers += column;
    if (f->addends) moved.addends += column;
    return moved;
}

#endif
