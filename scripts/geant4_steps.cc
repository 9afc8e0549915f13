// Every charged step in liquid argon, with all of Geant4's physics: delta rays, radiation, nuclear
// collisions and decays. geant4_steps.py builds it, runs it and reads what it writes.
//
//     geant4_steps OUT PARTICLE EVENTS P_MIN P_MAX LENGTH SEED
//
// Primaries start at the origin along +z, with momenta in MeV/c that are uniform in their
// logarithm. Particles are followed to LENGTH cm from there. OUT holds a float32 row for each step:
// event, track, parent, PDG code, start (x, y, z), end (x, y, z), deposit in MeV, p at the start.

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <string>

#include <FTFP_BERT.hh>
#include <G4Box.hh>
#include <G4EmStandardPhysics_option4.hh>
#include <G4Event.hh>
#include <G4LogicalVolume.hh>
#include <G4NistManager.hh>
#include <G4PVPlacement.hh>
#include <G4ParticleGun.hh>
#include <G4ParticleTable.hh>
#include <G4RunManager.hh>
#include <G4Step.hh>
#include <G4StepLimiterPhysics.hh>
#include <G4SystemOfUnits.hh>
#include <G4UserLimits.hh>
#include <G4UserStackingAction.hh>
#include <G4UserSteppingAction.hh>
#include <G4VUserDetectorConstruction.hh>
#include <G4VUserPrimaryGeneratorAction.hh>
#include <Randomize.hh>

static const double longest_step = 0.1 * cm;  // a third of a voxel, so that steps are straight
static std::string particle;
static double p_min, p_max, length;
static FILE* out;
static int event;

struct Geometry : G4VUserDetectorConstruction {
  G4VPhysicalVolume* Construct() override {
    auto argon = G4NistManager::Instance()->FindOrBuildMaterial("G4_lAr");
    auto box = new G4Box("world", 2 * length, 2 * length, 2 * length);
    auto world = new G4LogicalVolume(box, argon, "world");
    world->SetUserLimits(new G4UserLimits(longest_step));
    return new G4PVPlacement(nullptr, {}, world, "world", nullptr, false, 0);
  }
};

struct Gun : G4VUserPrimaryGeneratorAction {
  G4ParticleGun gun{1};
  void GeneratePrimaries(G4Event* next) override {
    event = next->GetEventID();
    auto kind = G4ParticleTable::GetParticleTable()->FindParticle(particle);
    double p = p_min * std::pow(p_max / p_min, G4UniformRand()), mass = kind->GetPDGMass();
    gun.SetParticleDefinition(kind);
    gun.SetParticleMomentumDirection({0, 0, 1});
    gun.SetParticleEnergy(std::hypot(p, mass) - mass);
    gun.GeneratePrimaryVertex(next);
  }
};

// Neutrons, and the showers of photons, cost most of the time and touch no track.
struct ChargedOnly : G4UserStackingAction {
  G4ClassificationOfNewTrack ClassifyNewTrack(const G4Track* track) override {
    return track->GetDefinition()->GetPDGCharge() == 0 ? fKill : fUrgent;
  }
};

struct Recorder : G4UserSteppingAction {
  void UserSteppingAction(const G4Step* step) override {
    auto track = step->GetTrack();
    auto a = step->GetPreStepPoint()->GetPosition() / cm;
    auto b = step->GetPostStepPoint()->GetPosition() / cm;
    double ids[] = {1. * event, 1. * track->GetTrackID(), 1. * track->GetParentID(),
                    1. * track->GetDefinition()->GetPDGEncoding()};
    for (float value : {ids[0], ids[1], ids[2], ids[3], a.x(), a.y(), a.z(), b.x(), b.y(), b.z(),
                        step->GetTotalEnergyDeposit(), step->GetPreStepPoint()->GetMomentum().mag()})
      if (fwrite(&value, sizeof value, 1, out) != 1) perror("Cannot write the steps"), _Exit(1);
    if (b.mag() * cm > length) track->SetTrackStatus(fStopAndKill);
  }
};

int main(int count, char** words) {
  if (count != 8) return fputs("Give OUT PARTICLE EVENTS P_MIN P_MAX LENGTH SEED.\n", stderr), 2;
  if (!(out = fopen(words[1], "wb"))) return perror(words[1]), 1;
  particle = words[2];
  p_min = std::stod(words[4]), p_max = std::stod(words[5]), length = std::stod(words[6]) * cm;
  G4Random::setTheSeed(std::stol(words[7]));
  auto manager = new G4RunManager;
  auto physics = new FTFP_BERT(0);
  physics->ReplacePhysics(new G4EmStandardPhysics_option4(0));
  physics->RegisterPhysics(new G4StepLimiterPhysics);
  manager->SetUserInitialization(new Geometry);
  manager->SetUserInitialization(physics);
  manager->SetUserAction(new Gun);
  manager->SetUserAction(new ChargedOnly);
  manager->SetUserAction(new Recorder);
  manager->Initialize();
  manager->BeamOn(std::stoi(words[3]));
  _Exit(fclose(out) != 0);  // Geant4's own teardown is slow, and nothing needs it
}
