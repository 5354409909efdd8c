/* A node's settings, and one run's tensors once they have been checked. */
#ifndef ONNXLUT_LINEAR_LAYER_H
#define ONNXLUT_LINEAR_LAYER_H

#include "common/binding.h"
#include "linear/kernels.h"

enum { X, RESIDUAL, NORM_GAIN, NORM_BIAS, FIRST_PRODUCT };
enum { TILES, SUMS, SCALES, BIAS, OUTLIERS, PRODUCT_INPUTS };
enum { FACTORS = FIRST_PRODUCT + PRODUCTS * PRODUCT_INPUTS, HIDDEN_FACTORS, INPUTS };
enum { UNSTATED = -1 };
/* In an MLP. The gate is activated, and its partner, if there is one, multiplies it. */
enum { GATE, PARTNER, DOWN };

typedef struct {
    const LinearKernel *kernel;
    bool mlp, activated, relu, skip, centred, recentre;
    float epsilon;
    Activation activation;
    Channels channels, hidden_channels;
    int64_t rotation, hidden_rotation; /* or UNSTATED */
    size_t window_rank;                /* 0 unless it is a convolution */
    Window window;
} Settings;

typedef struct {
    const Settings *settings;
    size_t rows;
    Source source;
    Window window;
    Rotation rotation, hidden_rotation;
    Product products[PRODUCTS];
    const float *residual; /* of the first output's shape, or NULL */
    bool relu;
    float *outputs[PRODUCTS]; /* an MLP has only the first */
    size_t rank;
    int64_t dims[LUT_MAX_RANK]; /* of the first output, before any residual broadcasts */
} Layer;

OrtStatus *lut_linear_settings(const OrtKernelInfo *, LutIsa, Settings *);

/* Fills in all but the residual, relu and the outputs. */
OrtStatus *lut_linear_shapes(const Settings *, const LutTensor inputs[INPUTS], Layer *);
OrtStatus *lut_check_tiles(const LutTensor *tiles, size_t depth, size_t width);

OrtStatus *lut_linear_run(const Layer *, OrtKernelContext *);

/* Writes the node's first output as a + b, which broadcast as in ONNX's Add. */
OrtStatus *lut_broadcast_add(const LutTensor *a, const LutTensor *b, bool relu, OrtKernelContext *);

#endif
