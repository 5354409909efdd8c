/* From and to float16. */
#ifndef ONNXLUT_GROUP_QUERY_HALVES_H
#define ONNXLUT_GROUP_QUERY_HALVES_H

#include "attention/problem.h"
#include "common/cpu.h"

Widen *lut_widener(LutIsa isa);

/* Rounds a row in place, and stores it too unless `to` is NULL. */
void lut_narrow(float *row, uint16_t *to, size_t count);

#endif
