/* Seeded random calls with all kinds of nonsense, for the sanitisers. It prints each status's count.
   The first argument is the distance from hit to hit along z. */

#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

#include "jaxtrack.h"

static uint64_t state = 1;

static double uniform(void) {
  state = state * 6364136223846793005u + 1442695040888963407u;
  return (double)(state >> 11) / 9007199254740992.0;
}

static int below(int n) { return (int)(uniform() * n); }

static double noise(void) { return 2 * (uniform() + uniform() + uniform() - 1.5); }

static double nonsense(void) {
  static const double values[] = {NAN, INFINITY, -INFINITY, -999, 0, -1, 1e30, 9e8, 1e-310, 1e-30, 50};
  return values[below(sizeof values / sizeof *values)];
}

/* Exactly as long as it should be, so that a read beyond its end is seen. */
static double *column(int n, double usual, double spoilt) {
  double *values = malloc(n * sizeof *values);
  for (int i = 0; i < n; i++) values[i] = uniform() < spoilt ? nonsense() : usual * (0.5 + uniform());
  return values;
}

int main(int argc, char **argv) {
  static const int pdgs[] = {13, -13, 211, 321, 2212, 13, 13, 13, 22, INT32_MIN};
  const int in_bulk = JAXTRACK_MAX_HITS > 10000, calls = argc > 2 ? atoi(argv[2]) : 0;
  int counts[8] = {0};
  for (int call = 0; call < calls; call++) {
    const int n = below(4) ? below(in_bulk ? 700 : 20) : below(4) ? below(8) : below(in_bulk ? 9000 : 300);
    const double spoilt = below(2) ? 0 : pow(10, -3 * uniform());
    const double scale = below(4) ? 1 : pow(10, 20 * uniform() - 12);
    const double kick = pow(10, 0.5 - 4 * uniform()), error = in_bulk ? 0.1 : 0.004;
    const double step = below(8) ? atof(argv[1]) : 0;
    double *xyz = column(3 * n, 0, 0), at[3] = {0.1, 0.2, 0}, way[3] = {0, 0, 1};
    int *module = malloc(n * sizeof *module);
    for (int i = 0; i < n; i++) {
      for (int k = 0; k < 3; k++) {
        const double measured = at[k] + (k < 2 || in_bulk) * error * noise();
        xyz[3 * i + k] = uniform() < spoilt ? nonsense() : scale * measured;
        way[k] += (k < 2 || in_bulk) * kick * noise();
        at[k] += step * way[k];
      }
      module[i] = uniform() < spoilt ? INT32_MIN + below(2) : i / 100;
    }
    double *sigma = column(3 * n, below(2) ? error : error / 100, spoilt);
    double *u = column(n, 1, 0.9), *slopes = column(2 * n, kick, spoilt);
    const int more = below(2);
    const jaxtrack_track track = {
        below(50) ? xyz : NULL,
        below(50) ? n : -below(3),
        more && below(2) ? sigma : NULL,
        more && in_bulk && below(2) ? module : NULL,
        more && !in_bulk && !below(4) ? u : NULL,
        more && !in_bulk && below(2) ? slopes : NULL,
        !below(5),
        !below(5)};
    jaxtrack_result result;
    const int status = jaxtrack_fit_track(below(99) ? &track : NULL, pdgs[below(10)], below(3), &result);
    const int has_momentum = result.p > 0 && result.p_low <= result.p_high && isfinite(result.p);
    if (status != result.status || !result.advice || (status == JAXTRACK_OK && !has_momentum)) return 1;
    counts[status]++;
    free(xyz), free(module), free(sigma), free(u), free(slopes);
  }
  for (int status = 0; status < 8; status++) printf("%s %d\n", jaxtrack_status_name(status), counts[status]);
  return 0;
}
