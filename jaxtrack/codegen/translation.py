"""From the equations of a jaxpr to a program."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.extend.core import Var

from jaxtrack.codegen import indexing
from jaxtrack.codegen.formulas import COPY, ELEMENTWISE, Untranslatable, c_type
from jaxtrack.codegen.program import Branch, Builder, Loop
from jaxtrack.codegen.rewrites import REWRITES, expanded, rewritten
from jaxtrack.codegen.views import View

_CALLS = "jit", "closed_call", "custom_jvp_call"
_IDENTITIES = "stop_gradient", "copy", "optimization_barrier"


class Translation:
    """Each primitive that is not elementwise, a call or a rewrite has a method of its own name."""

    def __init__(self, build: Builder) -> None:
        self.build = build
        self._parts: dict[View, View] = {}  # of concatenations, so that a slice can undo one

    def run(self, closed: Any, arguments: Sequence[View]) -> list[View]:
        """Add the work of a closed jaxpr to the program, and give its results."""
        jaxpr, constant = closed.jaxpr, self.build.constant
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, values in zip(jaxpr.constvars, closed.consts, strict=True):
            known[variable] = constant(values, variable.aval.dtype)

        def read(variables: Any) -> list[View]:
            return [
                known[x] if isinstance(x, Var) else constant(x.val, x.aval.dtype) for x in variables
            ]

        for equation in jaxpr.eqns:
            found = self._equation(equation, read(equation.invars))
            found = [found] if isinstance(found, View) else found
            for variable, view in zip(equation.outvars, found, strict=True):
                known[variable] = view.broadcast(variable.aval.shape)
        return read(jaxpr.outvars)

    def _equation(self, equation: Any, inputs: list[View]) -> View | list[View]:
        name, parameters = equation.primitive.name, equation.params
        results = [variable.aval for variable in equation.outvars]
        for result in results:
            c_type(str(result.dtype))
        if name in _CALLS:
            return self.run(parameters.get("jaxpr") or parameters["call_jaxpr"], inputs)
        if name in _IDENTITIES:
            return inputs
        if name not in ("gather", "scan", "while", "cond") and any(x.buffer.rows for x in inputs):
            raise Untranslatable(f"{name} of an argument with no fixed length")
        if name in REWRITES:
            return self.run(rewritten(name, inputs, parameters), inputs)
        if name == "call_hi_primitive":
            return self.run(expanded(equation), inputs)
        if name in indexing.REDUCTIONS:
            operation = indexing.REDUCTIONS[name]
            return indexing.reduced(self.build, operation, inputs[0], parameters["axes"])
        if (method := getattr(self, f"_{name}", None)) is not None:
            return method(inputs, results, parameters)  # type: ignore[no-any-return]
        if name in ELEMENTWISE:
            return self.build.apply(name, *inputs, dtype=str(results[0].dtype))
        raise Untranslatable(f"JAX's primitive {name}")

    def _convert_element_type(self, inputs: list[View], results: Any, parameters: Any) -> View:
        (x,), dtype = inputs, str(results[0].dtype)
        if x.dtype == dtype:
            return x
        if x.buffer.values is not None and ("float" in dtype or "float" not in x.dtype):
            return self.build.converted_constant(x, dtype)
        return self.build.apply("convert_element_type", x, dtype=dtype)

    def _round(self, inputs: list[View], results: Any, parameters: Any) -> View:
        to_even = parameters["rounding_method"].name == "TO_NEAREST_EVEN"
        return self.build.apply("rint" if to_even else "round", *inputs)

    def _select_n(self, inputs: list[View], results: Any, parameters: Any) -> View:
        which, found, *others = inputs
        if which.number is not None:
            return inputs[1 + int(which.number.item())]
        for number, case in enumerate(others, 1):
            is_it = (
                which
                if which.dtype == "bool"
                else self.build.apply("ge", which, number, dtype="bool")
            )
            found = self.build.apply("select_n", is_it, found, case, dtype=case.dtype)
        return found

    def _iota(self, inputs: list[View], results: Any, parameters: Any) -> View:
        shape, axis = results[0].shape, parameters["dimension"]
        numbers = self.build.constant(np.arange(shape[axis]), results[0].dtype)
        return numbers.rearranged([0 if a == axis else None for a in range(len(shape))], shape)

    def _broadcast_in_dim(self, inputs: list[View], results: Any, parameters: Any) -> View:
        shape, old = results[0].shape, list(parameters["broadcast_dimensions"])
        axes = [old.index(axis) if axis in old else None for axis in range(len(shape))]
        return inputs[0].rearranged(axes, shape)

    def _transpose(self, inputs: list[View], results: Any, parameters: Any) -> View:
        return inputs[0].rearranged(parameters["permutation"])

    def _squeeze(self, inputs: list[View], results: Any, parameters: Any) -> View:
        return inputs[0].without(*parameters["dimensions"])

    def _reshape(self, inputs: list[View], results: Any, parameters: Any) -> View:
        x = inputs[0].rearranged(parameters["dimensions"] or range(len(inputs[0].shape)))
        return indexing.reshape(self.build, x, results[0].shape)

    def _rev(self, inputs: list[View], results: Any, parameters: Any) -> View:
        (x,), axes = inputs, parameters["dimensions"]
        starts = [n - 1 if axis in axes else 0 for axis, n in enumerate(x.shape)]
        return x.part(starts, x.shape, [-1 if a in axes else 1 for a in range(len(x.shape))])

    def _slice(self, inputs: list[View], results: Any, parameters: Any) -> View:
        part = inputs[0].part(parameters["start_indices"], results[0].shape, parameters["strides"])
        return self._parts.get(part, part)

    def _concatenate(self, inputs: list[View], results: Any, parameters: Any) -> View:
        whole, places = indexing.concatenate(self.build, inputs, parameters["dimension"])
        self._parts.update(zip(places, inputs, strict=True))
        return whole

    def _dynamic_slice(self, inputs: list[View], results: Any, parameters: Any) -> View:
        return indexing.dynamic_slice(self.build, inputs[0], inputs[1:], results[0].shape)

    def _gather(self, inputs: list[View], results: Any, parameters: Any) -> View:
        return indexing.gather(self.build, inputs[0], inputs[1], results[0].shape, parameters)

    def _cond(self, inputs: list[View], results: Any, parameters: Any) -> list[View]:
        outs, cases = [self.build.empty(x.shape, x.dtype) for x in results], []
        for branch in parameters["branches"]:
            with self.build.scope(branch=True) as items:
                self.build.update(outs, self.run(branch, inputs[1:]))
            cases.append(items)
        self.build.add(Branch(inputs[0], cases))
        return outs

    def _while(self, inputs: list[View], results: Any, parameters: Any) -> list[View]:
        middle = parameters["cond_nconsts"]
        end = middle + parameters["body_nconsts"]
        carry = [self.build.variable(x) for x in inputs[end:]]
        with self.build.scope(carry) as test:
            (condition,) = self.run(parameters["cond_jaxpr"], inputs[:middle] + carry)
        if condition.shape:
            raise Untranslatable("a while_loop under vmap")
        with self.build.scope(carry) as body:
            self.build.update(carry, self.run(parameters["body_jaxpr"], inputs[middle:end] + carry))
        self.build.add(Loop(test, condition, body))
        return carry

    def _scan(self, inputs: list[View], results: Any, parameters: Any) -> list[View]:
        build, length, backward = self.build, parameters["length"], parameters["reverse"]
        if "ft_in" in parameters:  # a newer JAX keeps the three kinds of input as a tree
            first, carried, _ = map(len, parameters["ft_in"].unpack())
        else:
            first, carried = parameters["num_consts"], parameters["num_carry"]
        end = first + carried
        carry = [build.variable(x) for x in inputs[first:end]]
        stacked = [build.empty(x.shape, x.dtype) for x in results[len(carry) :]]
        index = build.variable(build.constant(length - 1 if backward else 0, "int32"))

        def row(x: View) -> View:
            stride = x.strides[0]
            return x.without(0).moved(index if stride == 1 else build.apply("mul", index, stride))

        with build.scope([index]) as test:
            limit = 0 if backward else length
            condition = build.apply("ge" if backward else "lt", index, limit, dtype="bool")
        with build.scope([*carry, index]) as body:
            rows = [row(x) if x.strides[0] else x.without(0) for x in inputs[end:]]
            found = self.run(parameters["jaxpr"], inputs[:first] + carry + rows)
            for x, value in zip(stacked, found[len(carry) :], strict=True):
                build.assign(row(x), COPY, [value])
            following = build.apply("add", index, -1 if backward else 1)
            build.update([*carry, index], [*found[: len(carry)], following])
        build.add(Loop(test, condition, body))
        return carry + stacked
