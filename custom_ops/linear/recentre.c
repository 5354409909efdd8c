/* The mean and variance of a nearly constant row. Such rows are rare, so plain C will do. */
#include "linear/kernels.h"

static float ordered_sum(const float *x, size_t depth, float mean, bool squared) {
    float sums[PARTIAL_SUMS] = {0};
    for (size_t k = 0; k < depth; k++) {
        const float distance = x[k] - x[0] - mean;
        sums[k % PARTIAL_SUMS] += squared ? distance * distance : distance;
    }
    for (size_t half = PARTIAL_SUMS / 2; half > 0; half >>= 1)
        for (size_t i = 0; i < half; i++)
            sums[i] += sums[i + half];
    return sums[0];
}

Moments lut_recentre(const float *x, size_t depth, float share) {
    const float mean = ordered_sum(x, depth, 0.0f, false) * share;
    return (Moments){x[0], mean, ordered_sum(x, depth, mean, true) * share};
}
