"""When a fit takes the shortcut of `native`: the paper's model on a CPU, in a uniform detector."""

import numpy as np

from jaxtrack.estimate.assembly import INTERVAL, assemble
from jaxtrack.estimate.result import Columns
from jaxtrack.estimate.screening import FEWEST_HITS, in_kernel_axes, stated_errors
from jaxtrack.estimate.settings import Settings
from jaxtrack.estimate.stages import Measured
from jaxtrack.estimate.status import Status
from jaxtrack.physics.scattering import SCATTERING_CONSTANT
from jaxtrack.tracks.container import Tracks
from jaxtrack.tracks.path import SMALLEST_ERROR

_MOST_HITS = 50_000  # a longer track would take too much memory in every lane


def has_shortcut(given: Tracks, settings: Settings) -> bool:
    detector, recipe = settings.detector, settings.recipe(given.views)
    uniform = detector.is_bulk or (detector.floating and detector.medium is None)
    own_errors = given.sigma is not None and settings.hit_errors == "given"
    special = own_errors or recipe.correlated or settings.prior or settings.unordered
    return recipe.model == "paper" and recipe.platform == "cpu" and uniform and not special


def fit_by_shortcut(given: Tracks, settings: Settings) -> Columns:
    """The result's columns. A track that needs more care is left as `failed`."""
    from jaxtrack.estimate.native import kernel  # Numba is slow to load

    detector, n_hits = settings.detector, given.n_hits
    if detector.medium is not None:
        most, pitch = _MOST_HITS, 0.0
        density = detector.density_scale / detector.medium.radiation_length
    else:
        most, pitch = min(len(detector.z), _MOST_HITS), float(detector.pitch)
        density = detector.thickness[0] / detector.materials[0].radiation_length / pitch
    variances = stated_errors(given, settings)[0] ** 2 + SMALLEST_ERROR**2
    setup = kernel.Setup(
        errors=tuple(np.broadcast_to(variances, 3).tolist()),
        scattering=float(SCATTERING_CONSTANT**2 * density),
        pitch=pitch,
        views=given.views,
        paraxial=bool(settings.paraxial),
        backward=settings.direction == "backward",
    )
    wanted = np.flatnonzero((n_hits >= FEWEST_HITS) & (n_hits <= most))
    found = kernel.fit_tracks(in_kernel_axes(given), wanted, n_hits[wanted] - 1, setup)
    status = np.where(found.done, Status.ok, Status.failed)
    columns = dict(zip(INTERVAL, found.momenta, strict=True)) | {
        "chi2": found.chi2,
        "length": found.length,
        "end_directions": found.direction[None],  # one end stands for both, as only it is read
        "end_variances": found.angle_variance[None],
    }
    columns = {name: values[None] for name, values in columns.items()}
    return assemble(given, n_hits, Measured(status, np.empty(0, bool), columns), settings)
