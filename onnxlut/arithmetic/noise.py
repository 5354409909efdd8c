"""Signal against noise."""

import math

# JSON has no infinity, so equal values get this.
MAX_DECIBELS = 200.0


def decibels(signal: float, noise: float) -> float:
    if noise == 0 or signal == 0:
        return MAX_DECIBELS if noise == 0 else -MAX_DECIBELS
    return max(-MAX_DECIBELS, min(MAX_DECIBELS, 10 * (math.log10(signal) - math.log10(noise))))
