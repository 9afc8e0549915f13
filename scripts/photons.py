"""Set the forecast of `jaxtrack resolution` for photons beside simulating and fitting them.

python -m scripts.photons [DETECTOR ...] [--photons 4000]
"""

import argparse
import warnings

import numpy as np

import jaxtrack as jt

ENERGIES = (30, 100, 300, 1000)


def measured(detector, energy, photons, *, heading=(0, 0, 1), least_hits=3, seed=7):
    """Over the photons whose tracks both have `least_hits`, and for which the fit has an energy."""
    heading = heading / np.linalg.norm(heading, axis=-1, keepdims=True)
    options = {"tracks": photons, "direction": heading, "seed": seed}
    tracks = jt.simulate(detector, energy, particle="photon", **options)
    with warnings.catch_warnings(action="ignore", category=jt.InputWarning):
        pairs = jt.fit(tracks, detector, pairs=True)
    useful = (tracks.n_hits.reshape(-1, 2).min(1) >= least_hits) & ~np.isnan(pairs.energy)
    direction = np.c_[pairs.direction_x, pairs.direction_y, pairs.direction_z]
    chords = np.linalg.norm(direction - heading, axis=1)[useful]
    ratio = np.minimum(pairs.energy / energy, 1e9)[useful]
    low, median, high = np.quantile(ratio, [0.158655, 0.5, 0.841345])
    return {
        "resolution": (high - low) / 2 / median if high < 1e9 else np.inf,
        "radius": np.quantile(2 * np.arcsin(chords / 2), 0.68),
        "useful": useful.mean(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("detectors", nargs="*", default=["silicon", "strips", "gas"])
    parser.add_argument("--photons", type=int, default=4000, help="at each energy")
    options = parser.parse_args()
    jt.enable_cache()
    print("Forecast, and measured: energy in %, radius in mrad")
    for name in options.detectors:
        table = jt.theory.resolution_table(name, ENERGIES, particle="photon")
        for row, energy in enumerate(ENERGIES):
            found = measured(name, energy, options.photons)
            print(
                f"{name:8} {energy:5} MeV"
                f" {100 * table['sigma_energy_over_energy'][row]:6.1f}"
                f" {100 * found['resolution']:6.1f}"
                f" {1e3 * table['containment_68'][row]:7.2f} {1e3 * found['radius']:7.2f}",
                flush=True,
            )


if __name__ == "__main__":
    main()
