"""Make the Geant4 samples of the accuracy benchmark.

DIR gets NAME.parquet (track_id, x, y, z) and NAME.truth.csv (track_id, p, stops) for each
sample, and DIR/true/ the runs of Geant4 that they are made from, which a later run reuses.
The "ideal" samples need scripts/requirements.txt. The "reconstructed" ones have all of Geant4's
physics, and need its data sets: see scripts/geant4_steps.py.
With --bundled, DIR is the checkout, and the small files in jaxtrack/data and tests/data are
made instead.
"""

import argparse
import subprocess
import sys
import tempfile
import zlib
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxtrack.detector.geometry import Detector
from jaxtrack.detector.presets import PRESETS, get_detector
from scripts.distortions import DISTORTIONS, Distortion
from scripts.geant4_steps import read_events, write_steps
from scripts.geant4_tracks import MEDIA
from scripts.readout import Readout, centroids, read_out, voxels
from scripts.smear import smear, write_hits

CHECKOUT = Path(__file__).parent.parent
MATERIALS = {"G4_lXe": "liquid_xenon", "G4_Si": "silicon", "G4_W": "tungsten"}


@dataclass(frozen=True)
class Beam:
    """A run of Geant4: momenta from `p_min` to `p_max` MeV/c, followed for `length` cm.

    They are uniform in an ideal sample, and uniform in their logarithm in a reconstructed one.
    """

    medium: str
    particle: str
    tracks: int
    p_min: float
    p_max: float
    length: float
    scattering: str = "standard"


@dataclass(frozen=True)
class Sample:
    """Hits made from a beam; see `smear` for `sigma`, `length` and `reco`.

    With a `readout` the sample is a reconstructed one. Only the other methods then use `sigma`.
    """

    beam: Beam
    sigma: float
    length: float | None = None
    reco: bool = False
    stops: bool = False
    readout: Readout | None = None
    distortion: Distortion | None = None

    @property
    def unordered(self) -> bool:
        return self.readout is voxels

    @property
    def planes(self) -> bool:
        return bool(MEDIA[self.beam.medium].layers)

    @property
    def detector(self) -> Detector:
        """The preset, or else what Geant4 was given."""
        if self.beam.medium in PRESETS:
            return get_detector(self.beam.medium)
        medium, length = MEDIA[self.beam.medium], self.beam.length
        if not medium.layers:
            fill = MATERIALS[medium.fill]
            return Detector.bulk(fill, sigma=self.sigma, pitch=medium.pitch, length=length)
        names, thickness = zip(*medium.layers, strict=True)
        planes, depth = round(length / medium.pitch), np.cumsum([0, *thickness[:-1]])
        return Detector.stack(
            z=np.add.outer(medium.pitch * np.arange(planes), depth).ravel(),
            thickness=np.tile(thickness, planes),
            material=[MATERIALS[name] for name in names] * planes,
            active=[n == 0 for n in range(len(names))] * planes,
            sigma=self.sigma,
        )

    @property
    def options(self) -> dict[str, Any]:
        """What `jaxtrack.fit` is told. These electrons do not radiate."""
        return {
            "particle": self.beam.particle,
            "sigma": "fit" if self.reco or self.readout else self.sigma,
            "radiation": self.beam.particle != "electron",
            "unordered": self.unordered,
        }


CONTAINED = Beam("lar", "muon", 3000, 200, 1200, 1000)
LEAVING = Beam("lar", "muon", 3100, 900, 4500, 400)
SILICON = Beam("silicon", "electron", 12000, 30, 500, 56)
GAS = Beam("gas", "electron", 8000, 3, 30, 30, scattering="single")
MUONS = Beam("lar", "muon", 2000, 1000, 4500, 400)
CENTROIDS = Sample(MUONS, 0.1, readout=centroids)

