"""Write true trajectories from Geant4 to Parquet: an outside truth for the estimator.

Tracks start at the origin along +z, with momenta uniform in a range. The table has
track_id, x, y, z (cm) and p (MeV/c) at each point. Secondaries are dropped and there are no
nuclear collisions. Geant4's data sets are not needed: the processes that read them (photons,
electron bremsstrahlung) are removed. Geant4 starts once in a process, so run this as a command.
"""

import argparse
import os
import tempfile
from array import array
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

DATA_SETS = (
    "G4NDL4.7.1 G4EMLOW8.8 PhotonEvaporation6.1.2 RadioactiveDecay6.1.2 G4PARTICLEXS4.2 G4PII1.3 "
    "RealSurface2.2 G4SAIDDATA2.0 G4ABLA3.3 G4INCL1.3 G4ENSDFSTATE3.0 G4CHANNELING2.0"
)
PARTICLES = {"electron": "e-", "muon": "mu-", "pion": "pi+", "kaon": "kaon+", "proton": "proton"}
MM = 10.0  # Geant4's lengths in a cm
TOLERANCE = 1e-5  # mm


@dataclass(frozen=True)
class Medium:
    """A bulk with a point every `pitch` cm of path, or a stack with one every `pitch` cm of z.

    `layers` holds the (material, thickness in cm) that lie behind each point of a stack.
    """

    pitch: float
    fill: str = "G4_Galactic"
    density: float | None = None  # g/cm3
    layers: tuple[tuple[str, float], ...] = ()


MEDIA = {
    "lar": Medium(0.3, "G4_lAr"),
    "lxe": Medium(0.3, "G4_lXe"),
    "gas": Medium(0.1, "G4_Ar", density=8.31e-3),
    "silicon": Medium(1.0, layers=(("G4_Si", 0.05),)),
    "tungsten": Medium(3.0, layers=(("G4_Si", 0.04), ("G4_W", 0.03))),
}


# Below 100 MeV, the standard physics scatters electrons by Urban's model, a fit that is applied to
# each step and is too wide in very thin ones. "single" draws every scatter instead.
SCATTERING = ("standard", "single")


def import_geant4(data_dir: Path) -> Any:
    """Geant4 looks for its data sets on import: show it empty ones."""
    for name in DATA_SETS.split():
        (data_dir / name).mkdir()
    (data_dir / "G4ENSDFSTATE3.0" / "ENSDFSTATE.dat").touch()
    os.environ["GEANT4_DATA_DIR"] = str(data_dir)
    import geant4_pybind

    return geant4_pybind


def make_geometry(g4: Any, medium: Medium, length: float, limits: Any) -> Any:
    class Geometry(g4.G4VUserDetectorConstruction):
        def Construct(self) -> Any:
            nist = g4.G4NistManager.Instance()
            fill = nist.FindOrBuildMaterial(medium.fill)
            if medium.density is not None:
                # Not BuildMaterialWithNewDensity: in Geant4 11.4 its delta rays take too much
                # energy, and turn the track too far. See docs/accuracy.md.
                self.denser = g4.G4Material("fill", medium.density * g4.g / g4.cm3, 1)
                self.denser.AddMaterial(fill, 1.0)
                fill = self.denser
            self.world = g4.G4LogicalVolume(g4.G4Box("world", 1e5, 1e5, 1e5), fill, "world")
            self.layers, depth = [], 0.0
            for name, thickness in medium.layers:
                box = g4.G4Box(name, 1e4, 1e4, thickness * MM / 2)
                self.layers.append(g4.G4LogicalVolume(box, nist.FindOrBuildMaterial(name), name))
                for n in range(round(length / medium.pitch)):
                    at = g4.G4ThreeVector(0, 0, (n * medium.pitch + depth + thickness / 2) * MM)
                    g4.G4PVPlacement(None, at, self.layers[-1], name, self.world, False, n)
                depth += thickness
            if not medium.layers:
                self.world.SetUserLimits(limits)
            return g4.G4PVPlacement(None, g4.G4ThreeVector(), self.world, "world", None, False, 0)

    return Geometry()


def make_physics(g4: Any, particle: str, scattering: str) -> Any:
    class Physics(g4.G4VModularPhysicsList):
        def __init__(self) -> None:
            super().__init__()
            # The most exact list reads data sets for electrons.
            em = g4.G4EmStandardPhysics if particle == "e-" else g4.G4EmStandardPhysics_option4
            self.RegisterPhysics(g4.G4EmStandardPhysicsSS() if scattering == "single" else em())
            self.RegisterPhysics(g4.G4StepLimiterPhysics())

    return Physics()


