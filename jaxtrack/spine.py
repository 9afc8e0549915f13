"""The fit as a post-processor of SPINE. Importing this module makes it known there.

python -m jaxtrack.spine -c config.yaml    # SPINE's own command, with all its arguments
"""

import os
import sys
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxtrack.detector.presets import PRESETS, get_detector
from jaxtrack.errors import InputError, InputWarning, import_extra
from jaxtrack.fitting.fit import fit_columns, may_go_singly
from jaxtrack.physics.particles import get_particle
from jaxtrack.runtime.cache import keep_compiled_code
from jaxtrack.runtime.settings import Settings
from jaxtrack.tracks.container import Tracks, offsets_of

_constants, _base, _factories = (
    import_extra(f"spine.{name}", "spine", "jaxtrack.spine")
    for name in ("constants", "post.base", "post.factories")
)

_PARTICLES = {
    _constants.MUON_PID: "muon",
    _constants.PION_PID: "pion",
    _constants.PROT_PID: "proton",
    _constants.KAON_PID: "kaon",
}
_TPCS_IN_A_MODULE = 100  # at most, so that the TPC numbered 1 in module 2 is called 201
_ENOUGH_TO_JUDGE = 50  # tracks


class JaxtrackProcessor(_base.PostBase):  # type: ignore[name-defined]
    """It sets each track's `mcs_ke`: its kinetic energy in MeV, or NaN unless the status is ok.

    Parameters
    ----------
    detector : str
        A detector file, relative to the configuration, or a preset's name.
    fill_per_pid : bool
        Also fit each track as each of `include_pids`, for `mcs_ke_per_pid`.
    uncontained_leave : bool
        Take it as known that a particle does not stop, if it is not `is_contained`.
    device : str, optional
        As for `jaxtrack.fit`. The default leaves a GPU to SPINE's networks.
    include_pids, only_uncontained, obj_type, run_mode, truth_point_mode, pid_mode : optional
        As for SPINE's own `mcs_ke`.
    """

    name = "jaxtrack"
    provide_parent_path = True

    def __init__(
        self,
        detector: str,
        *,
        include_pids: Sequence[int] = tuple(_PARTICLES),
        fill_per_pid: bool = False,
        only_uncontained: bool = False,
        uncontained_leave: bool = False,
        device: str | None = "cpu",
        obj_type: str | Sequence[str] = "particle",
        run_mode: str = "both",
        truth_point_mode: str = "points",
        pid_mode: str = "pid",
        parent_path: str | None = None,
    ) -> None:
        depositions = truth_point_mode.replace("points", "depositions")
        super().__init__(obj_type, run_mode, truth_point_mode, depositions, pid_mode, parent_path)
        if unknown := set(include_pids) - set(_PARTICLES):
            raise InputError(f"include_pids has {sorted(unknown)}: tracks have {list(_PARTICLES)}.")
        if parent_path and isinstance(detector, str) and detector.lower() not in PRESETS:
            detector = os.path.join(parent_path, os.path.expanduser(detector))
        found = get_detector(detector)
        if not found.is_bulk:
            raise InputError(f"{found.name} is a stack: SPINE's tracks need a bulk detector.")
        # JAX would otherwise claim most of a GPU as it starts, even if it then uses the CPU.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
        self.settings = {
            pid: Settings.of(found, particle=_PARTICLES[pid], unordered=True, device=device)
            for pid in include_pids
        }
        self.fill_per_pid, self.only_uncontained = fill_per_pid, only_uncontained
        self.uncontained_leave = uncontained_leave
        self._statuses: Counter[str] = Counter()
        self._warned = False

    def process(self, data: Mapping[str, Any]) -> None:
        """Fit one event: all tracks that are taken for one kind of particle go in one call."""
        tracks = [x for key in self.fragment_keys + self.particle_keys for x in data[key]]
        taken_for: dict[int, list[Any]] = defaultdict(list)
        for track in filter(self._is_wanted, tracks):
            self.check_units(track)
            for pid in self.settings if self.fill_per_pid else [self.get_pid(track)]:
                taken_for[pid].append(track)
        for pid, own in taken_for.items():
            energies, statuses = _kinetic_energies(self._clouds(own), self.settings[pid])
            for track, energy, status in zip(own, energies.tolist(), statuses, strict=True):
                if pid == self.get_pid(track):
                    track.mcs_ke = energy
                    self._statuses[status] += 1
                if self.fill_per_pid:
                    track.mcs_ke_per_pid[pid] = energy
        self._warn_if_most_are_poor()

    def _warn_if_most_are_poor(self) -> None:
        """SPINE has no field for a status, so nothing else would say why energies are missing."""
        poor, ok = self._statuses["poor_fit"], self._statuses["ok"]
        if not self._warned and poor + ok >= _ENOUGH_TO_JUDGE and poor > ok:
            self._warned = True
            message = (
                f"{poor} of the first {self._statuses.total()} tracks fit poorly, and have no"
                " mcs_ke: measure the hit errors with jaxtrack calibrate --unordered."
            )
            warnings.warn(message, InputWarning, stacklevel=2)

    def _is_wanted(self, track: Any) -> bool:
        if track.shape != _constants.TRACK_SHP or self.get_pid(track) not in self.settings:
            return False
        return not (self.only_uncontained and track.is_contained)

    def _clouds(self, tracks: list[Any]) -> Tracks:
        points, energy, module = zip(*map(self._cloud, tracks), strict=True)
        columns = {"energy": np.concatenate(energy), "module": np.concatenate(module)}
        leaves = np.array([self.uncontained_leave and not x.is_contained for x in tracks])
        offsets = offsets_of([len(x) for x in points])
        return Tracks(np.concatenate(points), offsets, hit_columns=columns, leaves=leaves)

    def _cloud(self, track: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its first row is the point nearest the start. With no start, it has no points."""
        points = np.asarray(self.get_points(track), float).reshape(-1, 3)
        energy, sources = self.get_depositions(track), self.get_sources(track)
        energy = np.asarray(energy, float) if len(energy) == len(points) else np.ones(len(points))
        module = np.zeros(len(points), int)
        if len(points) and len(sources) == len(points):
            module = np.asarray(sources, int) @ [_TPCS_IN_A_MODULE, 1]
        distance = np.linalg.norm(points - track.start_point, axis=1)
        rows = np.flatnonzero(np.isfinite(distance))
        if len(rows):
            rows = np.roll(rows, -distance[rows].argmin())
        return points[rows], energy[rows], module[rows]


def _kinetic_energies(clouds: Tracks, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    fits = fit_columns(clouds, settings, singly=may_go_singly(clouds, settings))
    mass = get_particle(settings.particles[0]).mass
    status = fits["status"]
    return np.where(status == "ok", np.hypot(fits["p"], mass) - mass, np.nan), status


_factories.POST_DICT[JaxtrackProcessor.name] = JaxtrackProcessor

if __name__ == "__main__":
    keep_compiled_code()
    sys.exit(import_extra("spine.bin.cli", "spine", "jaxtrack.spine").cli())
