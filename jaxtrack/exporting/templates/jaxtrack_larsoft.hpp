// @SIGNATURE@
//
// The fit in the terms of LArSoft's recob::MCSFitResult. This header has NOT been built inside
// LArSoft. It needs only C++11, and takes LArSoft's classes as template arguments:
//
//     auto result = jaxtrack::fitMcs(track, 13).as<recob::MCSFitResult>();
//
// The conventions are those of trkf::TrajectoryMCSFitter. Momenta are in GeV/c. An uncertainty is
// the longer of the sides of the interval that have an end. A "log-likelihood" is -ln L, so the
// smaller one marks the likelier direction. -1 stands for no momentum, and for no uncertainty.

#ifndef JAXTRACK_LARSOFT_HPP
#define JAXTRACK_LARSOFT_HPP

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <cstddef>
#include <limits>
#include <vector>

#include "jaxtrack.h"

namespace jaxtrack {

// A recob::MCSFitResult has no status. So only a fit whose status is ok has momenta here.
class MCSFit {
 public:
  // Both directions are fitted to the same points, so that their likelihoods can be compared.
  MCSFit(const jaxtrack_track& track, int pid) : pid_(pid) {
    jaxtrack_fit_track(&track, pid, JAXTRACK_AUTO, &result_);
  }

  int particleIdHyp() const { return pid_; }
  float fwdMomentum() const { return momentum(result_.forward); }
  float fwdMomUncertainty() const { return uncertainty(result_.forward); }
  float fwdLogLikelihood() const { return minusLogLikelihood(result_.forward); }
  float bwdMomentum() const { return momentum(result_.backward); }
  float bwdMomUncertainty() const { return uncertainty(result_.backward); }
  float bwdLogLikelihood() const { return minusLogLikelihood(result_.backward); }

  bool isBestFwd() const { return fwdLogLikelihood() < bwdLogLikelihood(); }
  float bestMomentum() const { return isBestFwd() ? fwdMomentum() : bwdMomentum(); }
  float bestMomUncertainty() const {
    return isBestFwd() ? fwdMomUncertainty() : bwdMomUncertainty();
  }
  float bestLogLikelihood() const { return std::min(fwdLogLikelihood(), bwdLogLikelihood()); }

  // The status, its advice and all the rest, in MeV/c.
  const jaxtrack_result& result() const { return result_; }

  // The lists of segments and of their angles are empty, as this fit has no segments.
  template <class MCSFitResult>
  MCSFitResult as() const {
    return MCSFitResult(pid_, fwdMomentum(), fwdMomUncertainty(), fwdLogLikelihood(), bwdMomentum(),
                        bwdMomUncertainty(), bwdLogLikelihood(), {}, {});
  }

 private:
  // Whether a number is finite, in a way that survives -ffast-math in the caller's build.
  static bool finite(double x) {
    std::uint64_t bits;
    std::memcpy(&bits, &x, sizeof bits);
    return (bits >> 52 & 0x7ff) != 0x7ff;
  }
  bool usable(const jaxtrack_momentum& x) const {
    return result_.status == JAXTRACK_OK && finite(x.p);
  }
  float momentum(const jaxtrack_momentum& x) const {
    return usable(x) ? static_cast<float>(x.p / 1000) : -1.f;
  }
  float uncertainty(const jaxtrack_momentum& x) const {
    if (!usable(x)) return -1.f;
    return static_cast<float>(std::max(x.p - x.p_low, finite(x.p_high) ? x.p_high - x.p : 0) / 1000);
  }
  static float minusLogLikelihood(const jaxtrack_momentum& x) {
    return finite(x.ln_l) ? static_cast<float>(-x.ln_l) : std::numeric_limits<float>::max();
  }

  int pid_;
  jaxtrack_result result_;
};

// From x, y and z of each point in turn, in cm. `leaving` says that the particle does not stop.
inline MCSFit fitMcs(const std::vector<double>& xyz, int pid = 13, bool leaving = false) {
  jaxtrack_track track = {};
  track.xyz = xyz.data();
  track.n_hits = static_cast<int>(std::min<std::size_t>(xyz.size() / 3, JAXTRACK_MAX_HITS + 1));
  track.leaving = leaving;
  return MCSFit(track, pid);
}

// From the valid points of a recob::Track or a recob::TrackTrajectory. They are taken as they are:
// correct them for space charge first, and use the form above.
template <class Trajectory>
MCSFit fitMcs(const Trajectory& trajectory, int pid = 13, bool leaving = false) {
  std::vector<double> xyz;
  for (std::size_t i = 0; i < trajectory.NPoints(); ++i) {
    if (!trajectory.HasValidPoint(i)) continue;
    const auto& point = trajectory.LocationAtPoint(i);
    xyz.insert(xyz.end(), {point.X(), point.Y(), point.Z()});
  }
  return fitMcs(xyz, pid, leaving);
}

}  // namespace jaxtrack

#endif
