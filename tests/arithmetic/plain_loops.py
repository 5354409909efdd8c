"""The methods read straight from their equations, one element at a time, sharing no code with the package."""

import math
from fractions import Fraction

import numpy as np

F32 = np.float32


def nearest(value):
    return math.floor(Fraction(value) + Fraction(1, 2))


def steps(row, per_unit, last):
    """How far each element is below the largest, in table steps."""
    top = max(row)
    if top == -math.inf:
        return [last] * len(row)
    with np.errstate(over="ignore"):
        return [int(min((top - x) * F32(per_unit), F32(last)) + F32(0.5)) for x in row]


def inside(total, one, last, overflow):
    """The column for a sum, or None past the table, and how often the sum was halved."""
    halved = 0
    while nearest(Fraction(total, one)) > last:
        if overflow == "paper":
            return None, 0
        total, halved = total // 2, halved + 1
    return nearest(Fraction(total, one)), halved


def rexp(row, bits, sum_entries=None, overflow="shift"):
    one = 2 ** min(bits, 15) - 1
    last = {16: 12, 8: 7, 4: 4, 2: 2}[bits]
    e = [nearest(one * math.exp(-i)) for i in steps(row, 1, last)]
    j, halved = inside(sum(e), one, (sum_entries or (7 if bits == 2 else 16)) - 1, overflow)
    alpha = nearest(Fraction(one, j)) if j else 0
    return [F32(value * alpha) * F32(1 / one**2 / 2**halved) for value in e]


def lut2d(row, bits, sum_entries=None, overflow="shift"):
    one = 2 ** min(bits, 15) - 1
    last, columns = {16: (100, 60), 8: (100, 60), 4: (47, 29), 2: (11, 8)}[bits]
    columns = sum_entries or columns
    e = [0 if i == last else nearest(one * math.exp(-i / 10)) for i in steps(row, 10, last)]
    j, halved = inside(sum(e), one, columns, overflow)
    j = columns if j is None else max(j, 1)
    cells = [nearest(Fraction(one * nearest(Fraction(10 * value, one)), 10 * j)) for value in e]
    return [F32(cell) * F32(1 / one / 2**halved) for cell in cells]


def exp2(row, bits, sum_entries=None, overflow="shift"):
    width = min(bits, 15)
    one, word = 2**width - 1, 16 if bits == 16 else 11
    e = [
        nearest(Fraction(nearest(one * 2 ** (-(i % 16) / 16)) * 2 ** (word - width), 2 ** (i // 16)))
        for i in steps(row, 16 * math.log2(math.e), 16 * (word + 1))
    ]
    if not any(e):
        return [F32(0)] * len(row)
    digits = f"{sum(e):b}"
    k = int(digits[1:6], 2)
    reciprocal = 2 ** (width - 1) if k == 31 else nearest(Fraction(64 * one, 65 + 2 * k))
    return [F32(value * reciprocal) * F32(1 / one / 2 ** (len(digits) - 1)) for value in e]
