/* The kernel, written once. A kernel_*.c file defines the following and then includes this one.
 *
 *   KERNEL_NAME, TARGET       the AttentionKernel to define, and its functions' attribute
 *   Floats, Ints, LANES       vectors of 32-bit lanes; integer arithmetic wraps
 *   WORD_SHIFT                a lane holds 2^WORD_SHIFT of the integers that `dot` multiplies
 *   VECTORS, COLUMNS          the accumulators that fit in registers, as a rectangle
 *   QUERY_OFFSET, VALUE_OFFSET  128 where the instruction wants that operand unsigned, else 0
 *
 *   splat load store add sub mul absolute round_even                     on Floats
 *   lesser greater                                                       on Floats, never NaN
 *   isplat iload istore iadd isub iand ior shift_left shift_right        on Ints
 *   imin                                                                 on positive Ints
 *   as_ints as_floats to_floats          reinterpret, reinterpret, convert
 *   ceiling(x, c)                        x < c ? x : c, so that NaN gives c
 *   below(a, b), nonzero_bytes(bytes)    all ones in the lanes where it holds
 *   choose(where, a, b), lane_bits(where)
 *   load_first(p, n), store_first(p, x, n)   touch only n floats, 1 to LANES; the rest read 0
 *   transpose(vectors)                   LANES by LANES, in place
 *   sum_each(vectors)                    lane i is vectors[i] folded in halves
 *   Table, make_table(bytes), look_up(table, index)   16 entries, by the index's low 4 bits
 *   dot_scores(sum, queries, word), dot_values(sum, weights, word)
 *                                        adds each lane's dot product with one word
 *   shift_each_right(x, counts), or OWN_WEIGH and a faster `weigh` than that of tiles.h
 *
 * Queries lie across the lanes, so that maxima and sums over keys need no shuffles. */
#include <float.h>
#include <math.h>
#include <string.h>

#include "attention/kernels.h"
#include "softmax/tables.h"

enum {
    GROUP = 1 << WORD_SHIFT,
    FIELD_BITS = 32 >> WORD_SHIFT,
    STRIP = VECTORS * LANES /* queries in flight */
};

#define INLINE LUT_INLINE TARGET
#if defined(__GNUC__) || defined(__clang__)
#define FUNCTION static __attribute__((noinline)) TARGET
/* Without the barrier, GCC drops the calls to a function that only prefetches. */
#define PREFETCH(address)                                                                          \
    do {                                                                                           \
        __builtin_prefetch(address, 0, 2);                                                         \
        __asm__ volatile("");                                                                      \
    } while (0)
#else
#define FUNCTION static __declspec(noinline)
#define PREFETCH(address) ((void)(address))
#endif

/* GCC would load a vector again for each of its uses, and loads are what a loop is short of. */
#if defined(__GNUC__) && !defined(__clang__) && defined(__x86_64__) && !defined(ONNXLUT_EMULATED)
#define KEEP_IN_REGISTER(x) __asm__("" : "+v"(x))
#else
#define KEEP_IN_REGISTER(x) ((void)(x))
#endif

/* clang-format off */
#include "attention/generic/arithmetic.h"
#include "attention/generic/memory.h"
#include "attention/generic/masks.h"
#include "attention/generic/quantize.h"
#include "attention/generic/rows.h"
#include "attention/generic/tiles.h"
/* clang-format on */

const AttentionKernel KERNEL_NAME = {WORD_SHIFT, scan, pack, attend_tile, attend_few};