RECONSTRUCTED = {
    "lar_centroids": CENTROIDS,
    **{f"lar_{name}": replace(CENTROIDS, distortion=one) for name, one in DISTORTIONS.items()},
    "lar_voxels": replace(CENTROIDS, readout=voxels),
    "lar_stopping": replace(CENTROIDS, beam=Beam("lar", "muon", 1500, 250, 1000, 1000), stops=True),
    "lar_pions": replace(CENTROIDS, beam=Beam("lar", "pion", 3000, 400, 2000, 300)),
}

IDEAL = {
    "silicon": Sample(SILICON, 0.007),
    "gas": Sample(GAS, 0.1),
    "lar_contained": Sample(CONTAINED, 0.1, stops=True),
    "lar_1m": Sample(CONTAINED, 0.1, length=100),
    "lar_4m": Sample(LEAVING, 0.1, length=399),
    "lar_4m_reco": Sample(LEAVING, 0.1, length=399, reco=True),
    "lar_protons": Sample(Beam("lar", "proton", 3000, 700, 1500, 1000), 0.1, stops=True),
    "lar_10m": Sample(Beam("lar", "muon", 1000, 6000, 6000, 1000), 0.1),
    # Geant4's usual model of an electron's scattering
    "gas_urban": Sample(replace(GAS, scattering="standard"), 0.1),
    # Other hit errors
    "silicon_fine": Sample(SILICON, 0.002),
    "gas_fine": Sample(GAS, 0.03),
    "lar_contained_coarse": Sample(CONTAINED, 0.2, stops=True),
    "lar_4m_fine": Sample(LEAVING, 0.03, length=399),
    "lar_4m_coarse": Sample(LEAVING, 0.2, length=399),
    # Other lengths
    "lar_4m_first_50cm": Sample(LEAVING, 0.1, length=50),
    "lar_4m_first_1m": Sample(LEAVING, 0.1, length=100),
    "lar_4m_first_2m": Sample(LEAVING, 0.1, length=200),
    # Detectors that are no preset
    "xenon": Sample(Beam("lxe", "pion", 2000, 500, 2000, 101), 0.05, length=100),
    "tungsten": Sample(Beam("tungsten", "muon", 5000, 200, 2000, 60), 0.007),
}

SAMPLES = RECONSTRUCTED | IDEAL
GROUPS = {"reconstructed": list(RECONSTRUCTED), "ideal": list(IDEAL)}

BUNDLED = {
    "jaxtrack/data/example": Sample(Beam("lar", "muon", 12, 250, 1200, 200), 0.1),
    "tests/data/lar_contained": Sample(Beam("lar", "muon", 240, 200, 800, 1000), 0.1, stops=True),
    "tests/data/lar_protons": Sample(Beam("lar", "proton", 240, 700, 1500, 1000), 0.1, stops=True),
    "tests/data/lar_2m": Sample(Beam("lar", "muon", 300, 700, 3000, 201), 0.1, length=200),
    "tests/data/silicon": Sample(Beam("silicon", "electron", 1000, 30, 500, 56), 0.007),
    "tests/data/lar_centroids": Sample(replace(MUONS, tracks=400), 0.1, readout=centroids),
    "tests/data/lar_voxels": Sample(Beam("lar", "muon", 250, 500, 1500, 100), 0.1, readout=voxels),
}


def seed_of(*parts: object) -> int:
    """Independent random numbers for each beam and sample, whichever others are made."""
    return zlib.crc32(repr(parts).encode()) >> 1


