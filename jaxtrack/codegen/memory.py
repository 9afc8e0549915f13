"""Which arrays must be stored, and where. One takes the place of another that is needed no more."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from jaxtrack.codegen.formulas import c_type
from jaxtrack.codegen.program import Item, Loop, Nest, blocks_of
from jaxtrack.codegen.schedule import reads, writes
from jaxtrack.codegen.views import Buffer

_ALIGNMENT = 16  # elements, so that no vector straddles two lines of the cache


class Memory(NamedTuple):
    """The work space has one array for each C type.

    Attributes:
        places: in those arrays, of the buffers that are stored.
        sizes: of those arrays.
    """

    places: dict[Buffer, int]
    sizes: dict[str, int]


def allocated(items: list[Item]) -> Memory:
    """For a scheduled program."""
    stored = {x for x in _loaded(items) if x.values is None and x.name is None}
    starting, ending = defaultdict(list), defaultdict(list)
    for buffer, (first, last) in _lifetimes(items, stored).items():
        starting[first].append(buffer)
        ending[last].append(buffer)
    places: dict[Buffer, int] = {}
    sizes: Counter[str] = Counter()
    free: dict[tuple[str, int], list[int]] = defaultdict(list)
    for moment in sorted(starting.keys() | ending.keys()):
        for buffer in starting[moment]:
            pool, size = slot = _slot(buffer)
            if not free[slot]:
                free[slot] += range(sizes[pool], sizes[pool] + max(size, _ALIGNMENT), size)
                sizes[pool] += max(size, _ALIGNMENT)
            places[buffer] = free[slot].pop()
        for buffer in ending[moment]:
            free[_slot(buffer)].append(places[buffer])
    return Memory(places, dict(sorted(sizes.items())))


def _slot(buffer: Buffer) -> tuple[str, int]:
    if buffer.size < _ALIGNMENT:
        return c_type(buffer.dtype), 1 << (buffer.size - 1).bit_length()
    return c_type(buffer.dtype), -(-buffer.size // _ALIGNMENT) * _ALIGNMENT


def _loaded(items: list[Item]) -> Iterator[Buffer]:
    """The buffers that are read anywhere but in the very loop that has just computed them."""
    for item in items:
        if isinstance(item, Nest):
            computed = set()
            for step in item.steps:
                yield from (use.buffer for use in reads(step) if use.view not in computed)
                computed.add(step.out)
        else:
            yield from item.condition.buffers()  # type: ignore[union-attr]
            for block in blocks_of(item):  # type: ignore[arg-type]
                yield from _loaded(block)


def _lifetimes(items: list[Item], stored: set[Buffer]) -> dict[Buffer, tuple[int, int]]:
    """The first and the last moment of each. What enters a loop must last until that ends."""
    lives: dict[Buffer, tuple[int, int]] = {}
    now = 0

    def use(buffers: list[Buffer]) -> None:
        nonlocal now
        now += 1
        lives.update({x: (lives.get(x, (now,))[0], now) for x in buffers if x in stored})

    def visit(block: list[Item], depth: int) -> None:
        for item in block:
            if isinstance(item, Nest):
                use([x.buffer for x in reads(item)] + [step.out.buffer for step in item.steps])
            elif isinstance(item, Loop):
                # Rows that a scan stacks are first written in the loop, but belong to its outside.
                use([x.buffer for x in writes(item) if x.buffer.depth <= depth])
                start = now
                visit(item.test, depth + 1)
                use(list(item.condition.buffers()))
                visit(item.body, depth + 1)
                use([x for x, (first, last) in lives.items() if first <= start < last])
            else:
                use(list(item.condition.buffers()))  # type: ignore[union-attr]
                for case in blocks_of(item):  # type: ignore[arg-type]
                    visit(case, depth + 1)

    visit(items, 0)
    return lives
