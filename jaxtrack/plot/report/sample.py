"""What a report keeps of any number of tracks, in bounded memory."""

from typing import NamedTuple

import numpy as np

from jaxtrack.fitting.result import Columns
from jaxtrack.plot.track_ids import keys_of, track_name
from jaxtrack.tracks.container import Tracks

MOST_ROWS = 100_000
_KEPT = (
    *("p", "p_low", "p_high", "p_true", "p_range", "p_scattering"),
    *("chi2", "ndf", "n_hits", "length", "direction_x", "direction_y", "direction_z"),
)
_LISTED = ("p", "n_hits", "chi2", "ndf", "n_stray", "kink_at")
# Not a small number: a simulation with the same seed would draw its momenta from these very lots.
_SEED = list(b"jaxtrack report")
_SUSPECTS, _EXAMPLES = 10, 3
_PULL_TRACKS, _PULL_HITS = 40, 10_000


class Suspect(NamedTuple):
    """`excess` is how many standard deviations its chi-square lies above the expected one."""

    excess: float
    name: str
    status: str
    values: dict[str, float]


class Sample:
    """Add the result to it chunk by chunk.

    Attributes:
        rows: the numbers of all tracks, or of MOST_ROWS of them drawn at random. NaN if not given.
        with_truth: how many of all `tracks` have a true momentum.
        suspects: of all tracks, those with the least likely chi-square.
        examples: the names of the first few tracks of each status.
        for_pulls: the hits of a few tracks.
    """

    def __init__(self) -> None:
        self.rows: Columns = {name: np.empty(0) for name in _KEPT}
        self.tracks = self.hits = self.with_truth = 0
        self.suspects: list[Suspect] = []
        self.examples: dict[str, list[str]] = {}
        self.for_pulls: Tracks | None = None
        self._lots, self._random = np.empty(0), np.random.default_rng(_SEED)

    def add(self, columns: Columns, tracks: Tracks | None) -> None:
        size = len(columns["p"])
        numbers = {name: np.full(size, np.nan) for name in (*_KEPT, *_LISTED)} | columns
        true = numbers["p_true"]
        numbers["p_true"] = np.where(np.isfinite(true) & (true > 0), true, np.nan)
        self.tracks += size
        self.hits += int(columns["n_hits"].sum())
        self.with_truth += int(np.isfinite(numbers["p_true"]).sum())
        self._draw(numbers)
        self._name(keys_of(columns), numbers)
        if self.for_pulls is None and tracks is not None:
            chosen = _for_pulls(columns)
            self.for_pulls = tracks.take(chosen) if len(chosen) else None

    def _draw(self, numbers: Columns) -> None:
        """Each track draws a lot, and the lowest lots stay."""
        lots = self._random.random(len(numbers["p"]))
        new = lots < (self._lots.max() if len(self._lots) == MOST_ROWS else 1)
        lots = np.concatenate([self._lots, lots[new]])
        keep = np.argpartition(lots, MOST_ROWS)[:MOST_ROWS] if len(lots) > MOST_ROWS else ...
        self._lots = lots[keep]
        self.rows = {n: np.concatenate([v, numbers[n][new]])[keep] for n, v in self.rows.items()}

    def _name(self, keys: Columns, numbers: Columns) -> None:
        status = numbers["status"]
        for word in np.unique(status[status != "ok"]).tolist():
            names = self.examples.setdefault(word, [])
            rows = np.flatnonzero(status == word)[: _EXAMPLES - len(names)]
            names += [track_name(keys, row) for row in rows]

        fitted = np.flatnonzero((numbers["ndf"] > 0) & (numbers["chi2"] >= 0))
        excess = _excess(numbers["chi2"][fitted], numbers["ndf"][fitted])
        for index in np.argsort(-excess)[:_SUSPECTS]:
            row = fitted[index]
            values = {name: float(numbers[name][row]) for name in _LISTED}
            self.suspects.append(Suspect(excess[index], track_name(keys, row), status[row], values))
        self.suspects = sorted(self.suspects, key=lambda each: -each.excess)[:_SUSPECTS]


def _excess(chi2: np.ndarray, ndf: np.ndarray) -> np.ndarray:
    """Wilson and Hilferty's cube root, which makes a chi-square nearly normal."""
    variance = 2 / (9 * ndf)
    return (np.cbrt(chi2 / ndf) - 1 + variance) / np.sqrt(variance)


def _for_pulls(columns: Columns) -> np.ndarray:
    """A few fitted tracks. The longest comes first, so that the rest reuse what it compiles."""
    fitted = np.flatnonzero(~np.isnan(columns["p"]))
    if not len(fitted):
        return fitted
    wanted = int(np.clip(_PULL_HITS // np.median(columns["n_hits"][fitted]), 1, _PULL_TRACKS))
    chosen = fitted[:: max(len(fitted) // wanted, 1)][:wanted]
    return chosen[np.argsort(-columns["n_hits"][chosen], kind="stable")]