def make_actions(
    g4: Any, args: argparse.Namespace, medium: Medium, limits: Any, rows: "array[float]"
) -> Any:
    """Shoot the particles, and add (track, x, y, z, p) to `rows` at each point."""
    rng = np.random.default_rng(args.seed)
    pitch, end = medium.pitch * MM, args.length * MM - TOLERANCE
    kill, kinds = g4.G4TrackStatus.fStopAndKill, g4.G4ClassificationOfNewTrack
    track_id, next_point = -1, 0.0

    class Gun(g4.G4VUserPrimaryGeneratorAction):
        def __init__(self) -> None:
            super().__init__()
            self.gun = g4.G4ParticleGun(1)
            self.gun.SetParticleMomentumDirection(g4.G4ThreeVector(0, 0, 1))

        def GeneratePrimaries(self, event: Any) -> None:
            nonlocal track_id, next_point
            track_id, next_point = track_id + 1, pitch
            kind = g4.G4ParticleTable.GetParticleTable().FindParticle(PARTICLES[args.particle])
            p, mass = rng.uniform(args.p_min, args.p_max), kind.GetPDGMass()
            limits.SetMaxAllowedStep(pitch)
            self.gun.SetParticleDefinition(kind)
            self.gun.SetParticleEnergy(np.hypot(p, mass) - mass)
            self.gun.GeneratePrimaryVertex(event)
            rows.extend((track_id, 0.0, 0.0, 0.0, p))

    class PrimariesOnly(g4.G4UserStackingAction):
        def ClassifyNewTrack(self, track: Any) -> Any:
            return kinds.fKill if track.GetParentID() else kinds.fUrgent

    def record(track: Any) -> None:
        nonlocal next_point
        r, p = track.GetPosition(), track.GetMomentum().mag()
        rows.extend((track_id, r.x / MM, r.y / MM, r.z / MM, p))
        next_point += pitch
        if p == 0 or next_point > end:
            track.SetTrackStatus(kill)

    class AlongPath(g4.G4UserSteppingAction):
        def UserSteppingAction(self, step: Any) -> None:
            track = step.GetTrack()
            path = track.GetTrackLength()
            if path > next_point + pitch / 2:
                track.SetTrackStatus(kill)
            elif path > next_point - TOLERANCE or track.GetKineticEnergy() <= 0:
                record(track)
            limits.SetMaxAllowedStep(next_point - path)

    class AtPlanes(g4.G4UserSteppingAction):
        def UserSteppingAction(self, step: Any) -> None:
            track = step.GetTrack()
            z = track.GetPosition().z
            if z > next_point + pitch / 2 or track.GetMomentumDirection().z < 0:
                track.SetTrackStatus(kill)
            elif z > next_point - TOLERANCE:
                record(track)

    class Actions(g4.G4VUserActionInitialization):
        def Build(self) -> None:
            for action in (Gun(), PrimariesOnly(), AtPlanes() if medium.layers else AlongPath()):
                self.SetUserAction(action)

    return Actions()


def run(g4: Any, args: argparse.Namespace) -> tuple[pd.DataFrame, Any]:
    """The trajectories, and the run manager, which must outlive the process."""
    medium, particle, rows = MEDIA[args.medium], PARTICLES[args.particle], array("d")
    limits = g4.G4UserLimits(medium.pitch * MM)
    g4.G4Random.setTheSeed(args.seed)
    manager = g4.G4RunManagerFactory.CreateRunManager(g4.G4RunManagerType.Serial)
    manager.SetUserInitialization(make_geometry(g4, medium, args.length, limits))
    manager.SetUserInitialization(make_physics(g4, particle, args.scattering))
    for command in ("fluo false", "UseGeneralProcess false", "verbose 0"):
        g4.G4UImanager.GetUIpointer().ApplyCommand(f"/process/em/{command}")
    if args.scattering == "single":  # Mott's cross sections are a data set
        g4.G4UImanager.GetUIpointer().ApplyCommand("/process/msc/UseMottCorrection false")
    manager.SetUserInitialization(make_actions(g4, args, medium, limits, rows))
    manager.Initialize()
    for name in ("gamma", "e-", "e+"):
        processes = g4.G4ParticleTable.GetParticleTable().FindParticle(name).GetProcessManager()
        for index in range(processes.GetProcessListLength() - 1, 0, -1):
            if name != particle or processes.GetProcessList()[index].GetProcessName() == "eBrem":
                processes.RemoveProcess(index)
    manager.BeamOn(args.tracks)
    table = pd.DataFrame(np.reshape(rows, (-1, 5)), columns=["track_id", "x", "y", "z", "p"])
    return table.astype({"track_id": "int32"}), manager


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", type=Path)
    parser.add_argument("medium", choices=MEDIA)
    parser.add_argument("particle", choices=PARTICLES)
    parser.add_argument("tracks", type=int)
    parser.add_argument("p_min", type=float, help="MeV/c")
    parser.add_argument("p_max", type=float, help="MeV/c")
    parser.add_argument("length", type=float, help="cm")
    parser.add_argument("seed", type=int)
    parser.add_argument("scattering", nargs="?", choices=SCATTERING, default="standard")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as data_dir:
        table, _manager = run(import_geant4(Path(data_dir)), args)
    partial = args.output.with_suffix(".partial")
    table.to_parquet(partial)
    partial.replace(args.output)
    os._exit(0)  # the bindings crash in Geant4's own teardown


if __name__ == "__main__":
    main()
