"""Polynomials, from the constant term up. `python -m tools.accuracy.fit_polynomials` derives them."""

import numpy as np

from onnxlut.arithmetic.floats.real import FloatTable


def _table(name: str, coefficients: str) -> FloatTable:
    return FloatTable(name, np.array(coefficients.split(), np.float32))


# 1 / m, from 1 to 2.
RECIPROCAL = _table("reciprocal", "2.1212118 -1.4545448 0.3232321")
# 1 / sqrt(m), from 1 to 4.
INVERSE_ROOT = _table("inverse_root", "1.3354172 -0.4106691 0.051205147")
# (exp(r) - 1) / r, from -0.7 to 0.7.
EXPONENTIAL = _table(
    "exponential", "1.0 0.5000003 0.16666639 0.041661516 0.0083344905 0.0014101287 0.00019840967"
)
# (log(1 + f) - f) / f^2, for 1 + f within half an octave of 1.
LOGARITHM = _table(
    "logarithm",
    "-0.49999997 0.33333325 -0.25000778 0.20001636 -0.16627094 0.14196146 -0.13114037 0.12777334 -0.07778039",
)
# sin(2 pi t) / t against t^2, up to a quarter of a turn.
SINE = _table("sine", "6.2831855 -41.34168 81.602234 -76.57499 39.71092")
# log(erfc(t)) / t, from 0 to 4.
ERF = _table(
    "erf",
    "-1.1283792 -0.636615 -0.1028313 0.019387946 -0.00032326957 -0.0011494071 0.00033860953 -3.4065913e-05",
)
# log(1 + e) / e, from 0 to 1.
SOFTPLUS = _table(
    "softplus",
    "0.99999994 -0.49999493 0.33319098 -0.24842982 0.19106007 -0.13663244 0.07822593 -0.029505227 "
    "0.0052326913",
)
# The 16th root of a gate at -t, over the distance from t to the end of its range.
GELU = _table("gelu", "0.11265925 0.007634467 -0.001194914 -0.00030297108 4.535227e-05")
GELU_TANH = _table(
    "gelu_tanh", "0.11970023 0.008997158 -0.0011174679 -0.0002918929 5.7527912e-05 -8.055321e-06"
)
SILU = _table(
    "silu",
    "0.047880128 0.0008968627 -0.00029866843 -2.012252e-05 3.366911e-05 -8.840813e-06 1.2067915e-06 "
    "-9.296156e-08 3.807081e-09 -6.386475e-11",
)
