/* A convolution as a product: a row is the pixels under the kernel, with zeros for padding. */
#include <string.h>

#include "linear/kernels.h"

void lut_read_window(const Window *w, const float *x, size_t row, size_t start, size_t count,
                     float *to) {
    const size_t line = lut_quotient(row, w->output[1]), image = lut_quotient(line, w->output[0]);
    /* These wrap in the padding above and to the left, and so lie outside the input too. */
    const size_t top = (line - image * w->output[0]) * w->stride[0] - w->pad[0];
    const size_t left = (row - line * w->output[1]) * w->stride[1] - w->pad[1];
    const size_t tap = lut_quotient(start, w->channels);
    size_t down = lut_quotient(tap, w->kernel[1]), across = tap - down * w->kernel[1];
    for (size_t skip = start - tap * w->channels; count > 0; skip = 0) {
        const size_t y = top + down * w->dilation[0], at = left + across * w->dilation[1];
        const bool inside = y < w->input[0] && at < w->input[1];
        const size_t taps =
            inside && w->dilation[1] == 1 ? least(w->kernel[1] - across, w->input[1] - at) : 1;
        const size_t run = least(count, taps * w->channels - skip);
        if (inside)
            memcpy(to, x + ((image * w->input[0] + y) * w->input[1] + at) * w->channels + skip,
                   run * sizeof *to);
        else
            memset(to, 0, run * sizeof *to);
        to += run, count -= run, across += taps;
        if (across == w->kernel[1]) across = 0, down++;
    }
}
