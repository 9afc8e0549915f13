"""The estimator: one pure JAX function from a padded block of tracks to their results.

Each stage is a function of (options, setup, arrays whose last axis is the track), and no track
affects another. So a `Runner` is free to regroup the tracks between stages, which is all that
`jaxtrack.fit` adds. The `InPlace` runner does not, and works under `jit`, `vmap` and `grad`.
"""

from typing import NamedTuple

from jaxtrack.inference.conclusion import Result, conclude
from jaxtrack.inference.pilot import Pilot, fit_pilot
from jaxtrack.inference.posterior import ScatteringFit
from jaxtrack.inference.preparation import Block, Prepared, prepare
from jaxtrack.inference.runner import Runner
from jaxtrack.inference.tails import fit_with_tails, sample_likelihood


class Estimate(NamedTuple):
    """The result, and what the stages found on the way to it."""

    result: Result
    prepared: Prepared
    pilot: Pilot
    scattering: ScatteringFit


def estimate(run: Runner, block: Block) -> Estimate:
    """Fit a block of tracks."""
    prepared, pilot = gaussian_stages(run, block)
    scattering = pilot.gaussian
    if scattering is None:
        # 3. The likelihood with tails, on cells, at as few momenta as will map its peak.
        samples = run.repeat(sample_likelihood, pilot.samples, pilot.cells)
        # 4. Its maximum and interval, the straggling of the energy loss, and the goodness of fit.
        scattering = run.once(fit_with_tails, pilot.cells, samples)
    # 5. The likeliest hypothesis, the momentum by range where a track stops, and the status.
    facts = pilot.status, pilot.trajectory, scattering, pilot.by_range, block.stops
    return Estimate(
        run.once(conclude, *facts, pilot.selection.cut_short), prepared, pilot, scattering
    )


def gaussian_stages(run: Runner, block: Block) -> tuple[Prepared, Pilot]:
    """The stages that all models share."""
    # 1. Each hit's layer and error, and the means of hits that are close together.
    prepared = run.once(prepare, block.hits)
    # 2. Unroll, and fit with Gaussian scattering. Allow for the outliers, breaks and bad stretches
    #    that show, and repeat.
    return prepared, run.repeat(fit_pilot, prepared.selection, prepared.hits, prepared.status)
