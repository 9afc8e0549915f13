"""`jaxtrack.spectrum`: the true spectrum of a sample, from its tracks' likelihood curves."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxtrack.analysis.unfolding import Sample, drawn_counts, most_evident
from jaxtrack.errors import InputError, unknown
from jaxtrack.fitting.curves import CURVES
from jaxtrack.fitting.result import Columns, Table, aligned, heading
from jaxtrack.inference.derivatives import CAUSES
from jaxtrack.inference.status import WORDS
from jaxtrack.io import read_table
from jaxtrack.physics.checks import checked_momentum, count, number

COUNTED = ("ok", "straight")
_MOST_BINS = 200
_CELL, _OUTER_CELL = 0.04, 0.08  # in ln p: within the bins, and beyond them at first
_MOST_KINDS = 5000  # with more tracks, one stands for all whose intervals are nearly the same
_PARTS = 4  # into which a curve is cut between its points
_WILD = 1e-7  # of its best likelihood: a track may be wrong, and so lie anywhere
_CENTRAL = (0.15865, 0.84135)


@dataclass(frozen=True, eq=False, repr=False)
class Spectrum(Table):
    """A row for each bin. docs/validation.md describes the columns.

    Attributes
    ----------
    columns : dict of array
        By name. Each is an attribute too.
    below, above : float
        The tracks that lie outside the bins.
    left_out : int
        The tracks that are neither "ok" nor "straight".
    as_fitted : (bins,) array
        The plain histogram of `p`.
    """

    below: float
    above: float
    left_out: int
    as_fitted: np.ndarray

    def __repr__(self) -> str:
        rows = [[f"{x[row]:.1f}" for x in self.columns.values()] for row in range(len(self))]
        outside = f"{self.below:.1f} tracks lie below the bins, and {self.above:.1f} above."
        left_out = f" {self.left_out} were left out for their status." * bool(self.left_out)
        return f"{aligned([list(map(heading, self.columns)), *rows])}\n{outside}{left_out}"


def spectrum(
    fits: Any,
    bins: str | Sequence[float],
    *,
    systematic: Mapping[str, float] | None = None,
    seed: int = 0,
) -> Spectrum:
    """Unfold how many of the tracks truly lie in each bin of momentum.

    Parameters
    ----------
    fits : Fit, table or path
        From `fit` with `curves=True`, or some of its rows. Those that are "ok" or "straight" count.
    bins : str or sequence of float
        "LOW:HIGH:N" for N bins of equal ratio, or the edges. In MeV/c.
    systematic : dict, optional
        The relative uncertainty of "sigma", "scattering" or "energy_loss". It needs a fit with
        `derivatives=True`, and adds the column `count_systematic`.
    seed : int
        Of the Monte Carlo integration.

    Returns
    -------
    Spectrum
        `p_from`, `p_to`, `count`, and its 68.27% interval from `count_low` to `count_high`.

    Examples
    --------
    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 100, tracks=200, seed=1, model="paper")
    >>> fit = jt.fit(tracks, "silicon", model="paper", curves=True)
    >>> int(jt.spectrum(fit, "20:500:5").count.argmax())
    2
    """
    edges, rng = np.log(_edges(bins)), np.random.default_rng(count(seed, "seed", low=0, high=2**63))
    sizes = _uncertainties(systematic or {})
    rows, left_out = _counted(fits, [f"dlnp_d{cause}" for cause in sizes])
    as_fitted = np.histogram(np.log(rows["p"]), edges)[0]
    rows, tracks = _kinds(rows)
    cells = _cells(edges, rows)
    first = np.append(0, np.searchsorted(cells, edges - 1e-9))

    def sample(shift: Any = 0.0) -> Sample:
        return Sample(_in_cells(rows, cells, shift), tracks, np.diff(cells))

    posterior, peak = most_evident(sample())
    draws = drawn_counts(posterior, peak, first, rng)
    (below, *mean, above), (low, high) = (
        draws.mean(0),
        np.quantile(draws[:, 1:-1], _CENTRAL, axis=0),
    )
    table = {"p_from": np.exp(edges[:-1]), "p_to": np.exp(edges[1:]), "count": np.array(mean)}
    table |= {"count_low": np.minimum(low, mean), "count_high": np.maximum(high, mean)}

    def expected(shift: np.ndarray) -> np.ndarray:
        moved = posterior._replace(sample=sample(shift))
        return np.add.reduceat(tracks @ moved.sample.membership(moved.peak(peak)), first)[1:-1]

    if sizes:
        shifts = [size * rows[f"dlnp_d{cause}"] for cause, size in sizes.items()]
        changes = [(expected(shift) - expected(-shift)) / 2 for shift in shifts]
        table["count_systematic"] = np.linalg.norm(changes, axis=0)
    return Spectrum(table, float(below), float(above), left_out, as_fitted)


def _edges(bins: Any) -> np.ndarray:
    if isinstance(bins, str):
        try:
            low, high, n = map(float, bins.split(":"))
        except ValueError:
            raise InputError(
                f"Cannot read the bins {bins!r}: write them like 500:5000:10."
            ) from None
        n = count(n, "The number of bins", high=_MOST_BINS)
        bins = np.geomspace(checked_momentum(low), checked_momentum(high), n + 1)
    edges = checked_momentum(bins)
    if (
        edges.ndim != 1
        or not 2 <= len(edges) <= _MOST_BINS + 1
        or np.diff(np.log(edges)).min() < 1e-6
    ):
        raise InputError(f"The edges of the bins must rise, and make from 1 to {_MOST_BINS} bins.")
    return np.asarray(edges)


def _uncertainties(given: Mapping[str, float]) -> dict[str, float]:
    if not isinstance(given, Mapping):
        raise InputError("Give systematic as a dict, such as {'scattering': 0.02}.")
    for cause in given.keys() - CAUSES.keys():
        raise unknown("systematic", cause, CAUSES)
    return {x: number(given[x], f"The relative uncertainty of {x}", high=0.5) for x in given}


def _counted(fits: Any, derivatives: list[str]) -> tuple[Columns, int]:
    """The columns that are needed, of the tracks that count, and the number of the others."""
    table = read_table(fits) if isinstance(fits, str | os.PathLike) else fits
    if not hasattr(table, "__getitem__") or isinstance(table, Sequence | np.ndarray):
        raise InputError("A spectrum is made from the result of jaxtrack.fit, or from its file.")
    names = getattr(table, "column_names", None) or list(table)
    for wanted, option in (
        (("status", "p", "p_low", "p_high", *CURVES), "curves"),
        (derivatives, "derivatives"),
    ):
        if missing := [name for name in wanted if name not in names]:
            raise InputError(f"The fit has no column {missing[0]}: fit again with --{option}.")
    status = np.asarray(table["status"]).astype(str)
    for word in status[~np.isin(status, WORDS)][:1].tolist():
        raise unknown("status", word, WORDS.tolist())
    used = np.isin(status, COUNTED)
    if not used.any():
        raise InputError("No track is ok or straight, so there is no spectrum.")
    try:
        rows = {
            x: np.asarray(table[x])[used].astype(float)
            for x in ("p", "p_low", "p_high", *derivatives)
        }
        curves = np.array([np.asarray(table[x])[used].tolist() for x in CURVES]).astype(float)
        sound = curves.ndim == 3 and np.isfinite(curves).all() and (curves[0] > 0).all()
        sound = sound and (np.diff(curves[0]) >= 0).all() and (rows["p"] > 0).all()
        sound = sound and (rows["p_low"] <= rows["p_high"]).all()
    except (TypeError, ValueError):
        sound = False
    if not sound or not all(np.isfinite(rows[x]).all() for x in derivatives):
        raise InputError("Some tracks have a damaged curve or number: fit them again.")
    return rows | dict(zip(CURVES, curves, strict=True)), int((~used).sum())


def _kinds(rows: Columns) -> tuple[Columns, np.ndarray]:
    """One track of each kind, and how many there are of it."""
    if len(rows["p"]) <= _MOST_KINDS:
        return rows, np.ones(len(rows["p"]), int)
    log_p = np.log(rows["curve_p"])
    middle, step = log_p[:, log_p.shape[1] // 2], 0.05
    errors = np.log(
        np.abs(np.log(np.clip([rows["p_low"], rows["p_high"]], 1e-9, 1e30)) - middle) + 1e-3
    )
    while True:
        rounded = np.round(errors / step)
        place = np.round(middle / (2 * step * np.exp(rounded.min(0) * step)))
        _, first, tracks = np.unique(
            [*rounded, place], axis=1, return_index=True, return_counts=True
        )
        if len(first) <= _MOST_KINDS or step > 0.1:
            return {name: values[first] for name, values in rows.items()}, tracks
        step *= 1.5


def _cells(edges: np.ndarray, rows: Columns) -> np.ndarray:
    """Their edges in ln p: those of the bins and more between, and on to beyond every track."""
    low, middle = np.log(rows["curve_p"][:, 0]).min(), np.log(rows["p_low"].clip(1e-9)).max()
    parts = np.ceil(np.diff(edges) / max(_CELL, np.ptp(edges) / _MOST_BINS)).astype(int)
    inner = [np.linspace(a, b, n + 1)[1:] for a, b, n in zip(edges, edges[1:], parts, strict=False)]

    def outward(reach: float) -> np.ndarray:
        """Cells grow, since only what lies near the bins can spill into them."""
        away = np.cumsum(_OUTER_CELL * 1.1 ** np.arange(60))
        return np.asarray(away[: np.searchsorted(away, reach) + 1])

    before, after = outward(edges[0] - low), outward(middle + 1.5 - edges[-1])
    return np.concatenate([edges[0] - before[::-1], edges[:1], *inner, edges[-1] + after])


def _in_cells(rows: Columns, cells: np.ndarray, shift: Any) -> np.ndarray:
    """(tracks, cells) the mean likelihood in each, without the fit's prior, once ln p has moved."""

    def finer(x: np.ndarray) -> np.ndarray:
        between = x[:, :-1, None] + np.diff(x)[..., None] * np.arange(_PARTS) / _PARTS
        return np.column_stack([between.reshape(len(x), -1), x[:, -1]])

    log_p = finer(np.log(rows["curve_p"]) + np.reshape(shift, (-1, 1)))
    height = np.exp(
        -(finer(np.sqrt(np.abs(rows["curve_ln_l"]))) ** 2)
        - finer(rows["curve_ln_prior"]).clip(-30, 30)
    )
    height /= height.max(1, keepdims=True)
    area = np.pad(
        np.cumsum(np.diff(log_p) * (height[:, 1:] + height[:, :-1]) / 2, 1), ((0, 0), (1, 0))
    )
    so_far = np.array([np.interp(cells, x, y) for x, y in zip(log_p, area, strict=True)])
    # A curve that has not fallen far by its last point stays level.
    level = np.where(rows["curve_ln_l"][:, -1:] > rows["curve_ln_l"][:, :1], height[:, -1:], 0)
    mean = np.diff(so_far + level * np.maximum(cells - log_p[:, -1:], 0)) / np.diff(cells)
    return np.asarray(mean / (mean.max(1, keepdims=True) + 1e-300) + _WILD)
