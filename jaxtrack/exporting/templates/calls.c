/* The calls. They check their arguments, choose a program, and decide nothing else. */

#include <fenv.h>
#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

#define JT_IS_BULK @IS_BULK@
#define JT_COUNT(array) ((int)(sizeof array / sizeof *array))

typedef int jt_program(const int32_t *n, const int32_t *choices, const double *xyz,
                       const double *sigma, const int32_t *module, const double *u,
                       const double *slopes, double *numbers);

enum {
  @NUMBERS@,
  JT_FIRST_WAY,
  JT_SECOND_WAY = JT_FIRST_WAY + 4,
  JT_NUMBERS = JT_SECOND_WAY + 4
};

static const struct {
  int pdg, tables;
} jt_particles[] = {@PDG_CODES@};
static const char *const jt_status_names[] = {@STATUS_NAMES@};
static const char *const jt_advice[] = {
  @ADVICE@
};
/* Of a hit that has no errors of its own. In a stack these stand for its layer's. */
static const double jt_sigma[3] = {@SIGMA@};
static const char jt_no_memory[] = "There is no memory for the fit.";

const char *jaxtrack_status_name(int status) {
  return status >= 0 && status < JT_COUNT(jt_status_names) ? jt_status_names[status] : "unknown";
}

static int jt_particle(int pdg) {
  for (int k = 0; k < JT_COUNT(jt_particles); k++)
    if (jt_particles[k].pdg == pdg) return jt_particles[k].tables;
  return -1;
}

/* Why a call makes no sense, or NULL. */
static const char *jt_fault(const jaxtrack_track *track, int pdg, int direction) {
  if (!track || (!track->xyz && track->n_hits)) return "The track or its xyz is a null pointer.";
  if (track->n_hits < 0) return "The number of hits is negative.";
  if (track->n_hits > JAXTRACK_MAX_HITS) return "The track has more than JAXTRACK_MAX_HITS hits.";
  if (jt_particle(pdg) < 0) return "The PDG code is of none of these: " JAXTRACK_PARTICLES ".";
  if (direction < JAXTRACK_FORWARD || direction > JAXTRACK_AUTO) return "The direction is unknown.";
  if (track->stopping && track->leaving) return "A particle either stops or leaves.";
  if (track->module && !JT_IS_BULK) return "Only a bulk detector has modules.";
  if (track->u && !JT_HAS_STRIPS) return "The hits have a u, but the detector has no strips.";
  if (track->slopes && !@HAS_SLOPES@) return "The hits have slopes, but the detector has no sigma_slope.";
  return NULL;
}

/* A copy that may be cleaned, in one block that starts at `xyz`. NULL there if memory is short. */
static jt_hits jt_copy_of(const jaxtrack_track *track) {
  const size_t n = (size_t)track->n_hits;
  jt_hits hits = {track->n_hits, NULL, NULL, NULL, NULL, NULL, NULL, NULL, NULL};
  hits.xyz = malloc(n * (12 * sizeof(double) + 2 * sizeof(int32_t) + 4));
  if (!hits.xyz) return hits;
  hits.sigma = hits.xyz + 3 * n;
  hits.view = hits.sigma + 3 * n;
  hits.slopes = hits.view + 3 * n;
  hits.u = hits.slopes + 2 * n;
  hits.module = (int32_t *)(hits.u + n);
  hits.row = hits.module + n;
  hits.state = (unsigned char *)(hits.row + n);
  memcpy(hits.xyz, track->xyz, 3 * n * sizeof(double));
  if (track->sigma) memcpy(hits.sigma, track->sigma, 3 * n * sizeof(double));
  if (track->u) memcpy(hits.u, track->u, n * sizeof(double));
  return hits;
}

/* Give cleaned hits every column, as all but the plain program read them all. */
static void jt_complete(jt_hits *hits, const jaxtrack_track *track) {
  for (int i = 0; i < hits->n; i++) {
    const int row = hits->row[i];
    if (!track->sigma) memcpy(hits->sigma + 3 * i, jt_sigma, sizeof jt_sigma);
    if (!track->u) hits->u[i] = NAN;
    hits->module[i] = track->module ? track->module[row] : 0;
    for (int k = 0; k < 2; k++) hits->slopes[2 * i + k] = track->slopes ? track->slopes[2 * row + k] : NAN;
  }
}

static int jt_has_long_pixels(const jt_hits *hits) {
  for (const double *s = hits->sigma; s < hits->sigma + 3 * hits->n; s += 3)
    if (fmax(s[0], s[1]) > @LONG_PIXEL@ * fmin(s[0], s[1])) return 1;
  return 0;
}

static jt_program *jt_program_for(const jt_hits *hits, const jaxtrack_track *track) {
  const int plain = !(track->sigma || track->module || track->u || track->slopes);
#if JT_IS_BULK
  const double *first = hits->xyz, *last = first + 3 * (hits->n - 1);
  const double *s = track->sigma ? hits->sigma + 3 * ((hits->n - 1) / 2) : jt_sigma;
  const double middle = fmax(fmin(s[0], s[1]), fmin(fmax(s[0], s[1]), s[2]));
  const double length = hypot(hypot(last[0] - first[0], last[1] - first[1]), last[2] - first[2]);
  if (hits->n > @USUAL_HITS@ && length * hits->n > @PRECISE_ABOVE@ * middle * middle) return jt_roomy;
  return plain ? jt_plain : jt_detailed;
#else
  return plain && hits->n <= @USUAL_HITS@ ? jt_plain : jt_roomy;
#endif
}

static int jt_conclude(jaxtrack_result *result, int status, const char *advice) {
  result->advice = advice ? advice : jt_advice[status];
  return result->status = status;
}

