"""`jaxtrack.fit`: momenta for tracks in memory."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.presets import DetectorLike
from jaxtrack.errors import InputError, InputWarning
from jaxtrack.fitting.assembly import assemble
from jaxtrack.fitting.beam_curves import CURVE_COLUMNS, SHIFTED
from jaxtrack.fitting.curves import curve_columns
from jaxtrack.fitting.pairs import event_keys, matter_before, pair_columns
from jaxtrack.fitting.result import Columns, Fit, key_names, with_keys
from jaxtrack.fitting.summary import Summary
from jaxtrack.inference.derivatives import CAUSES
from jaxtrack.inference.estimator import Estimate
from jaxtrack.inference.setup import Prior
from jaxtrack.physics.checks import is_traced
from jaxtrack.runtime.devices import cores, find_devices, in_threads
from jaxtrack.runtime.estimating import cleaned
from jaxtrack.runtime.running import TRIALS, Runner
from jaxtrack.runtime.settings import Settings
from jaxtrack.tables.convert import as_tracks
from jaxtrack.tracks.container import Tracks, numbered
from jaxtrack.tracks.nesting import tracks_per_entry
from jaxtrack.tracks.planes import with_plane_z

_PIECE_HITS = {True: 1_000_000, False: 30_000_000}  # on a CPU, and elsewhere
_TRACKS_FOR_A_CORE = 256
FEW_TRACKS = 4  # a CPU fits so few sooner one by one


def fit(
    tracks: Any,
    detector: DetectorLike,
    *,
    particle: str | int | Sequence[str | int] | None = None,
    model: str = "moliere",
    sigma: float | Sequence[float] | str | None = None,
    radiation: bool = True,
    direction: str = "forward",
    stopping: bool | None = None,
    leaving: bool | None = None,
    unordered: bool = False,
    pairs: bool = False,
    paraxial: bool = False,
    bunching: bool = True,
    beam: bool = False,
    curves: bool = False,
    derivatives: bool = False,
    prior: Prior | None = None,
    precision: str = "float64",
    device: str | None = None,
    columns: Any = None,
    units: str | None = None,
) -> Fit:
    """Measure each track's momentum at its first hit, in MeV/c, with a 68.27% interval.

    Parameters
    ----------
    tracks : Tracks, array or table
        From `read` or `simulate`; a list of (n, 3) arrays; a (tracks, hits, 3) array padded with
        NaN; a pandas or Arrow table; or an awkward array. In cm, and in order of travel.
    detector : str, path or Detector
        A preset's name, a TOML file or a `Detector`.
    particle : str or int, or several, optional
        A name or PDG code, or several to choose among. By default, the detector's.
    model : {"moliere", "gaussian", "paper"}
        What matter does to the particle.
    sigma : float, sequence of float or "fit", optional
        The hit error in cm, one for all axes or one for each, in place of the detector's and the
        hits' own. "fit" measures it from the tracks.
    radiation : bool
        Whether electrons and muons lose energy by radiation.
    direction : {"forward", "backward", "auto"}
        "forward" if the hits are in order of travel. "auto" finds out for each track.
    stopping : bool, optional
        Whether the particles stop at their last hit. By default, what the tracks say.
    leaving : bool, optional
        Whether they are known not to stop. By default, what the tracks say.
    unordered : bool
        Order each track's hits first.
    pairs : bool
        Give the photon of each event of two tracks: its energy in MeV and its direction.
    paraxial : bool
        Take z as the path and x and y as the views, as the paper does.
    bunching : bool
        In a bulk, average hits that are too close to show scattering between them. Without it, and
        under "paper" and "gaussian", every hit is fitted.
    beam : bool
        Give one row in place of the tracks': the momentum that all of them share.
    curves : bool
        Give each track's likelihood curve too, which `spectrum` takes.
    derivatives : bool
        Give the derivatives of ln p in the hit errors, the scattering and the energy loss too.
    prior : callable, optional
        A JAX function from momentum to the log of its prior density. By default, flat.
    precision : {"float64", "float32"}
        float32 is for GPUs that are slow in float64. Neither needs a JAX setting.
    device : str, optional
        "cpu", "gpu" or "gpu:1". By default, all local devices that JAX prefers.
    columns, units : optional
        As for `read`, when `tracks` is a table or an array.

    Returns
    -------
    Fit
        A row for each track, or with `pairs` for each event, in input order. A track that cannot be
        fitted has NaN, and a `status` that says why. docs/results.md lists the columns.

    Warns
    -----
    InputWarning
        If the sample as a whole disagrees with the detector.

    Examples
    --------
    The default model is the one for real tracks. "gaussian" compiles sooner:

    >>> import jaxtrack as jt
    >>> tracks = jt.simulate("silicon", 100, tracks=200, seed=1, model="gaussian")
    >>> fit = jt.fit(tracks, "silicon", model="gaussian")
    >>> covered = (fit.p_low < 100) & (100 < fit.p_high)
    >>> print(f"{covered.mean():.1f}")
    0.7
    """
    if is_traced(tracks, detector, sigma):
        raise InputError(
            "jt.fit runs on the host, and not under jax.jit, vmap or grad:"
            " use jt.estimate_momentum there, with jax.vmap for many tracks."
        )
    given = as_tracks(tracks, columns=columns, units=units)
    settings = settings_for(
        lambda: given,
        detector,
        particle=particle,
        model=model,
        sigma=sigma,
        radiation=radiation,
        direction=direction,
        stopping=stopping,
        leaving=leaving,
        unordered=unordered,
        pairs=pairs,
        paraxial=paraxial,
        bunching=bunching,
        beam=beam,
        curves=curves,
        derivatives=derivatives,
        prior=prior,
        precision=precision,
        device=device,
    )
    given = with_plane_z(given, settings.detector)
    result = fit_columns(given, settings, singly=may_go_singly(given, settings))
    summary = Summary.of(result, given, settings)
    for message in summary.warnings(settings):
        warnings.warn(message, InputWarning, stacklevel=2)
    if pairs:
        return Fit(pair_columns(result, settings), settings.detector, settings.record())
    if beam:
        from jaxtrack.fitting.beam import beam_row

        return Fit(beam_row([result], settings, summary), settings.detector, settings.record())
    return Fit(result, settings.detector, settings.record(), tracks_per_entry(given))


def settings_for(
    sample: Any, detector: Any, *, sigma: Any = None, show: Any = None, **options: Any
) -> Settings:
    """The settings of a fit. `sample()` gives the tracks that measure the hit errors, if asked.

    `show` takes the progress of that.
    """
    if not isinstance(sigma, str):
        return Settings.of(detector, sigma=sigma, **options)
    if sigma != "fit":
        raise InputError(
            f"sigma must be a number in cm, one for each axis, or 'fit', not {sigma!r}."
        )
    from jaxtrack.calibration.calibrate import with_measured_errors

    settings = Settings.of(detector, **options)
    return with_measured_errors(sample(), settings, show or (lambda *_: None))


def may_go_singly(given: Tracks, settings: Settings) -> bool:
    """Whether these are as few as an event loop gives, and no calibration has compiled a block."""
    on_cpu = find_devices(settings.device)[0].platform == "cpu"
    return on_cpu and len(given) <= FEW_TRACKS and settings.hit_errors != "measured"


def fit_columns(given: Tracks, settings: Settings, *, singly: bool = False) -> Columns:
    """The result's columns. A track's row does not depend on the other tracks."""
    if settings.pairs:
        event_keys(given.keys)  # refuses tracks without events before they are fitted
    # Pieces bound the memory, and the host prepares one while the device computes another.
    on_cpu = find_devices(settings.device)[0].platform == "cpu"
    size = _PIECE_HITS[on_cpu]
    if on_cpu and len(given) >= _TRACKS_FOR_A_CORE * cores():
        size = min(size, len(given.points) // cores() + 1)
    pieces = [given] if singly else given.pieces(size)
    parts = list(in_threads(partial(_fit_piece, settings=settings, singly=singly), pieces, cores()))
    if len(parts) == 1:
        return parts[0]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _fit_piece(piece: Tracks, settings: Settings, singly: bool) -> Columns:
    if not len(piece):  # it takes its columns from one track without hits
        own: Any = [x if x is None else np.ones(1, x.dtype) for x in (piece.p_true, piece.stops)]
        one = replace(piece, offsets=np.zeros(2, np.int64), keys={}, p_true=own[0], stops=own[1])
        columns = _fit_piece(replace(one, leaves=None), settings, singly).items()
        return with_keys(piece.keys, {name: x[:0] for name, x in columns if name != "track_id"})
    return rows_of(piece, Runner(cleaned(numbered(piece), settings), settings, singly=singly))


def rows_of(given: Tracks, run: Runner) -> Columns:
    """The rows of the tracks that `run` holds, as the user has `given` them."""
    settings, used = run.settings, run.tracks

    def wanted(found: Estimate) -> Any:
        return found.result, found.beam_curve, found.at_trials if settings.curves else None

    def columns(detector: Detector | None, trials: Any = None) -> tuple[Columns, Any]:
        result, curves, at_trials = run.run(wanted, detector, trials)
        rows = assemble(given, used, result, settings)
        if curves is not None:
            rows |= dict(zip(CURVE_COLUMNS, np.where(result.fitted, curves, np.nan), strict=True))
        return rows, (result, at_trials)

    rows, found = columns(None, np.full((TRIALS, len(used)), np.nan) if settings.curves else None)
    if settings.pairs:
        rows["matter_before"] = matter_before(used, rows["direction_z"], settings.detector)
    if settings.shifted_errors is not None:
        rows = _with_error_uncertainty(rows, columns(settings.shifted_errors)[0], settings)
    more: Columns = {}
    if settings.derivatives:
        slopes = np.where(found[0].fitted, run.derivatives(), np.nan).astype(float)
        more |= {f"dlnp_d{cause}": x for cause, x in zip(CAUSES, slopes, strict=True)}
    if settings.curves:
        more |= curve_columns(rows, *found)
    keys = {name: rows.pop(name) for name in key_names(rows)} if more else {}
    return with_keys(keys, rows | more)


def _with_error_uncertainty(columns: Columns, shifted: Columns, settings: Settings) -> Columns:
    """Widen every interval by the uncertainty of measured hit errors, from the fit with others."""
    if settings.beam:
        return columns | {SHIFTED + name: shifted[name] for name in CURVE_COLUMNS}
    for name in columns.keys() - key_names(columns):
        if f"{name}_low" in columns:
            columns = columns | _widened(name, columns, shifted)
    return columns


def _widened(momentum: str, columns: Columns, shifted: Columns) -> Columns:
    """Add to each end of the interval, in quadrature, how far other hit errors move that end."""
    p, ends = columns[momentum], {}
    with np.errstate(all="ignore"):
        for name, side in ((f"{momentum}_low", -1), (f"{momentum}_high", 1)):
            moved = np.nan_to_num(np.log(shifted[name] / columns[name]), posinf=np.inf)
            wider = p * np.exp(side * np.hypot(np.log(columns[name] / p), moved))
            ends[name] = np.where(np.isfinite(p), wider, columns[name] * np.exp(side * abs(moved)))
    return ends
