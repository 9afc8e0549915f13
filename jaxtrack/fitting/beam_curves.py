"""What each track says of a beam's momentum, as further columns of its row.

In that form it passes from workers and through the finished parts of a run like any other result.
"""

import numpy as np

from jaxtrack.fitting.result import Columns
from jaxtrack.inference.curves import BEAM_NODES, Curves

CURVE_COLUMNS = tuple(f"beam_curve_{row}" for row in range(BEAM_NODES + 3))
SHIFTED = "shifted_"  # in front of those names: with the hit errors one standard deviation off
_RANGE_STRAGGLING = 0.02  # in ln p: how softly the least momentum that reaches the last hit binds


class TrackLikelihoods:
    """Called with ln p at the first hit, it gives each track's ln L, which is about 0 at its peak.

    Args:
        rows: (columns, tracks) as `beam_curves` gives them. Tracks with no curve are left out.
    """

    def __init__(self, rows: np.ndarray) -> None:
        rows = rows[:, np.isfinite(rows).all(0) & (rows[2] > rows[1])]
        self._rows, self.least, values = rows, rows[0], rows[3:]
        self.curves = Curves.through(rows[1], rows[2], values - values.max(0))

    def __len__(self) -> int:
        return len(self.least)

    def every(self, stride: int) -> "TrackLikelihoods":
        return TrackLikelihoods(self._rows[:, ::stride])

    def __call__(self, log_p: np.ndarray | float) -> np.ndarray:
        short = np.maximum(self.least - log_p, 0) / _RANGE_STRAGGLING
        return self.curves(np.maximum(log_p, self.least)) - short**2 / 2


def curve_rows(columns: Columns, prefix: str = "") -> np.ndarray:
    """(columns, tracks) from the rows of a result."""
    return np.array([columns[prefix + name] for name in CURVE_COLUMNS])
