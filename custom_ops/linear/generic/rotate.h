/* A factor for each channel, then a Hadamard matrix on each block of channels. Part of kernel.h. */

/* Neighbours are paired first, and the block's halves last. */
INLINE void rotate_block(const float *from, const float *factors, float *to, size_t size) {
    const size_t vectors = size / LANES;
    Floats x[MAX_ROTATION / LANES];
    EACH_VECTOR(v) x[v] = rotate_lanes(mul(load(from + v * LANES), load(factors + v * LANES)));
    UNROLLED for (size_t stage = 0; stage < MAX_STAGES; stage++) {
        const size_t distance = (size_t)1 << stage;
        EACH_VECTOR(v) {
            if (v & distance || v + distance >= vectors) continue;
            const Floats a = x[v], b = x[v + distance];
            x[v] = add(a, b);
            x[v + distance] = sub(a, b);
        }
    }
    EACH_VECTOR(v) store(to + v * LANES, x[v]);
}

/* Gives how many channels lie in whole blocks. */
INLINE size_t rotate_blocks(const float *from, const float *factors, float *to, size_t length,
                            size_t size) {
    size_t k = 0;
    for (; k + size <= length; k += size)
        rotate_block(from + k, factors + k, to + k, size);
    return k;
}

/* `length` channels of each row into to[row][BLOCK], which may be where they are. */
FUNCTION void rotate(const float *from, size_t stride, size_t count, size_t length,
                     const float *factors, size_t size, float *to) {
    for (size_t row = 0; row < count; row++, from += stride, to += BLOCK) {
        size_t k = size == 64   ? rotate_blocks(from, factors, to, length, 64)
                   : size == 32 ? rotate_blocks(from, factors, to, length, 32)
                   : size == 16 ? rotate_blocks(from, factors, to, length, 16)
                                : 0;
        for (; k + LANES <= length; k += LANES)
            store(to + k, mul(load(from + k), load(factors + k)));
        for (; k < length; k++)
            to[k] = from[k] * factors[k];
    }
}
