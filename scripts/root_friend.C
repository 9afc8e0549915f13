// The ROOT half of root_friend.py: write trees of hits, then read them beside their results.

#include <cmath>
#include <cstdio>
#include <vector>

#include "TFile.h"
#include "TRandom3.h"
#include "TSystem.h"
#include "TTree.h"
#include "TTreeReader.h"
#include "TTreeReaderArray.h"
#include "TTreeReaderValue.h"
#include "TVector3.h"

using Hits = std::vector<TVector3>;

// A muon in liquid argon, with Highland's angle in each step and hit errors of 1 mm.
Hits track(TRandom3 &random, double p, int hits) {
  Hits points;
  TVector3 at(random.Uniform(-50, 50), random.Uniform(-50, 50), 0), way(0, 0, 1);
  const double step = 0.3, angle = 13.6 / p * std::sqrt(step / 14);
  for (int i = 0; i < hits; ++i) {
    points.push_back(at + TVector3(random.Gaus(0, 0.1), random.Gaus(0, 0.1), random.Gaus(0, 0.1)));
    way = (way + TVector3(random.Gaus(0, angle), random.Gaus(0, angle), 0)).Unit();
    at += step * way;
  }
  return points;
}

// `events` has any number of tracks in an entry, `tracks` one, and `steps` a single hit.
void write_hits() {
  TFile file("hits.root", "RECREATE");
  TTree events("events", ""), tracks("tracks", ""), steps("steps", "");
  std::vector<int> ids;
  std::vector<double> x, y, z;
  std::vector<float> true_momenta;
  Hits all;
  int id = 0, size;
  double point[3];
  events.Branch("track", &ids);
  events.Branch("hits", &all);
  events.Branch("generated", &true_momenta);
  tracks.Branch("x", &x);
  tracks.Branch("y", &y);
  tracks.Branch("z", &z);
  steps.Branch("track", &id);
  steps.Branch("size", &size);
  steps.Branch("position", point, "x/D:y:z");
  TRandom3 random(1);
  for (int event = 0; event <= 30; ++event) {
    ids.clear(), all.clear(), true_momenta.clear();
    for (int n = 0; n < event % 3; ++n, ++id) {  // the first and last entries are empty
      true_momenta.push_back(random.Uniform(600, 2000));
      const Hits points = track(random, true_momenta.back(), size = 500 + id);
      x.clear(), y.clear(), z.clear();
      if (n == 1) tracks.Fill();
      for (const auto &hit : points) {
        ids.push_back(id), all.push_back(hit);
        x.push_back(hit.X()), y.push_back(hit.Y()), z.push_back(hit.Z());
        hit.GetXYZ(point);
        steps.Fill();
      }
      tracks.Fill();
    }
    events.Fill();
  }
  file.Write();
}

void require(bool condition, const char *what) {
  if (condition) return;
  std::printf("Failed: %s\n", what);
  gSystem->Exit(1);
}

TTree *with_friend(const char *name) {
  auto tree = TFile::Open("hits.root")->Get<TTree>(name);
  tree->AddFriend("mcs=table", Form("%s_mcs.root", name));
  require(tree->GetFriend("mcs")->GetEntries() == tree->GetEntries(), "an entry for each entry");
  std::printf("%s: %lld entries in both trees\n", name, tree->GetEntries());
  return tree;
}

// Each track has its own number of hits, which shows whether a result stands beside its track.
void read_with_friends() {
  TTreeReader events(with_friend("events"));
  TTreeReaderArray<float> generated(events, "generated");
  TTreeReaderArray<double> p(events, "mcs.p");
  TTreeReaderArray<Long64_t> n_hits(events, "mcs.n_hits"), n_stray(events, "mcs.n_stray");
  TTreeReaderArray<int> status(events, "mcs.status");
  int id = 0, fitted = 0;
  double sum = 0;
  while (events.Next()) {
    require(p.GetSize() == generated.GetSize(), "a result for each track of an event");
    for (size_t i = 0; i < p.GetSize(); ++i, ++id) {
      require(n_hits[i] + n_stray[i] == 500 + id, "the results of an event in its order");
      if (status[i] == 0 || status[i] == 7) sum += std::log(p[i] / generated[i]), ++fitted;
    }
  }
  std::printf("%d of %d tracks are ok or poor_fit, with mean ln(p / true p) %.3f\n", fitted, id, sum / fitted);
  require(id == 30 && fitted > 25 && std::abs(sum / fitted) < 0.3, "the generated momenta");

  TTree *tracks = with_friend("tracks");
  require(tracks->GetEntries("mcs.n_hits + mcs.n_stray == Length$(z)") == 40, "tracks line up");
  require(tracks->GetEntries("mcs.n_hits == 0") == 10, "empty entries are kept");
  TTree *steps = with_friend("steps");
  require(steps->GetEntries("mcs.n_hits + mcs.n_stray != size") == 0, "hits line up");
  std::printf("ROOT read all three friends.\n");
}

void root_friend(bool read) { read ? read_with_friends() : write_hits(); }
