/* The new tokens of one run of LutSelfAttention, on their way to the layout that attention reads.
 */
#ifndef ONNXLUT_SELF_ATTENTION_TOKENS_H
#define ONNXLUT_SELF_ATTENTION_TOKENS_H

#include "attention/shapes.h"

/* The inputs after LutAttention's own. */
enum { PAST_KEY = INPUTS, PAST_VALUE, COSINES, SINES, ALL_INPUTS };
enum { OPERANDS = V + 1 };

/* Where the heads of Q, K or V lie among the channels of a token. */
typedef struct {
    size_t count, start, stride;
} Heads;

typedef struct {
    Heads heads[OPERANDS];
    size_t head_size;
    size_t pairs; /* of channels that rotate */
    bool interleaved;
} Geometry;

/* Cosines or sines. A stride is 0 along an axis that is broadcast. */
typedef struct {
    const float *data;
    size_t batch, token, channel;
} Angles;

typedef struct {
    const Geometry *geometry;
    size_t batch, count, past_rows;
    const float *fresh[OPERANDS], *past[OPERANDS];
    size_t widths[OPERANDS];
    Angles cosines, sines;
    /* Q becomes [batch, count, heads, size], and K and V [batch, heads, past_rows + count, size].
     */
    float *arranged[OPERANDS];
} Tokens;

/* Checks the inputs against each other, and fills all but `arranged`. */
OrtStatus *lut_tokens_read(const Geometry *geometry, const LutTensor inputs[ALL_INPUTS],
                           Tokens *tokens);

/* Rotates Q and K, and puts K and V after the past. */
OrtStatus *lut_tokens_arrange(Tokens *tokens, OrtKernelContext *context);

#endif
