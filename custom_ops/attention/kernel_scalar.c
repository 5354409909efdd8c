/* Plain C: one integer to a word. See generic/kernel.h. */
#include "attention/kernels.h"

#define KERNEL_NAME lut_attention_scalar
#include "vectors/scalar.h"

enum { WORD_SHIFT = 0, VECTORS = 4, COLUMNS = 2, QUERY_OFFSET = 0, VALUE_OFFSET = 0 };

#define dot_scores(sum, a, b) ((sum) + (a) * (b))
#define dot_values dot_scores

#include "attention/generic/kernel.h"
