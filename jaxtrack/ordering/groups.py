"""Gathering the rows that share a key, such as the voxels of a cell or a slice."""

from typing import NamedTuple

import numpy as np


class Groups(NamedTuple):
    """Rows with equal keys, in order of their keys.

    Attributes:
        rows: all rows, group after group. Within a group they keep their order.
        counts: how many of them each group has.
    """

    rows: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(cls, key: np.ndarray) -> "Groups":
        """For integer keys that are not negative."""
        bits = len(key).bit_length()
        if int(key.max()).bit_length() + bits < 64:
            # Sorting numbers that carry their row is several times faster than `argsort`.
            key = key << bits
            key |= np.arange(len(key))
            key.sort()
            rows = key & ((1 << bits) - 1)
            key >>= bits
        else:
            rows = np.argsort(key, kind="stable")
            key = key[rows]
        ends = np.flatnonzero(key[1:] != key[:-1])
        return cls(rows, np.diff(ends, prepend=-1, append=len(key) - 1))

    def members(self) -> np.ndarray:
        """The last row of each group."""
        return self.rows[self.counts.cumsum() - 1]

    def numbers(self) -> np.ndarray:
        """The group of each of `rows`."""
        steps = np.zeros(len(self.rows), int)
        steps[self.counts.cumsum()[:-1]] = 1
        return steps.cumsum(out=steps)

    def take(self, which: np.ndarray) -> "Groups":
        """These groups, in this order."""
        counts = self.counts[which]
        shift = self.counts.cumsum()[which] - counts.cumsum()
        return Groups(self.rows[np.arange(counts.sum()) + shift.repeat(counts)], counts)
