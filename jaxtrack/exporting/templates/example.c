/* @SIGNATURE@

   Fit one track, whose hits come on standard input as lines of x, y and z in cm:

       jaxtrack_example [PDG code] < hits.txt */

#include <stdio.h>
#include <stdlib.h>

#include "jaxtrack.h"

int main(int argc, char **argv) {
  static double xyz[3 * (JAXTRACK_MAX_HITS + 1)];
  double *next = xyz;
  int n_hits = 0, got;
  while ((got = scanf("%lf%*[ ,\t]%lf%*[ ,\t]%lf", next, next + 1, next + 2)) == 3 &&
         n_hits < JAXTRACK_MAX_HITS)
    n_hits++, next += 3;
  if (got != EOF) {
    fprintf(stderr, "Cannot read hit %d: give three numbers on each line, and no header.\n", n_hits + 1);
    return EXIT_FAILURE;
  }

  jaxtrack_result result;
  const int pdg = argc > 1 ? atoi(argv[1]) : @FIRST_PDG@;
  if (jaxtrack_fit(xyz, n_hits, pdg, 0, &result) != JAXTRACK_OK) {
    fprintf(stderr, "%s: %s\n", jaxtrack_status_name(result.status), result.advice);
    return EXIT_FAILURE;
  }
  printf("p = %.1f MeV/c, from %.1f to %.1f\n", result.p, result.p_low, result.p_high);
  return EXIT_SUCCESS;
}
