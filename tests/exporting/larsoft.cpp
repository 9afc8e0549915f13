// Fits the tracks on standard input through classes that have the shape of LArSoft's.

#include <cfenv>
#include <cstdio>
#include <iostream>

#include "jaxtrack_larsoft.hpp"

struct Point {
  double x, y, z;
  double X() const { return x; }
  double Y() const { return y; }
  double Z() const { return z; }
};

// Its first point is marked as invalid, and is near enough to pass for a hit.
struct Trajectory {
  std::vector<Point> points;
  std::size_t NPoints() const { return points.size(); }
  bool HasValidPoint(std::size_t i) const { return i > 0; }
  const Point& LocationAtPoint(std::size_t i) const { return points[i]; }
};

struct Result {
  Result(int, float a, float b, float c, float d, float e, float f, const std::vector<float>&,
         const std::vector<float>&)
      : fields{a, b, c, d, e, f} {}
  float fields[6];
};

int main() {
  std::printf("%s%c%s%c%s%c", JAXTRACK_VERSION, 0, JAXTRACK_DETECTOR, 0, JAXTRACK_DETECTOR_TOML, 0);
#ifdef __GLIBC__
  feenableexcept(FE_INVALID | FE_DIVBYZERO | FE_OVERFLOW);
  const int traps = fegetexcept();
#endif
  for (std::size_t n; std::cin >> n;) {
    Trajectory track{std::vector<Point>(n + 1)};
    for (std::size_t i = 1; i <= n; ++i) std::cin >> track.points[i].x >> track.points[i].y >> track.points[i].z;
    track.points[0] = track.points[1];
    track.points[0].z += 0.3;
    const jaxtrack::MCSFit fit = jaxtrack::fitMcs(track, 13);
    const Result result = fit.as<Result>();
    for (float field : result.fields) std::printf("%.9g ", field);
    std::printf("%d\n", fit.isBestFwd());
  }
#ifdef __GLIBC__
  return fegetexcept() != traps;
#endif
}
