/* Brings one sequence's keys and values up to date, and rotates its queries. */
#ifndef ONNXLUT_GROUP_QUERY_CACHE_H
#define ONNXLUT_GROUP_QUERY_CACHE_H

#include "group_query/step.h"

/* Whatever the outputs are: `present` may be NULL, or the very memory of the past. */
typedef struct {
    float *y;
    char *present[2];
} Outputs;

/* What attention reads. Keys and values start at the sequence's `first_seen`. */
typedef struct {
    const float *q;
    const char *rows[2];
    size_t q_stride, head_bytes;
    bool halves;
    float *stage; /* to be freed */
} Operands;

OrtStatus *lut_group_query_update(const Step *step, const Sequence *sequence,
                                  const Outputs *outputs, OrtKernelContext *context,
                                  Operands *operands);

#endif
