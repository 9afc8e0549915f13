// The ROOT half of root_dataframe.py: fit each entry's track, in as many threads as there are cores.

#include <vector>

#include "ROOT/RDataFrame.hxx"
#include "ROOT/RVec.hxx"
#include "jaxtrack_larsoft.hpp"

R__LOAD_LIBRARY(./libjaxtrack)

using Column = const ROOT::RVecD &;
using Hits = std::vector<double>;

Hits interleaved(Column x, Column y, Column z) {
  Hits xyz;
  for (std::size_t i = 0; i < x.size(); ++i) xyz.insert(xyz.end(), {x[i], y[i], z[i]});
  return xyz;
}

double momentum(const Hits &xyz) {
  jaxtrack_result result;
  const int status = jaxtrack_fit(xyz.data(), xyz.size() / 3, 13, 0, &result);
  return status == JAXTRACK_OK ? result.p : -1;
}

void root_dataframe() {
  ROOT::EnableImplicitMT();
  ROOT::RDataFrame("tracks", "hits.root")
      .Define("xyz", interleaved, {"x", "y", "z"})
      .Define("p", momentum, {"xyz"})
      .Define("fwd_gev", [](const Hits &xyz) { return jaxtrack::fitMcs(xyz).fwdMomentum(); }, {"xyz"})
      .Snapshot("fits", "fits.root", {"id", "p", "fwd_gev"});
}
