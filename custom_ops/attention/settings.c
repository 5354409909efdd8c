#include "attention/settings.h"

static OrtStatus *read_bytes(const OrtKernelInfo *info, const char *name, size_t count,
                             uint8_t *table) {
    uint16_t entries[32];
    LUT_TRY(lut_read_table(info, name, count, UINT8_MAX, entries));
    for (size_t i = 0; i < count; i++)
        table[i] = (uint8_t)entries[i];
    return NULL;
}

OrtStatus *lut_attention_settings(const OrtKernelInfo *info, Settings *settings) {
    float scale;
    LUT_TRY(lut_read_float(info, "scale", &scale));
    if (!(scale >= -0x1p32f && scale <= 0x1p32f))
        return lut_error("scale is %g; it must be within 2^32 of zero", (double)scale);
    settings->gain = scale * SCORE_STEP;
    LUT_TRY(read_bytes(info, "exp_table", sizeof settings->mantissa, settings->mantissa));
    return read_bytes(info, "sum_table", sizeof settings->reciprocal, settings->reciprocal);
}
