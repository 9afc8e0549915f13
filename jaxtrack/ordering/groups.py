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

    def take(self, which: np.ndarray) -> "Groups":
        """These groups, in this order."""
        counts = self.counts[which]
        shift = self.counts.cumsum()[which] - counts.cumsum()
        return Groups(self.rows[np.arange(counts.sum()) + shift.repeat(counts)], counts)


class Blocks(NamedTuple):
    """Groups of successive rows, cut evenly into blocks that are the columns of a table.

    What a block shares then reaches its rows with no gather, and a sum over it has no branches.

    Attributes:
        rows: (size, blocks). A block that is not full repeats its last row.
        real: which of them are not such repeats.
        group: the group of each block.
    """

    rows: np.ndarray
    real: np.ndarray
    group: np.ndarray

    @classmethod
    def of(cls, counts: np.ndarray, size: int) -> "Blocks":
        """For groups with these numbers of rows, none of them 0."""
        blocks = (counts + size - 1) // size
        group = np.arange(len(counts)).repeat(blocks)
        later = blocks.cumsum()[group] - np.arange(1, len(group) + 1)
        end = counts.cumsum()[group] - (later * (counts / blocks)[group]).astype(int)
        rows = np.append(0, end[:-1]) + np.arange(size)[:, None]
        return cls(np.minimum(rows, end - 1), rows < end, group)

    def total(self, *factors: np.ndarray) -> np.ndarray:
        """The sum of their product over each group. One of them must be 0 at the repeats."""
        return np.bincount(self.group, np.einsum(",".join(["kb"] * len(factors)) + "->b", *factors))
