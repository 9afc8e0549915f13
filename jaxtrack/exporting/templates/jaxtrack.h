/* @SIGNATURE@

   The momentum of a track from its multiple scattering, in one detector.
   Lengths are in cm, and momenta in MeV/c. Every function may be called from several threads at
   once. None keeps any state or memory, or changes the floating-point environment. */

#ifndef JAXTRACK_H
#define JAXTRACK_H

#define JAXTRACK_VERSION @VERSION@
#define JAXTRACK_DETECTOR @DETECTOR@
#define JAXTRACK_DETECTOR_TOML \
  @DETECTOR_TOML@
#define JAXTRACK_PARTICLES @PARTICLES@
#define JAXTRACK_RADIATION @RADIATION@
#define JAXTRACK_MAX_HITS @MOST_HITS@

#ifdef __cplusplus
extern "C" {
#endif

/* The codes of a friend tree. Use a momentum only with JAXTRACK_OK.
   A call that makes no sense gets JAXTRACK_FAILED, and the result's advice names the cause. */
enum jaxtrack_status {
  @STATUSES@
};

/* Whether the particle ran from the first hit to the last. */
enum jaxtrack_direction { JAXTRACK_FORWARD = 0, JAXTRACK_BACKWARD = 1, JAXTRACK_AUTO = 2 };

/* The fit in one direction. */
typedef struct {
  double p, p_low, p_high, ln_l;
} jaxtrack_momentum;

/* The fields are the columns of jaxtrack fit that have the same names. NaN stands for no value. */
typedef struct {
  double p, p_low, p_high; /* where the particle enters, and the 68.27% interval */
  double ln_l;             /* at the peak, but for a constant that belongs to this call */
  double p_end, p_min;     /* at its last hit, and the least that could reach that */
  double p_range;          /* if it is said to stop */
  double length, chi2, fit_probability;
  double direction[3], sigma_angle; /* where it enters, and the error in rad in each view */
  /* JAXTRACK_AUTO fills both. The difference of their ln_l is then a log-likelihood ratio. */
  jaxtrack_momentum forward, backward;
  int status, reversed, ndf;
  int n_hits, n_dropped;   /* those that were fitted, and the rows that were no hits */
  int first_hit, last_hit; /* the rows of the particle's first and last fitted hit, or -1 */
  const char *advice;      /* a sentence about the status, which is never freed */
} jaxtrack_result;

/* A track and all that is known of it. Start from zeros, and set what you have. */
typedef struct {
  const double *xyz; /* x, y and z of each hit in turn. NaN for what a strip does not measure */
  int n_hits;
  const double *sigma;  /* three errors for each hit, in place of the detector's */
  const int *module;    /* of each hit in a bulk */
  const double *u;      /* the coordinate of each hit on a stereo strip, and NaN for others */
  const double *slopes; /* tx and ty of each hit, if the detector has a sigma_slope */
  int stopping;         /* the particle stops at its last hit */
  int leaving;          /* it is known not to */
} jaxtrack_track;

/* Fit hits that are in order along the track, and return the status. `pdg` is the code of one of
   JAXTRACK_PARTICLES. `reversed` is 0 if the particle started at the first hit.
   Rows that are not finite, hold a marker such as -999, or repeat a hit are left out. */
int jaxtrack_fit(const double *xyz, int n_hits, int pdg, int reversed, jaxtrack_result *result);

/* The same, with more about the track, and one of the three directions. */
int jaxtrack_fit_track(const jaxtrack_track *track, int pdg, int direction,
                       jaxtrack_result *result);

/* The word for a status, such as "ok". */
const char *jaxtrack_status_name(int status);

#ifdef __cplusplus
}
#endif

#endif
