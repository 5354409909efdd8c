/* The kernel, written once. A kernel_*.c file defines the following and then includes this one.
 *
 *   KERNEL_NAME, TARGET    the LinearKernel to define, and its functions' attribute
 *   Code                   the type of a quantized value
 *   CODE_OFFSET            of a byte: 0 if it is unsigned, else -128. Wider codes have their zero
 *                          taken off when they are stored, and need no sums of the weights.
 *   MR, VECTORS            the tile of sums that fits in registers: rows, and vectors of columns
 *   ROW_VECTORS            the same for a single row
 *   Sum, start_sum(Ints), end_sum(Sum)    a vector of sums, as the products want it
 *   PAIRED                 defined if two rows share their sums and codes; see kernel_neon_i8mm.c
 *   store_codes(to, levels, zero)         stores four vectors of levels, plus their zero
 *   add_step(sums, rows, vectors, codes, weights)    adds STEP products to each sum
 *   dot_stored(sum, codes, weights)       optional: a word's products, for streams.h
 *   WHOLE_TILE             defined if add_steps does all the steps of MR rows; see neon_tile.h
 *
 * Beside the primitives that attention's kernel.h lists, it takes these from vectors/:
 *
 *   imul signed_max unsigned_max unsigned_max_lane    on Ints
 *   to_ints(x)                     rounds to even; only the results within 2^22 matter
 *   rectify(x)                     x < 0 ? 0 : x, so that NaN stays
 *   load_shorts(from)              widens int16
 *   rotate_lanes(x)                the butterflies of a Hadamard matrix that lie within a vector
 *   FloatTable, load_table(from)   16 floats, in registers if they fit
 *   look_up_float(table, index)    by the index's low 4 bits
 *
 * Columns lie across the lanes, so any number of rows costs only its own products. */
#include <math.h>
#include <string.h>

#include "common/bits.h"

#define INLINE LUT_INLINE TARGET
#define FUNCTION static LUT_NOINLINE TARGET
#define EACH_VECTOR(v) UNROLLED for (size_t v = 0; v < vectors; v++)
#if defined(__GNUC__) || defined(__clang__)
#define PREFETCH(address) __builtin_prefetch((const void *)(address), 0, 2)
#else
#define PREFETCH(address) ((void)(address))
#endif

enum { QUAD = 4 * LANES, CACHE_LINE = 64, BYTE_CODES = sizeof(Code) == 1 };

INLINE Code *codes_of(const Rows *rows, size_t block, size_t row) {
    return (Code *)rows->codes + (block * rows->capacity + row) * BLOCK;
}

/* clang-format off */
#include "linear/generic/rotate.h"
#include "linear/generic/quantize.h"
#include "linear/generic/norm.h"
#include "linear/generic/epilogue.h"
#include "linear/generic/tiles.h"
#ifdef dot_stored
#include "linear/generic/streams.h"
#else
#define multiply_streams NULL
#endif
/* clang-format on */

const LinearKernel KERNEL_NAME = {sizeof(Code), read_rows, quantize, multiply, multiply_streams};