def trajectories(beam: Beam, folder: Path, *, seed: int, scale: float) -> pd.DataFrame:
    """Run Geant4, unless `folder` holds this very run."""
    tracks = max(1, round(beam.tracks * scale))
    words = [beam.medium, beam.particle, *map(str, (tracks, beam.p_min, beam.p_max, beam.length))]
    special = [] if beam.scattering == "standard" else [beam.scattering]
    path = folder.resolve() / f"{'_'.join(words + special)}_seed{seed}.parquet"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        command = ["-m", "scripts.geant4_tracks", str(path), *words, str(seed_of(seed, *words))]
        run = subprocess.run(
            [sys.executable, *command, *special], cwd=CHECKOUT, capture_output=True
        )
        if run.returncode:
            cause = run.stderr.decode(errors="replace")[-1000:]
            sys.exit(f"{cause}\nGeant4 failed. It is installed by scripts/requirements.txt.")
    return pd.read_parquet(path)


@cache
def reconstruct(
    beam: Beam, readout: Readout, folder: Path, seed: int, scale: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Run Geant4 with all its physics, unless `folder` holds this very run, and read it out."""
    tracks = max(1, round(beam.tracks * scale))
    # No seed depends on the number of tracks, so a smaller sample is the start of a larger one.
    limits = beam.p_min, beam.p_max, beam.length
    name, own_seed = "_".join(map(str, (tracks, *limits))), seed_of(seed, beam.particle, *limits)
    path = folder / f"{beam.particle}_{name}_seed{seed}.steps"
    if not path.exists():
        write_steps(path, beam.particle, tracks, *limits, own_seed)
    return read_out(read_events(path), readout, own_seed)


def measure(
    name: str, sample: Sample, folder: Path, *, seed: int, scale: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The hits and the truth. Geant4's runs are kept in `folder`."""
    if sample.readout:
        hits, truth = reconstruct(sample.beam, sample.readout, folder, seed, scale)
        return sample.distortion(hits, seed) if sample.distortion else hits, truth
    true = trajectories(sample.beam, folder, seed=seed, scale=scale)
    seed = seed_of(seed, name)
    return smear(
        true, sample.sigma, planes=sample.planes, length=sample.length, reco=sample.reco, seed=seed
    )


def make_samples(folder: Path, names: list[str], *, seed: int, scale: float) -> None:
    for name in names:
        hits, truth = measure(name, SAMPLES[name], folder / "true", seed=seed, scale=scale)
        write_hits(hits, folder / f"{name}.parquet")
        truth.to_csv(folder / f"{name}.truth.csv", index=False)
        print(f"{name}: {len(truth)} tracks, {len(hits)} hits", flush=True)


def make_bundled(checkout: Path, names: list[str], *, seed: int) -> None:
    """Each is one file, with the true momentum in a column `p_true`."""
    with tempfile.TemporaryDirectory() as folder:
        for name, sample in BUNDLED.items():
            if names and Path(name).name not in names:
                continue
            hits, truth = measure(name, sample, Path(folder), seed=seed, scale=1)
            hits = hits.assign(p_true=hits["track_id"].map(truth.set_index("track_id")["p"]))
            (checkout / name).parent.mkdir(parents=True, exist_ok=True)
            write_hits(hits, checkout / f"{name}.parquet")


def names_in(known: list[str]) -> Any:
    """An argparse type: some of the known names or `GROUPS` of them, separated by commas."""

    def names(text: str) -> list[str]:
        chosen = [name for word in text.split(",") for name in GROUPS.get(word, [word])]
        for name in chosen:
            if name not in known:
                raise argparse.ArgumentTypeError(f"{name!r} is none of {', '.join(known)}")
        return chosen

    return names


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="DIR", type=Path)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--scale", type=float, default=1, help="a factor on the number of tracks")
    parser.add_argument(
        "--only",
        type=names_in(list(SAMPLES)),
        metavar="NAME,NAME",
        help="samples, or the groups reconstructed and ideal",
    )
    parser.add_argument("--bundled", action="store_true", help="remake the project's own data")
    args = parser.parse_args()
    if args.bundled:
        make_bundled(args.folder, args.only or [], seed=args.seed)
    else:
        make_samples(args.folder, args.only or list(SAMPLES), seed=args.seed, scale=args.scale)


if __name__ == "__main__":
    main()