static jaxtrack_momentum jt_momentum(const double *numbers) {
  const jaxtrack_momentum momentum = {numbers[0], numbers[1], numbers[2], numbers[3]};
  return momentum;
}

/* `row` is that of `jt_hits`, and may be NULL if nothing was fitted. */
static void jt_fill(jaxtrack_result *result, const double *numbers, const int32_t *row, int n,
                    int direction) {
  const int fitted = numbers[JT_FITTED] == 1, second = numbers[JT_SECOND_IS_BEST] == 1;
  const jaxtrack_momentum none = {NAN, NAN, NAN, NAN};
  const jaxtrack_momentum best = jt_momentum(numbers + (second ? JT_SECOND_WAY : JT_FIRST_WAY));
  result->p = best.p, result->p_low = best.p_low, result->p_high = best.p_high;
  result->ln_l = best.ln_l;
  result->p_end = numbers[JT_P_END], result->p_min = numbers[JT_P_MIN];
  result->p_range = numbers[JT_P_RANGE], result->length = numbers[JT_LENGTH];
  result->chi2 = numbers[JT_CHI2], result->fit_probability = numbers[JT_FIT_PROBABILITY];
  memcpy(result->direction, numbers + JT_DIRECTION_X, sizeof result->direction);
  result->sigma_angle = numbers[JT_SIGMA_ANGLE];
  result->forward = direction == JAXTRACK_BACKWARD ? none : jt_momentum(numbers + JT_FIRST_WAY);
  result->backward = direction == JAXTRACK_FORWARD ? none : jt_momentum(numbers + JT_SECOND_WAY);
  result->reversed = direction == JAXTRACK_BACKWARD || (fitted && second);
  result->ndf = jt_int32_of(numbers[JT_NDF]), result->n_hits = jt_int32_of(numbers[JT_N_HITS]);
  result->first_hit = fitted ? row[jt_int32_of(fmin(fmax(numbers[JT_FIRST_HIT], 0), n - 1))] : -1;
  result->last_hit = fitted ? row[jt_int32_of(fmin(fmax(numbers[JT_LAST_HIT], 0), n - 1))] : -1;
}

static int jt_fit_hits(jt_hits *hits, const jaxtrack_track *track, int pdg, int direction,
                       jaxtrack_result *result) {
  const int32_t choices[4] = {jt_particle(pdg), direction, track->stopping, track->leaving};
  double numbers[JT_NUMBERS];
  jt_clean(hits, track->sigma != NULL, track->u != NULL);
  result->n_dropped = track->n_hits - hits->n;
  if (!hits->n) return jt_conclude(result, JAXTRACK_TOO_FEW_HITS, NULL);
  if (@REFUSES_LONG_PIXELS@ && track->sigma && jt_has_long_pixels(hits))
    return jt_conclude(result, JAXTRACK_FAILED,
                       "The hits are long pixels: export a detector whose sigma says so too.");
  jt_program *program = jt_program_for(hits, track);
  if (program != jt_plain) jt_complete(hits, track);
  if (!program(&hits->n, choices, hits->xyz, hits->sigma, hits->module, hits->u, hits->slopes, numbers))
    return jt_conclude(result, JAXTRACK_FAILED, jt_no_memory);
  jt_fill(result, numbers, hits->row, hits->n, direction);
  const int status = (int)numbers[JT_STATUS];
  if (status <= JAXTRACK_STRAIGHT && jt_has_flat_view(track->xyz, track->n_hits))
    return jt_conclude(result, JAXTRACK_POOR_FIT, "Every hit has x = 0, or every hit has y = 0.");
  return jt_conclude(result, status, NULL);
}

/* Apart, so that no arithmetic is moved to where the caller's environment holds. */
JT_APART int jt_fit(const jaxtrack_track *track, int pdg, int direction, jaxtrack_result *result) {
  const char *fault = jt_fault(track, pdg, direction);
  double nothing[JT_NUMBERS];
  for (int k = 0; k < JT_NUMBERS; k++) nothing[k] = NAN;
  jt_fill(result, nothing, NULL, 0, direction);
  result->n_dropped = 0;
  if (fault) return jt_conclude(result, JAXTRACK_FAILED, fault);
  if (!track->n_hits) return jt_conclude(result, JAXTRACK_TOO_FEW_HITS, NULL);
  jt_hits hits = jt_copy_of(track);
  if (!hits.xyz) return jt_conclude(result, JAXTRACK_FAILED, jt_no_memory);
  const int status = jt_fit_hits(&hits, track, pdg, direction, result);
  free(hits.xyz);
  return status;
}

int jaxtrack_fit_track(const jaxtrack_track *track, int pdg, int direction,
                       jaxtrack_result *result) {
  /* The fit makes NaN on purpose, and a framework may have asked for a signal at each one. */
  fenv_t environment;
  if (!result) return JAXTRACK_FAILED;
  feholdexcept(&environment);
  fesetround(FE_TONEAREST);
#if defined(__SSE2__)
  const unsigned control = _mm_getcsr();
  _mm_setcsr(control | 0x8040); /* As in XLA, denormal numbers are zero. They are slow. */
#endif
  const int status = jt_fit(track, pdg, direction, result);
#if defined(__SSE2__)
  _mm_setcsr(control);
#endif
  fesetenv(&environment);
  return status;
}

int jaxtrack_fit(const double *xyz, int n_hits, int pdg, int reversed, jaxtrack_result *result) {
  const jaxtrack_track track = {xyz, n_hits, NULL, NULL, NULL, NULL, 0, 0};
  return jaxtrack_fit_track(&track, pdg, reversed ? JAXTRACK_BACKWARD : JAXTRACK_FORWARD, result);
}
