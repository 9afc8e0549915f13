"""One table from parts whose columns may differ."""

from collections.abc import Iterable, Iterator

import numpy as np

from jaxtrack.fitting.result import Columns, key_names

_BATCH_ROWS = 1 << 16


class Header:
    """Every column that any part has: first the keys."""

    def __init__(self, parts: Iterable[tuple[str, ...]]) -> None:
        keys: dict[str, None] = {}
        values: dict[str, None] = {}
        for names in parts:
            keys |= dict.fromkeys(key_names(names))
            values |= dict.fromkeys(names)
        self.keys, self.names = list(keys), list(keys | values)

    def filled(self, columns: Columns) -> Columns:
        """A key that this part lacks is empty text, and a number is NaN."""
        rows = len(columns["status"])

        def blank(name: str) -> np.ndarray:
            return np.full(rows, "", object) if name in self.keys else np.full(rows, np.nan)

        return {name: columns[name] if name in columns else blank(name) for name in self.names}


def batches(parts: Iterable[Columns]) -> Iterator[Columns]:
    """Small parts joined, unless that would change the type of a column, and so perhaps an id."""
    waiting: list[Columns] = []
    rows = 0
    for part in parts:
        if waiting and (rows >= _BATCH_ROWS or _types(part) != _types(waiting[0])):
            yield _joined(waiting)
            waiting, rows = [], 0
        waiting.append(part)
        rows += len(part["p"])
    if waiting:
        yield _joined(waiting)


def _types(columns: Columns) -> list[np.dtype]:
    return [values.dtype for values in columns.values()]


def _joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
