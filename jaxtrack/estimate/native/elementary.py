"""The logarithm and the exponential to 1e-13. Unlike the library's, they vectorise."""

import math

import numpy as np

from jaxtrack.estimate.native.compiling import inlined

_ROOT_OF_HALF = int(np.float64(0.5**0.5).view(np.int64))
_LOG_SERIES = tuple(2 / power for power in range(15, 0, -2))
_EXP_SERIES = tuple(1 / math.factorial(power) for power in range(11, -1, -1))
_LOG_2 = math.log(2)


@inlined
def log(x: float) -> float:
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _ROOT_OF_HALF) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    tanh, total = (mantissa - 1) / (mantissa + 1), 0.0
    for coefficient in _LOG_SERIES:
        total = total * (tanh * tanh) + coefficient
    return exponent * _LOG_2 + total * tanh if 0 < x < np.inf else np.nan


@inlined
def exp(x: float) -> float:
    exponent, total = np.rint(x / _LOG_2), 0.0
    for coefficient in _EXP_SERIES:
        total = total * (x - exponent * _LOG_2) + coefficient
    power = np.int64(np.int64(exponent + 1023) << 52).view(np.float64)
    return total * power if abs(x) < 700 else np.nan
