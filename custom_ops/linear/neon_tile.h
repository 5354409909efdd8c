/* The whole tile of kernel_neon_bytes.c in assembly. Its rows overlap, so that a core that runs in
 * order seldom waits. That takes all 32 registers, and compilers then spill.
 *
 *   v0-v3     the even and the odd weights of eight columns, and of eight more
 *   v4-v7     the even and the odd codes of two rows
 *   v8-v15    the pairs of products of two rows
 *   v16-v31   the sums */

/* clang-format off */
#define PRODUCTS_OF(op, low, high, code, a, b, c, d)        \
    op "  v" #a ".8h, v" #low ".8b, v" #code ".8b\n"        \
    op "2 v" #b ".8h, v" #low ".16b, v" #code ".16b\n"      \
    op "  v" #c ".8h, v" #high ".8b, v" #code ".8b\n"       \
    op "2 v" #d ".8h, v" #high ".16b, v" #code ".16b\n"
#define EVENS(code, a, b, c, d) PRODUCTS_OF("smull", 0, 2, code, a, b, c, d)
#define ODDS(code, a, b, c, d) PRODUCTS_OF("smlal", 1, 3, code, a, b, c, d)
#define WIDEN(sum, pairs) "sadalp v" #sum ".4s, v" #pairs ".8h\n"
#define END_ROW_0 WIDEN(16, 8) WIDEN(17, 9) WIDEN(18, 10) WIDEN(19, 11)
#define END_ROW_1 WIDEN(20, 12) WIDEN(21, 13) WIDEN(22, 14) WIDEN(23, 15)
#define END_ROW_2 WIDEN(24, 8) WIDEN(25, 9) WIDEN(26, 10) WIDEN(27, 11)
#define END_ROW_3 WIDEN(28, 12) WIDEN(29, 13) WIDEN(30, 14) WIDEN(31, 15)
#define CODES(even, odd, onward) "ld2r {v" #even ".8h, v" #odd ".8h}, [%[codes]], %[" #onward "]\n"
#define CLEAR(pairs) "movi v" #pairs ".8h, #0\n"
#define EACH_SUM(op)                                                                \
    op " q16, q17, [%[sums]]\n"       op " q18, q19, [%[sums], #32]\n"              \
    op " q20, q21, [%[sums], #64]\n"  op " q22, q23, [%[sums], #96]\n"              \
    op " q24, q25, [%[sums], #128]\n" op " q26, q27, [%[sums], #160]\n"             \
    op " q28, q29, [%[sums], #192]\n" op " q30, q31, [%[sums], #224]\n"

/* Prefetches `lead` bytes a step from `next` on, and gives where that ends. `steps` is not 0. */
LUT_INLINE uintptr_t add_steps(Sum *sums, const Code *codes, const int8_t *weights, size_t steps,
                               uintptr_t next, size_t lead) {
    __asm__ volatile(
        EACH_SUM("ldp")
        CLEAR(8) CLEAR(9) CLEAR(10) CLEAR(11) CLEAR(12) CLEAR(13) CLEAR(14) CLEAR(15)
        "1:\n"
        ".rept 4\n" /* the words of a step */
        "ld2 {v0.16b, v1.16b}, [%[weights]], #32\n"
        CODES(4, 5, down)
        "ld2 {v2.16b, v3.16b}, [%[weights]], %[onward]\n"
        END_ROW_2 /* of the word before */
        "prfm pldl2keep, [%[next]]\n"
        EVENS(4, 8, 9, 10, 11)   CODES(6, 7, down) END_ROW_3 ODDS(5, 8, 9, 10, 11)
        EVENS(6, 12, 13, 14, 15) CODES(4, 5, down) END_ROW_0 ODDS(7, 12, 13, 14, 15)
        EVENS(4, 8, 9, 10, 11)   CODES(6, 7, up)   END_ROW_1 ODDS(5, 8, 9, 10, 11)
        EVENS(6, 12, 13, 14, 15)
        "add %[next], %[next], %[lead]\n"
        ODDS(7, 12, 13, 14, 15)
        ".endr\n"
        "subs %[steps], %[steps], #1\n"
        "b.ne 1b\n"
        END_ROW_2 END_ROW_3
        EACH_SUM("stp")
        : [codes] "+&r"(codes), [weights] "+&r"(weights), [steps] "+&r"(steps), [next] "+&r"(next)
        : [sums] "r"(sums), [lead] "r"(lead / (STEP / KR)), [onward] "r"((ptrdiff_t)NR * KR - 32),
          [down] "r"((ptrdiff_t)BLOCK), [up] "r"((ptrdiff_t)KR - (MR - 1) * BLOCK)
        : "cc", "memory", "v0", "v1", "v2", "v3", "v4", "v5", "v6", "v7", "v8", "v9", "v10", "v11",
          "v12", "v13", "v14", "v15", "v16", "v17", "v18", "v19", "v20", "v21", "v22", "v23", "v24",
          "v25", "v26", "v27", "v28", "v29", "v30", "v31");
    return next;
}
/* clang-format on */
