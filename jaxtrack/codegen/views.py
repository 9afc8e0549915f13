"""Arrays as C will hold them. Slicing, transposing and broadcasting one computes nothing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


@dataclass(eq=False)
class Buffer:
    """Memory for an array. It is in the work space, unless it has `values` or a `name`.

    Attributes:
        depth: of the innermost loop or branch in which its contents change.
        values: of a constant.
        name: of the C function's parameter that points to it.
        rows: for a parameter whose first axis has no fixed length, that length.
    """

    dtype: str
    size: int
    depth: int = 0
    values: np.ndarray | None = None
    name: str | None = None
    rows: "View | None" = None


class View(NamedTuple):
    """Element (i, j, ...) is `buffer[offset + sum(moves) + i * strides[0] + ...]`.

    `moves` are integers that are known only at run time. An axis of length 1 has the stride 0.
    """

    buffer: Buffer
    shape: tuple[int, ...]
    strides: tuple[int, ...]
    offset: int = 0
    moves: tuple["View", ...] = ()

    @classmethod
    def whole(
        cls, buffer: Buffer, shape: Sequence[int], order: Sequence[int] | None = None
    ) -> "View":
        """With the axes laid out in this order, of which the last is contiguous."""
        strides, stride = [0] * len(shape), 1
        for axis in reversed(range(len(shape)) if order is None else order):
            strides[axis], stride = stride * (shape[axis] > 1), stride * shape[axis]
        return cls(buffer, tuple(shape), tuple(strides))

    @property
    def dtype(self) -> str:
        return self.buffer.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def number(self) -> np.generic | None:
        """Its value, if all of it is one known number."""
        if self.buffer.values is None or self.moves or any(self.strides) or not self.size:
            return None
        return self.buffer.values[self.offset]  # type: ignore[no-any-return]

    def buffers(self) -> Iterator[Buffer]:
        """All that must be read to get an element."""
        yield self.buffer
        for move in self.moves:
            yield from move.buffers()

    def rearranged(self, axes: Sequence[int | None], shape: Sequence[int] | None = None) -> "View":
        """These axes in turn. The array repeats along one that is None, or has the length 1."""
        if shape is None:
            shape = [1 if axis is None else self.shape[axis] for axis in axes]
        strides = tuple(0 if axis is None else self.strides[axis] for axis in axes)
        return self._replace(shape=tuple(shape), strides=strides)

    def broadcast(self, shape: Sequence[int]) -> "View":
        rank = len(self.shape)
        return self.rearranged([*[None] * (len(shape) - rank), *range(rank)], shape)

    def part(
        self, starts: Sequence[int], shape: Sequence[int], steps: Sequence[int] | None = None
    ) -> "View":
        offset = self.offset + sum(a * b for a, b in zip(starts, self.strides, strict=True))
        each = zip(self.strides, steps or [1] * len(shape), shape, strict=True)
        strides = tuple(stride * step * (length > 1) for stride, step, length in each)
        return self._replace(shape=tuple(shape), strides=strides, offset=int(offset))

    def along(self, axis: int, start: int, length: int) -> "View":
        starts, shape = [0] * len(self.shape), list(self.shape)
        starts[axis], shape[axis] = start, length
        return self.part(starts, shape)

    def without(self, *axes: int) -> "View":
        """At the first place along these axes."""
        return self.rearranged([axis for axis in range(len(self.shape)) if axis not in axes])

    def moved(self, by: "View") -> "View":
        if (known := by.number) is not None:
            return self._replace(offset=self.offset + int(known))
        return self._replace(moves=(*self.moves, by.rearranged([])))

    def reshaped(self, shape: Sequence[int]) -> "View | None":
        """None if its elements do not lie evenly enough for that."""
        old = [pair for pair in zip(self.shape, self.strides, strict=True) if pair[0] > 1]
        strides, (left, stride) = [], (1, 0)
        for length in reversed(shape if self.size else ()):
            while left % length:
                more, next_stride = old.pop()
                if left > 1 and next_stride != stride * left:
                    return None
                left, stride = left * more, stride if left > 1 else next_stride
            strides.append(stride * (length > 1))
            left, stride = left // length, stride * length
        return self._replace(shape=tuple(shape), strides=tuple(strides[::-1] or [0] * len(shape)))

    def may_overlap(self, other: "View") -> bool:
        if self.moves or other.moves:
            return True
        (low, high), (other_low, other_high) = self._extent(), other._extent()
        return low <= other_high and other_low <= high

    def _extent(self) -> tuple[int, int]:
        spans = [(n - 1) * stride for n, stride in zip(self.shape, self.strides, strict=True)]
        low, high = (sum(end(span, 0) for span in spans) for end in (min, max))
        return self.offset + low, self.offset + high


def loop_order(shape: Sequence[int]) -> list[int]:
    """The axes that need a loop. The longest is innermost, as that one is vectorised."""
    return sorted((axis for axis, n in enumerate(shape) if n != 1), key=lambda axis: shape[axis])
