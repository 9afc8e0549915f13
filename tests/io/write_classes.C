// Writes tests/data/classes.root, which uproot cannot: root -l -b -q write_classes.C

void write_classes() {
  gInterpreter->GenerateDictionary("vector<TLorentzVector>", "vector;TLorentzVector.h");
  TFile file("classes.root", "RECREATE");
  TTree tree("events", "");
  std::vector<std::vector<double>> x, z;
  std::vector<TVector3> points;
  std::vector<TLorentzVector> steps;
  TObjArray objects;
  tree.Branch("x", &x)->SetTitle("x [mm]");
  tree.Branch("z", &z)->SetTitle("mm");
  tree.Branch("points3", &points);
  tree.Branch("steps4", &steps);
  tree.Branch("event", &objects, 32000, 0);
  for (int n = 0; n < 3; ++n) {  // entry n has n tracks, and n of each kind of point
    x.assign(n, {10, 20}), z.assign(n, {30, 40});
    points.assign(n, {1, 2, 3}), steps.assign(n, {4, 5, 6, 7});
    tree.Fill();
  }
  file.Write();
}
