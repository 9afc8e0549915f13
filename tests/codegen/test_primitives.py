"""Each primitive that is translated to C gives what JAX gives, for awkward numbers too."""

import ctypes
import shutil
import subprocess
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.core import jaxprs_in_params

from jaxtrack.codegen.formulas import ELEMENTWISE, Untranslatable
from jaxtrack.codegen.indexing import REDUCTIONS
from jaxtrack.codegen.rewrites import REWRITES, expanded
from jaxtrack.codegen.source import Parameter, Source
from jaxtrack.codegen.translation import Translation
from scripts.c_library import FAST, STRICT

RNG = np.random.default_rng(1)
AWKWARD = [0.0, -0.0, 0.5, -1.5, 2.5, 1, -1, 88.5, -87, 709.5, -708, 3e9, -3e9, 1e30, 1e-30]
FLOATS = np.r_[AWKWARD, np.nan, np.inf, -np.inf, RNG.normal(size=25) * 10 ** RNG.uniform(-3, 2, 25)]
BLOCK, INDICES = RNG.normal(size=(3, 5, 37)), np.array([4, 0, -7, 2, 99, 1, 3], np.int32)


def whole_numbers(dtype):
    ends = np.iinfo(dtype)
    small = np.array([0, 1, -1, 2, 7, -7, 31, 32, 63, 64, 1000003]).astype(dtype)
    return np.r_[small, np.array([ends.min, ends.max], dtype)]


def all_pairs(x):
    return x.repeat(len(x)), np.tile(x, len(x))


def nested_loops(x, n):
    """With variables that swap, work that can leave the loop, and a branch."""

    def inner(carry, row):
        a, b = carry
        return (b, lax.cond(row[0] > 0, lambda: a + jnp.exp(x[0, 0]), lambda: a[::-1])), a * row

    def outer(i, total):
        (a, b), rows = lax.scan(inner, (total, x[1, 1]), x[i % 3], reverse=True)
        return (a - b + rows.sum(0)) / 9

    return lax.fori_loop(0, n[0], outer, x[2, 2]), lax.fori_loop(0, n[1], outer, x[2, 2])


def mode(name):
    return lambda x, i: x.at[:, i].get(mode=name, wrap_negative_indices=False)


COMPARISONS = lax.lt, lax.le, lax.gt, lax.ge, lax.eq, lax.ne, lax.max, lax.min
ARITHMETIC = lax.add, lax.sub, lax.mul, lax.div, lax.rem
BITS = lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor
SHIFTS = lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic
OF_A_FLOAT = (
    *(lax.neg, lax.abs, lax.sign, lax.sqrt, lax.rsqrt, lax.exp, lax.exp2, lax.expm1, lax.log),
    *(
        lax.log1p,
        jnp.log2,
        lax.tanh,
        lax.sin,
        lax.cos,
        lax.erf,
        lax.erfc,
        lax.floor,
        lax.ceil,
        lax.round,
        jnp.rint,
    ),
    *(lax.is_finite, lax.square, lax.stop_gradient, jnp.copy, lax.optimization_barrier),
)
CASES = {}
for kind in ("float32", "float64"):
    x, bits = FLOATS.astype(kind), kind.replace("float", "int")
    CASES |= {f"{f.__name__} of {kind}": (f, x) for f in OF_A_FLOAT}
    for f in (*COMPARISONS, *ARITHMETIC, lax.pow, lax.atan2):
        CASES[f"{f.__name__} of {kind}"] = f, *all_pairs(x)
    CASES[f"powers of {kind}"] = lambda x: [x**n for n in (-3, 0, 1, 2, 5)], x
    CASES[f"bounds of {kind}"] = lambda x: [lax.clamp(-x[5], x, x[4]), jnp.clip(x, -1, 2)], x
    CASES[f"bits of {kind}"] = partial(lax.bitcast_convert_type, new_dtype=bits), x
    CASES[f"from {kind}"] = lambda x: [x.astype(t) for t in ("f4", "f8", "i4", "i8", bool)], x
    CASES[f"search in {kind}"] = (
        lambda x: [jnp.searchsorted(np.arange(-3.0, 4), x, side) for side in ("left", "right")],
        x,
    )
    span = np.linspace(-87, 88, 4001) * (8 if kind == "float64" else 1)
    CASES[f"all of exp of {kind}"] = lax.exp, span.astype(kind)
    CASES[f"all of log of {kind}"] = lax.log, np.r_[np.exp(span), 1 + span / 1e4].astype(kind)
