"""The C expression for each elementwise primitive of JAX.

They follow XLA where C leaves a result undefined: integers wrap around, and no division, shift or
conversion can trap. The functions that begin with jt_ are in arithmetic.c.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxtrack.codegen.views import View

# A truth value is as wide as a float32, so that both fill the same lanes of a vector.
C_TYPES = {
    **{"float32": "float", "float64": "double", "bool": "int32_t"},
    **{name: f"{name}_t" for name in ("int32", "int64", "uint32", "uint64")},
}


class Untranslatable(NotImplementedError):
    """The function uses a part of JAX that has no translation to C."""

    def __init__(self, what: str) -> None:
        super().__init__(f"There is no translation to C for {what}.")


class Formula(NamedTuple):
    """`text` has {0}, {1} ... for the inputs. One that a compiler cannot vectorise would keep all
    that shares its loop from that too."""

    text: str
    vectorises: bool = True


COPY = Formula("{0}")
# The element of the first input that lies so many places further on as the second says.
GATHER = Formula("{0}", vectorises=False)

_OF_ANY = {
    **{"lt": "{0} < {1}", "le": "{0} <= {1}", "gt": "{0} > {1}", "ge": "{0} >= {1}"},
    **{"eq": "{0} == {1}", "ne": "{0} != {1}", "and": "{0} & {1}", "or": "{0} | {1}"},
    **{"xor": "{0} ^ {1}", "select_n": "{0} ? {2} : {1}"},
    **{"max": "{0} < {1} ? {1} : {0}", "min": "{0} > {1} ? {1} : {0}"},
}
# In these, F ends the name of a function of float32.
_OF_FLOATS = {
    **{"add": "{0} + {1}", "sub": "{0} - {1}", "mul": "{0} * {1}", "div": "{0} / {1}"},
    **{"neg": "-{0}", "abs": "fabsF({0})", "sign": "{0} > 0 ? 1 : {0} < 0 ? -1 : {0}"},
    **{"sqrt": "sqrtF({0})", "rsqrt": "1 / sqrtF({0})", "exp": "jt_expF({0})"},
    **{"log": "jt_logF({0})", "floor": "floorF({0})", "ceil": "ceilF({0})", "rint": "rintF({0})"},
    **{
        "max": "jt_maxF({0}, {1})",
        "min": "jt_minF({0}, {1})",
        "is_finite": "fabsF({0}) < INFINITY",
    },
}
_LIBM = {
    **{name: name for name in ("exp2", "expm1", "log1p", "pow", "round", "erf", "erfc")},
    **{name: name for name in ("sin", "cos", "tanh", "atan2")},
    "rem": "fmod",
}
# In these, U is the unsigned type of the same width, and W that width.
_OF_INTEGERS = {
    **{"add": "(U){0} + (U){1}", "sub": "(U){0} - (U){1}", "mul": "(U){0} * (U){1}"},
    **{"neg": "-(U){0}", "abs": "{0} < 0 ? -(U){0} : (U){0}", "sign": "({0} > 0) - ({0} < 0)"},
    **{"not": "~{0}", "shift_left": "(U){1} < W ? (U){0} << ({1} & (W - 1)) : 0"},
    "shift_right_logical": "(U){1} < W ? (U){0} >> ({1} & (W - 1)) : 0",
    "shift_right_arithmetic": "(intW_t){0} >> ((U){1} < W ? {1} : W - 1)",
    "clz": "W - jt_bit_length((U){0})",
}
_DIVISIONS = {"div": ("{0} / {1}", "jt_quotient"), "rem": ("{0} % {1}", "jt_remainder")}
ELEMENTWISE = {*_OF_ANY, *_OF_FLOATS, *_LIBM, *_OF_INTEGERS, "bitcast_convert_type"}


def c_type(dtype: str) -> str:
    if dtype not in C_TYPES:
        raise Untranslatable(f"arrays of {dtype}")
    return C_TYPES[dtype]


def formula_for(primitive: str, inputs: Sequence[View], dtype: str) -> Formula:
    """`dtype` is that of the result."""
    given = inputs[-1].dtype
    if primitive == "convert_element_type":
        return _conversion(given, dtype)
    if primitive == "bitcast_convert_type" and np.dtype(given).itemsize == np.dtype(dtype).itemsize:
        return (
            Formula(f"jt_bits_as_{dtype}({{0}})") if _is_float(given) != _is_float(dtype) else COPY
        )
    if _is_float(given):
        found = _of_floats(primitive, inputs, "f" * (given == "float32"))
    elif given == "bool":
        found = Formula("{0} ^ 1") if primitive == "not" else None
    else:
        found = _of_integers(primitive, inputs, given)
    if found is None and primitive not in _OF_ANY:
        raise Untranslatable(f"{primitive} of {given}")
    return found or Formula(_OF_ANY[primitive])


def literal(value: np.generic) -> str:
    """The shortest text that C reads as exactly this number, of this type."""
    dtype = value.dtype.name
    if not _is_float(dtype):
        whole = int(value.item())
        if dtype != "bool" and whole == np.iinfo(dtype).min < 0:
            return f"{dtype.upper()}_MIN"
        return f"{whole}{'U' * dtype.startswith('u')}{'LL' * dtype.endswith('64')}"
    if np.isfinite(value):
        return f"{value!s}{'f' * (dtype == 'float32')}"
    return "NAN" if np.isnan(value) else "-" * (value.item() < 0) + "INFINITY"


def _of_floats(primitive: str, inputs: Sequence[View], suffix: str) -> Formula | None:
    if primitive in ("max", "min") and (bound := inputs[1].number) is not None and bound == bound:
        return None  # the plain comparison, which is one instruction, then keeps a NaN too
    if primitive in _LIBM:
        arguments = ", ".join(f"{{{number}}}" for number in range(len(inputs)))
        return Formula(f"{_LIBM[primitive]}{suffix}({arguments})", vectorises=False)
    if primitive in _OF_FLOATS:
        return Formula(_OF_FLOATS[primitive].replace("F(", f"{suffix}("))
    return None


def _of_integers(primitive: str, inputs: Sequence[View], dtype: str) -> Formula | None:
    width = dtype[-2:]
    if primitive in _DIVISIONS:
        plain, guarded = _DIVISIONS[primitive]
        if (divisor := inputs[1].number) is not None and divisor.item() > 0:
            return Formula(plain, vectorises=width == "32")
        return None if dtype == "uint64" else Formula(f"{guarded}({{0}}, {{1}})", vectorises=False)
    if primitive not in _OF_INTEGERS:
        return None
    text = _OF_INTEGERS[primitive].replace("U", "uintW_t").replace("W", width)
    return Formula(text, vectorises=primitive != "clz")


def _conversion(given: str, wanted: str) -> Formula:
    if wanted == "bool":
        return Formula("{0} != 0")
    if _is_float(given) and not _is_float(wanted):
        if wanted.startswith("u"):
            raise Untranslatable(f"a conversion of {given} to {wanted}")
        return Formula(f"jt_{wanted}_of({{0}})", vectorises=wanted == "int32")
    from_long = _is_float(wanted) and given.endswith("int64")
    return Formula(f"({c_type(wanted)}){{0}}", vectorises=not from_long)


def _is_float(dtype: str) -> bool:
    return dtype.startswith("float")
