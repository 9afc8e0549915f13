"""Dropping the work that no result needs, and fusing the rest into as few loops as will hold it."""

import heapq
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from jaxtrack.codegen.formulas import GATHER
from jaxtrack.codegen.program import LANES, Branch, Item, Loop, Nest, Step, blocks_of, is_strided
from jaxtrack.codegen.views import Buffer, View

_MOST_STEPS = 160  # in one loop: a compiler's time grows with the square of that


class Use(NamedTuple):
    """`view` is None if any element of the buffer may be meant."""

    buffer: Buffer
    view: View | None = None


def reads(item: Item) -> Iterator[Use]:
    if isinstance(item, Step):
        for number, x in enumerate(item.inputs):
            yield Use(x.buffer, None if item.formula == GATHER and number == 0 else x)
        for x in (item.out, *item.inputs):
            yield from (Use(buffer) for move in x.moves for buffer in move.buffers())
        return
    if not isinstance(item, Nest):
        yield from map(Use, item.condition.buffers())
    yield from {Use(use.buffer): None for inner in _within(item) for use in reads(inner)}


def writes(item: Item) -> Iterator[Use]:
    if isinstance(item, Step):
        yield Use(item.out.buffer, item.out)
    else:
        yield from {Use(use.buffer): None for inner in _within(item) for use in writes(inner)}


def _within(item: Nest | Loop | Branch) -> list[Item]:
    return [*item.steps] if isinstance(item, Nest) else [x for b in blocks_of(item) for x in b]


def _meet(one: Use, other: Use) -> bool:
    return one.view is None or other.view is None or one.view.may_overlap(other.view)


def scheduled(items: list[Item]) -> list[Item]:
    """The same program with its steps in nests. Its results are the parameters that it writes."""
    return _fused(items, _needed(items))


def _needed(items: list[Item]) -> set[Item]:
    writers: dict[Buffer, list[Step]] = defaultdict(list)
    around: dict[Item, Loop | Branch] = {}

    def survey(block: list[Item], parent: Loop | Branch | None) -> None:
        for item in block:
            if parent is not None:
                around[item] = parent
            if isinstance(item, Step):
                writers[item.out.buffer].append(item)
            elif not isinstance(item, Nest):
                survey(_within(item), item)

    survey(items, None)
    needed: set[Item] = set()
    waiting: list[Any] = [step for x, steps in writers.items() if x.name for step in steps]
    while waiting:
        if (item := waiting.pop()) in needed:
            continue
        needed.add(item)
        waiting += [around[item]] if item in around else []
        for use in reads(item) if isinstance(item, Step) else map(Use, item.condition.buffers()):
            waiting += [x for x in writers[use.buffer] if _meet(use, Use(use.buffer, x.out))]
    return needed


def _fused(block: list[Item], needed: set[Item]) -> list[Item]:
    """Small loops go first, so that as much as possible is ready when a large one starts."""
    items = [item for item in block if item in needed]
    for item in items:
        if isinstance(item, Loop | Branch):
            for inner in blocks_of(item):
                inner[:] = _fused(inner, needed)
    followers, waits = _dependences(items)
    kinds = [_kind(item, number) for number, item in enumerate(items)]
    ready: dict[Any, list[int]] = defaultdict(list)
    for number in (number for number, count in enumerate(waits) if not count):
        ready[kinds[number]].append(number)

    def release(number: int) -> None:
        waits[number] -= 1
        if not waits[number]:
            heapq.heappush(ready[kinds[number]], number)

    result: list[Item] = []
    while any(ready.values()):
        kind = min(kind for kind, numbers in ready.items() if numbers)
        members: list[Any] = []
        afterwards = []
        while ready[kind] and len(members) < _MOST_STEPS:
            members.append(items[number := heapq.heappop(ready[kind])])
            for follower, may_share in followers[number].items():
                if may_share and kinds[follower] == kind:
                    release(follower)
                else:
                    afterwards.append(follower)
        for follower in afterwards:
            release(follower)
        result.append(Nest(members) if isinstance(members[0], Step) else members[0])
    return result


def _dependences(items: list[Item]) -> tuple[list[dict[int, bool]], list[int]]:
    """For each item, those that must follow it, and how many it must follow.

    A follower may share its loop if both use the same element in the same turn.
    """
    followers: list[dict[int, bool]] = [{} for _ in items]
    waits = [0] * len(items)
    read: dict[Buffer, list[tuple[int, Use]]] = defaultdict(list)
    written: dict[Buffer, list[tuple[int, Use]]] = defaultdict(list)
    for number, item in enumerate(items):
        own_reads, own_writes = list(reads(item)), list(writes(item))
        pairs = [(use, x) for use in own_reads + own_writes for x in written[use.buffer]]
        pairs += [(use, x) for use in own_writes for x in read[use.buffer]]
        for use, (earlier, other) in pairs:
            if _meet(use, other):
                same = use.view is not None and use.view == other.view
                waits[number] += number not in followers[earlier]
                followers[earlier][number] = followers[earlier].get(number, True) and same
        for uses, record in ((own_reads, read), (own_writes, written)):
            for use in uses:
                record[use.buffer].append((number, use))
    return followers, waits


def vectorises(step: Step) -> bool:
    """Whether its innermost loop is worth a vector, and each turn of it stands alone."""
    out = step.out
    if not out.shape or out.shape[-1] < LANES // 2 or out.strides[-1] != 1:
        return False
    return step.formula.vectorises and not any(map(is_strided, step.inputs))


def _kind(item: Item, number: int) -> tuple[Any, ...]:
    """Items of one kind can share their loops. Kinds are taken in the order of these keys."""
    if not isinstance(item, Step):
        return math.inf, (), False, number
    accumulates = 0 in item.out.strides
    return item.out.size, item.out.shape, vectorises(item), number if accumulates else -1