for kind in ("int32", "int64", "uint32"):
    n = whole_numbers(kind)
    for f in (*COMPARISONS, *ARITHMETIC, *BITS, *SHIFTS):
        CASES[f"{f.__name__} of {kind}"] = f, *all_pairs(n)
    for f in (lax.neg, lax.sign, lax.bitwise_not, lax.clz, *[lax.abs] * (kind != "uint32")):
        CASES[f"{f.__name__} of {kind}"] = f, n
    CASES[f"by a constant of {kind}"] = lambda n: [n // 7, n % 7], n
    CASES[f"from {kind}"] = lambda n: [n.astype(t) for t in ("f4", "f8", "i4", "i8", bool)], n
CASES |= {
    "truth": (lambda a, b: [(a > 0) & ~(b > 0), (a > 0) | (b > 0), (a > 0) ^ (b > 0)], *BLOCK[:2]),
    "choice": (lambda x: [jnp.where(x > 0, x, x[0]), lax.select_n((x[0] > 0) * 2, *x)], BLOCK),
    "views": (lambda x: [x[::-1, 1:, 30:2:-3], x.T[5], x[1:2].squeeze(0) + x[0, 0]], BLOCK),
    "shapes": (lambda x: [x.reshape(15, 37), x.T.reshape(-1, 3), (x * 2).reshape(5, -1)], BLOCK),
    "long axis first": (lambda x: [(x * 2).reshape(-1), (x + 1)[:, :4].reshape(37, 2, 6)], BLOCK.T),
    "joins": (
        lambda x: [jnp.concatenate([x, x[:, :2] * 2], 1)[:, 5:], jnp.stack([x, -x], 2)],
        BLOCK,
    ),
    "parts": (lambda x: [*jnp.unstack(x, axis=1), *jnp.split(x, [4, 9], 2)], BLOCK),
    "pads": (lambda x: lax.pad(x, 7.0, [(1, 0, 0), (-1, 2, 0), (3, -5, 0)]), BLOCK),
    "numbers": (lambda x: x + lax.broadcasted_iota(x.dtype, x.shape, 1), BLOCK),
    "sums": (lambda x: [x.sum(a) for a in (0, 1, 2, (0, 2), None)] + [x.prod(1)], BLOCK),
    "extremes": (lambda x: [f(x, a) for f in (jnp.max, jnp.min) for a in (1, 2)], BLOCK),
    "extremes with NaN": (lambda x: [x.max(), x.min(), x.argmax(), x.argmin()], FLOATS),
    "places": (lambda x: [jnp.round(x).argmax(2), jnp.round(x).argmin(1)], BLOCK),
    "any and all": (lambda x: [(x > 2).any(2), (x > -2).all(2)], BLOCK),
    "running sums": (lambda x: [jnp.cumsum(x, 1), lax.cumsum(x, 2, reverse=True)], BLOCK),
    "products": (lambda x: [jnp.einsum("aij,akj->aki", x, x[:, :2]), x[0] @ x[1, 0]], BLOCK),
    "gradient": (jax.grad(lambda x: (jnp.sin(x) * jax.nn.relu(x)).sum()), BLOCK),
    "clipped": (mode("clip"), BLOCK, INDICES),
    "filled": (mode("fill"), BLOCK, INDICES),
    "two indices": (lambda x, i: x.at[i % 3, :, i].get(mode="clip"), BLOCK, INDICES),
    "along an axis": (lambda x: jnp.take_along_axis(x, (x[:, :2] > 0) * 3, 1, mode="clip"), BLOCK),
    "from a table": (lambda i: jnp.asarray(FLOATS).at[i].get(mode="clip"), INDICES),
    "one place": (
        lambda x, i: [x[i[3]], lax.dynamic_slice(x, list(i[2:5]), (2, 2, 9))],
        BLOCK,
        INDICES,
    ),
    "cases": (
        lambda x, i: [lax.switch(k, [jnp.sin, jnp.cos, jnp.abs], x) for k in i],
        BLOCK,
        INDICES,
    ),
    "loops": (nested_loops, BLOCK, INDICES),
}


def parameters(arguments):
    return [Parameter(f"a{i}", x.shape, x.dtype.name) for i, x in enumerate(arguments)]


def built(source, functions, folder, compiler):
    """The functions are static, so a table leads to them."""
    each = ", ".join(f"(void (*)(void)){name}" for name in functions)
    table = f"void (*const functions[])(void) = {{{each}}};"
    (folder / "cases.c").write_text(f"{source.text()}\n{table}\n")
    command = compiler, *STRICT, *FAST, "-fPIC", "-shared", "cases.c", "-o", "cases.so", "-lm"
    subprocess.run(command, cwd=folder, check=True)
    library = ctypes.CDLL(str(folder / "cases.so"))
    pointers = (ctypes.CFUNCTYPE(ctypes.c_int) * len(functions)).in_dll(library, "functions")
    return list(pointers)


def called(function, arguments, like):
    results = [np.empty(x.shape, np.int32 if x.dtype == bool else x.dtype) for x in like]
    arrays = [np.ascontiguousarray(x) for x in arguments] + results
    assert function(*(ctypes.c_void_p(x.ctypes.data) for x in arrays)) == 1
    return results


def test_each_primitive_gives_what_jax_gives(tmp_path, x64):
    source, libraries = Source(), {}
    for number, (function, *arguments) in enumerate(CASES.values()):
        source.add(f"case{number}", function, parameters(arguments))
    for compiler in filter(shutil.which, ("gcc", "clang")):
        (folder := tmp_path / compiler).mkdir()
        libraries[compiler] = built(
            source, [f"case{i}" for i in range(len(CASES))], folder, compiler
        )
    if not libraries:
        pytest.skip("There is no C compiler.")
    # One program compiles sooner than one for each case.
    everything = jax.jit(
        lambda each: [case[0](*x) for case, x in zip(CASES.values(), each, strict=True)]
    )
    wanted = everything([case[1:] for case in CASES.values()])
    for compiler, functions in libraries.items():
        for (name, case), function, right in zip(CASES.items(), functions, wanted, strict=True):
            right = jax.tree.leaves(right)
            for found, x in zip(called(function, case[1:], right), right, strict=True):
                message = f"{name}, with {compiler}"
                if x.dtype.kind != "f":
                    np.testing.assert_array_equal(found, x, message)
                    continue
                ends = np.finfo(x.dtype)
                # XLA's exp2 is exp(x ln 2), and its sums have another order.
                ulps = (
                    4 if " of float" in name and "exp2" not in name and "erf" not in name else 600
                )
                floor = 1e-14 if case[1].ndim > 1 else ends.tiny
                np.testing.assert_allclose(found, x, ulps * ends.eps, floor, err_msg=message)


def test_the_cases_hold_every_primitive_that_is_translated(x64):
    def primitives(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.primitive.name
            if equation.primitive.name == "call_hi_primitive":
                yield from primitives(expanded(equation).jaxpr)
            for inner in jaxprs_in_params(equation.params):
                yield from primitives(inner)

    used = {
        name for f, *given in CASES.values() for name in primitives(jax.make_jaxpr(f)(*given).jaxpr)
    }
    methods = {name[1:] for name in vars(Translation) if name[0] == "_" != name[1]} - {"equation"}
    used |= set() if hasattr(lax, "log2") else {"log2"}
    assert {*ELEMENTWISE, *REDUCTIONS, *REWRITES, *methods} - used == {"rint"}  # a kind of round


@pytest.mark.skipif(not shutil.which("cc"), reason="There is no C compiler.")
def test_an_array_of_no_fixed_length_is_never_read_beyond_its_end(tmp_path):
    source, given = Source(), [Parameter("n", (), "int32"), Parameter("x", (1000,), rows="n")]
    source.add("pick", lambda n, x: x.at[INDICES + 0 * n].get(mode="promise_in_bounds"), given)
    (pick,) = built(source, ["pick"], tmp_path, "cc")
    (found,) = called(pick, [np.int32(3), np.arange(1000.0)], [np.zeros(len(INDICES))])
    assert found.tolist() == [2, 0, 2, 2, 2, 1, 2]
    with pytest.raises(Untranslatable, match="reduce_sum of an argument with no fixed length"):
        source.add("total", lambda n, x: x.sum(), given)


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (jnp.sort, "JAX's primitive sort"),
        (lambda x: x.at[np.array([1, 2])].add(1), "JAX's primitive scatter"),
        (lambda x: x.astype("float16"), "arrays of float16"),
        (lambda x: x.astype("uint32"), "a conversion of float64 to uint32"),
        (lambda x: lax.pad(x, 0.0, [(0, 0, 1)]), "pad between the elements"),
        (
            jax.vmap(lambda x: lax.while_loop(lambda y: y < 9, jnp.exp, x)),
            "a while_loop under vmap",
        ),
    ],
)
def test_what_it_lacks_is_named(function, cause):
    with pytest.raises(Untranslatable, match=f"no translation to C for {cause}"):
        Source().add("lacking", function, [Parameter("x", (4,))])
