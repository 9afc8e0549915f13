"""The columns of a result, from what the kernels found under each hypothesis."""

from functools import cached_property

import numpy as np

from jaxtrack.fitting.result import Columns
from jaxtrack.fitting.screening import axis_order
from jaxtrack.fitting.settings import Settings
from jaxtrack.fitting.stages import Measured
from jaxtrack.inference.status import WORDS, Status
from jaxtrack.tracks.container import Tracks, offsets_of

INTERVAL = ("p", "p_low", "p_high")
_NOT_STOPPING = 12.5  # log-likelihood ratio against stopping: five standard deviations


def assemble(given: Tracks, used: np.ndarray, measured: Measured, settings: Settings) -> Columns:
    """`given` are the user's tracks, and `used` their numbers of hits after cleaning."""
    stops = settings.stops(given)
    table = _Table(measured, settings, stops)
    n_stray = np.zeros_like(used)
    if measured.stray.any():
        n_stray = np.diff(np.searchsorted(np.flatnonzero(measured.stray), offsets_of(used)))
    n_hits = used - n_stray
    momenta = {name: table.best(name) for name in INTERVAL}
    status = measured.status.copy()
    extra: Columns = {}
    if stops is not None:
        by_range = {name: np.where(stops, table.best(f"range_{name}"), np.nan) for name in INTERVAL}
        extra |= {name.replace("p", "p_scattering", 1): momenta[name] for name in INTERVAL}
        extra["p_range"] = by_range["p"]
        momenta = {k: np.where(table.stopped, by_range[k], momenta[k]) for k in INTERVAL}
    fitted = status == Status.ok
    if stops is not None:
        status[fitted & stops & ~table.stopped] = Status.does_not_stop
    status[(status == Status.ok) & (momenta["p"] == np.inf)] = Status.straight
    status[fitted & ~((momenta["p"] > 0) & np.isfinite(momenta["p_low"]))] = Status.failed
    fitted &= status != Status.failed

    length, backward = table.best("length"), table.backward
    ends, variances = table.best("end_directions", (2, 3)), table.best("end_variances", (2,))
    direction, variance = ends[0], variances[0]
    if backward.any():
        direction = np.where(backward, -ends[-1], direction)
        variance = np.where(backward, variances[-1], variance)
    axes = zip("xyz", axis_order(given), strict=True)
    numbers = {f"direction_{name}": direction[axis] for name, axis in axes}
    numbers["sigma_angle"] = np.sqrt(variance)
    if settings.model == "moliere":
        place = table.best("kink_at")
        numbers["kink_at"] = np.where(backward, length - place, place)
        numbers["kink_angle"] = table.best("kink_angle")

    def if_fitted(columns: Columns) -> Columns:
        if fitted.all():
            return columns
        return {name: np.where(fitted, values, np.nan) for name, values in columns.items()}

    columns = {name: values.copy() for name, values in given.keys.items()}
    columns |= if_fitted(momenta) | {"status": WORDS.take(status), "n_hits": n_hits}
    columns |= if_fitted({"length": length, "chi2": table.best("chi2")})
    columns["ndf"] = (n_hits - 2) * given.views * fitted
    columns |= if_fitted(numbers)
    columns |= {"n_dropped": given.n_hits - used, "n_stray": n_stray}
    if settings.direction == "auto":
        columns["reversed"] = backward & fitted
        columns |= if_fitted({"direction_llr": table.margin([way for _, way in settings.choices])})
    if len(settings.particles) > 1:
        names = np.array([name for name, _ in settings.choices])
        columns["particle"] = np.where(fitted, names[table.choice], "")
        ratios = {f"llr_{name}": table.height(names == name) for name in settings.particles}
        columns |= if_fitted({name: h - table.height() for name, h in ratios.items()})
    columns |= if_fitted(extra)
    return columns if given.p_true is None else columns | {"p_true": given.p_true.copy()}


def best_hypothesis(measured: Measured, settings: Settings, stops: np.ndarray | None) -> np.ndarray:
    return _Table(measured, settings, stops).choice


class _Table:
    """The kernels' columns, and the likeliest hypothesis of each track."""

    def __init__(self, measured: Measured, settings: Settings, stops: np.ndarray | None) -> None:
        self.columns, self.tracks = measured.columns, len(measured.status)
        self.hypotheses = len(settings.choices)
        self.stopped = np.zeros(self.tracks, bool)
        if stops is not None:
            at_rest = self.column("log_likelihood_if_stopping", (self.hypotheses,))
            self.stopped = stops & (at_rest.max(0) > self.heights.max(0) - _NOT_STOPPING)
            self.heights = np.where(self.stopped, at_rest, self.heights)
        self.choice = self.heights.argmax(0) if self.hypotheses > 1 else np.zeros(self.tracks, int)
        self.backward = np.array([way for _, way in settings.choices]).take(self.choice)

    @cached_property
    def heights(self) -> np.ndarray:
        return np.nan_to_num(self.column("log_likelihood", (self.hypotheses,)), nan=-1e300)

    def column(self, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        """All NaN if no track could be fitted."""
        if name in self.columns:
            return self.columns[name]
        return np.full((*shape, self.tracks), np.nan)

    def best(self, name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
        values = self.column(name, (self.hypotheses, *shape))
        return values[0] if self.hypotheses == 1 else np.choose(self.choice, values)

    def height(self, among: np.ndarray | slice = slice(None)) -> np.ndarray:
        return self.heights[among].max(0)

    def margin(self, backward: list[bool]) -> np.ndarray:
        """The log-likelihood of running as stored, less that of running backward."""
        return self.height(~np.array(backward)) - self.height(np.array(backward))
