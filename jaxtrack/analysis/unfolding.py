"""How many tracks truly lie in each cell of ln p, given each track's likelihood in all cells.

The log of the spectrum, and its slope, are taken to be random walks from cell to cell. The sizes of
their steps are those with the most evidence, so the sample says how smooth it is. Spectra are drawn
from their posterior by Hamiltonian Monte Carlo, and under each, every track draws its own cell.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import softmax

_ROUGHNESS, _BENDING, _ANY_SLOPE = np.geomspace(0.1, 30, 8), np.geomspace(1, 300, 6), 10.0
_DRAWS, _WARMING, _LEAPS = 400, 100, 10
_ACCEPTED = 0.75  # the share of moves that the step is tuned to


class Sample(NamedTuple):
    """`likelihood` is (kinds, cells), for `number` tracks of each kind. Cells have these widths."""

    likelihood: np.ndarray
    number: np.ndarray
    widths: np.ndarray

    def membership(self, density: np.ndarray) -> np.ndarray:
        """Each kind's chance to lie in each cell, for this log of a density."""
        joint = self.likelihood * softmax(density + np.log(self.widths))
        return np.asarray(joint / joint.sum(1, keepdims=True))


class Posterior(NamedTuple):
    """Of the log of the density in each cell. `stiffness` is its prior's inverse covariance."""

    sample: Sample
    stiffness: np.ndarray

    @classmethod
    def of(cls, sample: Sample, roughness: float, bending: float) -> "Posterior":
        """The density walks by `roughness` in a unit of ln p, and its slope by `bending`."""
        place = np.cumsum(sample.widths) - sample.widths / 2
        least, most = np.minimum.outer(place, place), np.maximum.outer(place, place)
        covariance = roughness**2 * least + bending**2 * least**2 * (3 * most - least) / 6
        covariance += (_ANY_SLOPE**2) * least * most
        # Only differences matter, so the mean is fixed near 0.
        centred = np.eye(len(place)) - 1 / len(place)
        return cls(sample, np.linalg.inv(centred @ covariance @ centred + 1))

    def height(self, density: np.ndarray) -> tuple[float, np.ndarray]:
        """With its gradient."""
        likelihood, number, widths = self.sample
        shares, pull = softmax(density + np.log(widths)), self.stiffness @ density
        each = np.einsum("kc,c->k", likelihood, shares)
        slope = shares * (np.einsum("k,kc->c", number / each, likelihood) - number.sum())
        return float(number @ np.log(each) - density @ pull / 2), slope - pull

    def curvature(self, density: np.ndarray) -> np.ndarray:
        """From the tracks' own scores, so that it is positive everywhere."""
        shares = softmax(density + np.log(self.sample.widths))
        scores = self.sample.membership(density) - shares
        return np.asarray((scores.T * self.sample.number) @ scores + self.stiffness)

    def peak(self, density: np.ndarray) -> np.ndarray:
        """By damped Newton steps from this start."""
        height, slope = self.height(density)
        for _ in range(100):
            move = np.linalg.solve(self.curvature(density), slope)
            move /= max(np.abs(move).max() / 3, 1)
            while (found := self.height(density + move))[0] < height and move @ slope > 1e-6:
                move /= 2
            density, gain, (height, slope) = density + move, found[0] - height, found
            if gain < 1e-4:
                break
        return density


def most_evident(sample: Sample) -> tuple[Posterior, np.ndarray]:
    """The posterior whose roughness has the most evidence by Laplace's method, and its peak."""
    density, tried = np.zeros(len(sample.widths)), []
    for bending, roughness in product(_BENDING, _ROUGHNESS):
        posterior = Posterior.of(sample, roughness, bending)
        density = posterior.peak(density)
        volumes = (
            np.linalg.slogdet(x)[1] for x in (posterior.stiffness, posterior.curvature(density))
        )
        tried.append((posterior.height(density)[0] + np.subtract(*volumes) / 2, posterior, density))
    return max(tried, key=lambda one: one[0])[1:]


def drawn_counts(
    posterior: Posterior, peak: np.ndarray, bins: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(draws, bins) tracks. `bins` holds the first cell of each; the last runs to the end."""
    root = np.linalg.cholesky(posterior.curvature(peak))
    whiten = solve_triangular(root, np.eye(len(peak)), lower=True)
    here, state, step, counts = peak, posterior.height(peak), 0.15, []
    for draw in range(-_WARMING, _DRAWS):
        velocity, size = rng.normal(size=len(peak)), step * rng.uniform(0.5, 1.5)
        there, (height, slope), energy = here, state, state[0] - velocity @ velocity / 2
        with np.errstate(all="ignore"):  # a leap that overflows is refused
            for _ in range(_LEAPS):
                velocity = velocity + size / 2 * whiten @ slope
                there = there + size * velocity @ whiten
                height, slope = posterior.height(there)
                velocity += size / 2 * whiten @ slope
            chance = np.nan_to_num(np.exp(np.minimum(height - velocity @ velocity / 2 - energy, 0)))
        if rng.random() < chance:
            here, state = there, (height, slope)
        if draw < 0:
            step *= np.exp((chance - _ACCEPTED) / 5)
        else:
            chances = np.add.reduceat(posterior.sample.membership(here), bins, axis=1)
            counts.append(rng.multinomial(posterior.sample.number, chances.clip(0, 1)).sum(0))
    return np.array(counts)
