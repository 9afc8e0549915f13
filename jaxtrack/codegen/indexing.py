"""The primitives that pick, join and reduce the elements of arrays."""

from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from jaxtrack.codegen.formulas import COPY, GATHER, Untranslatable, formula_for
from jaxtrack.codegen.program import LANES, Builder
from jaxtrack.codegen.views import View, loop_order

REDUCTIONS = {
    **{"reduce_sum": "add", "reduce_prod": "mul", "reduce_max": "max", "reduce_min": "min"},
    **{"reduce_or": "or", "reduce_and": "and"},
}
_FEW = 4  # terms, which are written out so that they share the loops of other steps


def reshape(build: Builder, x: View, shape: Sequence[int]) -> View:
    def in_rows() -> View:
        out = build.empty(x.shape, x.dtype, range(len(x.shape)))
        build.assign(out, COPY, [x])
        return out

    return x.reshaped(shape) or View.whole(build.once("in rows", [x], in_rows).buffer, shape)


def concatenate(build: Builder, parts: Sequence[View], axis: int) -> tuple[View, list[View]]:
    """The whole, and where each part lies in it."""

    def joined() -> tuple[View, list[View]]:
        starts = np.cumsum([0, *(x.shape[axis] for x in parts)]).tolist()
        shape = parts[0].shape
        out = build.empty((*shape[:axis], starts[-1], *shape[axis + 1 :]), parts[0].dtype)
        places = [out.along(axis, at, x.shape[axis]) for at, x in zip(starts, parts, strict=False)]
        for place, x in zip(places, parts, strict=True):
            build.assign(place, COPY, [x])
        return out, places

    return build.once(("concatenate", axis), parts, joined)


def dynamic_slice(build: Builder, x: View, starts: Sequence[View], shape: Sequence[int]) -> View:
    offset = _offset(build, x, dict(enumerate(starts)), shape)
    return x.part([0] * len(shape), shape).moved(offset)


def gather(
    build: Builder, x: View, indices: View, shape: Sequence[int], parameters: dict[str, Any]
) -> View:
    """An index is always clipped to its array, even if it is promised to lie within."""
    axes, sizes = parameters["dimension_numbers"], parameters["slice_sizes"]
    batch = [axis for axis in range(len(shape)) if axis not in axes.offset_dims]
    spread = [batch.index(axis) if axis in batch else None for axis in range(len(shape))]
    starts = {
        axis: indices.along(-1, column, 1).rearranged(spread, shape)
        for column, axis in enumerate(axes.start_index_map)
    }
    # Each axis of the result runs along the slice, or along a batch of arrays, or only the indices.
    gone = (*axes.collapsed_slice_dims, *axes.operand_batching_dims)
    source = dict(
        zip(axes.offset_dims, (a for a in range(len(sizes)) if a not in gone), strict=True)
    )
    batches = zip(axes.start_indices_batching_dims, axes.operand_batching_dims, strict=True)
    source |= {batch[of_indices]: own for of_indices, own in batches}
    first = x.rearranged([source.get(axis) for axis in range(len(shape))], shape)
    first = first.part([0] * len(shape), shape)
    offset = _offset(build, x, starts, sizes)
    in_place = not any(offset.strides) and x.buffer.rows is None
    found = first.moved(offset) if in_place else build.compute(GATHER, [first, offset], x.dtype)
    if parameters["mode"].name != "FILL_OR_DROP":
        return found
    filler = build.constant(parameters["fill_value"], x.dtype)
    for axis, start in starts.items():
        inside = build.apply("eq", start, _clipped(build, x, axis, start, sizes), dtype="bool")
        found = build.apply("select_n", inside, filler, found, dtype=x.dtype)
    return found


def _offset(build: Builder, x: View, starts: dict[int, View], sizes: Sequence[int]) -> View:
    """How far a slice of these sizes lies from the first, if it starts there along these axes."""
    terms = []
    for axis, start in starts.items():
        if (stride := x.strides[axis]) and x.shape[axis] > sizes[axis]:
            place = _clipped(build, x, axis, start, sizes)
            if place.dtype != "int32":
                place = build.apply("convert_element_type", place, dtype="int32")
            terms.append(place if stride == 1 else build.apply("mul", place, stride))
    return reduce(partial(build.apply, "add"), terms) if terms else build.constant(0, "int32")


def _clipped(build: Builder, x: View, axis: int, start: View, sizes: Sequence[int]) -> View:
    last: View | int = x.shape[axis] - sizes[axis]
    if x.buffer.rows is not None and axis == 0:
        last = build.apply("sub", x.buffer.rows, sizes[0])
        last = build.apply("convert_element_type", last, dtype=start.dtype)
    return build.apply("max", build.apply("min", start, last), 0)


def reduced(build: Builder, operation: str, x: View, axes: Sequence[int]) -> View:
    if any(x.shape[axis] == 0 for axis in axes):
        raise Untranslatable("a reduction over no elements")
    for axis in sorted(axes, reverse=True):
        x = _along(build, operation, x, axis)
    return x


def _along(build: Builder, operation: str, x: View, axis: int) -> View:
    length, combined = x.shape[axis], partial(build.apply, operation)
    if length <= _FEW:
        return reduce(combined, (x.along(axis, i, 1).without(axis) for i in range(length)))
    if length < 3 * LANES or loop_order(x.shape)[-1] != axis:
        return _accumulated(build, operation, x, axis)
    # A compiler may not reorder a sum of floats. So each lane of a vector gets a sum of its own.
    rows, left = divmod(length, LANES)
    shape = (*x.shape[:axis], rows, LANES, *x.shape[axis + 1 :])
    lanes = _accumulated(
        build, operation, reshape(build, x.along(axis, 0, length - left), shape), axis
    )
    total = _accumulated(build, operation, lanes, axis)
    if not left:
        return total
    return combined(total, _along(build, operation, x.along(axis, length - left, left), axis))


def _accumulated(build: Builder, operation: str, x: View, axis: int) -> View:
    def running() -> View:
        total, rest = build.variable(x.without(axis)), x.along(axis, 1, x.shape[axis] - 1)
        others = [None if a == axis else a - (a > axis) for a in range(len(x.shape))]
        wide, order = total.rearranged(others, rest.shape), loop_order(rest.shape)
        order.sort(key=lambda a: a != axis)
        build.assign(wide, formula_for(operation, [wide, rest], x.dtype), [wide, rest], order)
        return total

    return build.once((operation, axis), [x], running)
