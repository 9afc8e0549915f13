"""A program of elementwise steps, loops and branches, and the builder that adds to one."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from jaxtrack.codegen.formulas import COPY, Formula, formula_for
from jaxtrack.codegen.views import Buffer, View, loop_order

T = TypeVar("T")

LANES = 8  # the length of a loop that fills a vector of float32 on most CPUs
_UNROLLED = 3  # turns. Outside all loops and branches, that would only make more code.


@dataclass(eq=False)
class Step:
    """`out = formula(*inputs)` for each element. All views have the shape of the loops."""

    out: View
    formula: Formula
    inputs: tuple[View, ...]


@dataclass(eq=False)
class Nest:
    """Steps that share their loops, and hand their results on in registers."""

    steps: list[Step]


@dataclass(eq=False)
class Loop:
    """Run `test`, and then `body` if `condition` holds, until it does not."""

    test: "list[Item]"
    condition: View
    body: "list[Item]"


@dataclass(eq=False)
class Branch:
    """Run the case whose number is `condition`."""

    condition: View
    cases: "list[list[Item]]"


Item = Step | Nest | Loop | Branch


def blocks_of(item: Loop | Branch) -> list[list[Item]]:
    return [item.test, item.body] if isinstance(item, Loop) else item.cases


@dataclass
class _Scope:
    """`floor` is the depth of the branch around it. Work is not moved out of that."""

    floor: int
    items: list[Item] = field(default_factory=list)
    known: dict[Any, Any] = field(default_factory=dict)


class Builder:
    """It computes nothing twice, and nothing inside a loop that does not change with it."""

    def __init__(self) -> None:
        self._scopes = [_Scope(floor=0)]
        self._tables: dict[Any, Buffer] = {}
        self.items = self._scopes[0].items

    @property
    def depth(self) -> int:
        return len(self._scopes) - 1

    def constant(self, values: Any, dtype: Any) -> View:
        array = np.asarray(values, dtype)
        order = loop_order(array.shape)
        flat = array.transpose([a for a in range(array.ndim) if a not in order] + order).ravel()
        if flat.size and flat.tobytes() == flat[:1].tobytes() * flat.size:
            return View.whole(self._table(flat[:1]), ()).broadcast(array.shape)
        return View.whole(self._table(flat), array.shape, order)

    def converted_constant(self, x: View, dtype: str) -> View:
        with np.errstate(over="ignore"):
            return x._replace(buffer=self._table(np.asarray(x.buffer.values).astype(dtype)))

    def _table(self, flat: np.ndarray) -> Buffer:
        new = Buffer(flat.dtype.name, flat.size, values=flat)
        return self._tables.setdefault((flat.dtype.name, flat.tobytes()), new)

    def empty(self, shape: Sequence[int], dtype: Any, order: Sequence[int] | None = None) -> View:
        buffer = Buffer(str(dtype), math.prod(shape), self.depth)
        return View.whole(buffer, shape, loop_order(shape) if order is None else order)

    def apply(self, primitive: str, *inputs: View | int, dtype: str | None = None) -> View:
        """An elementwise primitive. By default its result has the type of its first input."""
        like = next(x for x in inputs if isinstance(x, View))
        views = [x if isinstance(x, View) else self.constant(x, like.dtype) for x in inputs]
        dtype = dtype or like.dtype
        return self.compute(formula_for(primitive, views, dtype), views, dtype)

    def compute(self, formula: Formula, inputs: Sequence[View], dtype: str) -> View:
        """The result is stored only along the axes in which an input varies."""
        shape = np.broadcast_shapes(*(x.shape for x in inputs))
        inputs = [x.broadcast(shape) for x in inputs]
        order = [a for a in loop_order(shape) if any(x.strides[a] for x in inputs) or not shape[a]]
        inputs = [x.rearranged(order) for x in inputs]
        if formula.vectorises and formula != COPY:
            inputs = [self.copy(x) if is_strided(x) else x for x in inputs]

        def computed() -> View:
            out = self.empty(inputs[0].shape, dtype)
            self.assign(out, formula, inputs)
            return out

        out = self.once((formula, dtype), inputs, computed)
        return out.rearranged(
            [order.index(a) if a in order else None for a in range(len(shape))], shape
        )

    def copy(self, x: View) -> View:
        return self.compute(COPY, [x], x.dtype)

    def once(self, operation: Any, inputs: Sequence[View], build: Callable[[], T]) -> T:
        """`build()` in the outermost scope that has these inputs, unless it has been built."""
        key = operation, *inputs
        depth = max((buffer.depth for x in inputs for buffer in x.buffers()), default=0)
        for scope in self._scopes[depth:]:
            if key in scope.known:
                return scope.known[key]  # type: ignore[no-any-return]
        scopes = self._scopes
        self._scopes = scopes[: max(depth, scopes[-1].floor) + 1]
        result = self._scopes[-1].known[key] = build()
        self._scopes = scopes
        return result

    def assign(
        self,
        out: View,
        formula: Formula,
        inputs: Sequence[View],
        order: Sequence[int] | None = None,
    ) -> None:
        """Write to an array that exists, with loops over its axes in this order."""
        order = loop_order(out.shape) if order is None else order
        views = tuple(x.broadcast(out.shape).rearranged(order) for x in inputs)
        if out.size:
            self._add_unrolled(out.rearranged(order), formula, views)

    def _add_unrolled(self, out: View, formula: Formula, inputs: tuple[View, ...]) -> None:
        """A step for each turn of a very short loop can share its loops with more of the others."""
        if not (self.depth and out.shape and out.shape[0] <= _UNROLLED and out.strides[0]):
            return self.add(Step(out, formula, inputs))
        for turn in range(out.shape[0]):
            own, *each = (x.along(0, turn, 1).without(0) for x in (out, *inputs))
            self._add_unrolled(own, formula, tuple(each))

    def add(self, item: Item) -> None:
        self._scopes[-1].items.append(item)

    def variable(self, start: View) -> View:
        """A copy that may be written to."""
        out = self.empty(start.shape, start.dtype)
        self.assign(out, COPY, [start])
        return out

    def update(self, variables: Sequence[View], values: Sequence[View]) -> None:
        """All at once: a new value may be the old one of another variable."""
        changes = [(x, new) for x, new in zip(variables, values, strict=True) if x != new]
        changing = {x.buffer for x, _ in changes}
        safe = [new if changing.isdisjoint(new.buffers()) else self.copy(new) for _, new in changes]
        for (x, _), new in zip(changes, safe, strict=True):
            self.assign(x, COPY, [new])

    @contextmanager
    def scope(
        self, variables: Sequence[View] = (), *, branch: bool = False
    ) -> Iterator[list[Item]]:
        """The items of a branch, or of a part of a loop in which these variables change."""
        self._scopes.append(_Scope(self.depth + 1 if branch else self._scopes[-1].floor))
        for x in variables:
            x.buffer.depth = self.depth
        yield self._scopes[-1].items
        self._scopes.pop()
        for x in variables:
            x.buffer.depth = self.depth


def is_strided(x: View) -> bool:
    """Whether a vector could not load it from one place, in loops of its shape."""
    return bool(x.shape) and x.shape[-1] >= LANES // 2 and x.strides[-1] not in (0, 1)
