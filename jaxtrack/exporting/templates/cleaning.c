/* Leaving out rows that measure nothing, by the rules of jaxtrack's tracks/cleaning.py, and for
   strips those of tracks/markers.py. A test holds the two equal. */

#define JT_LARGEST @LARGEST_COORDINATE@
#define JT_HAS_STRIPS @HAS_STRIPS@

static const float jt_markers[] = {@MARKERS@};

enum { JT_TRUSTED, JT_UNSET, JT_SUSPECT, JT_IN_STEP };

/* A track's hits, with all columns. `row` has the caller's row of each. */
typedef struct {
  int32_t n;
  double *xyz, *sigma, *u, *slopes;
  int32_t *module, *row;
  double *view;         /* room for the points of a single view */
  unsigned char *state; /* room for four states of each hit */
} jt_hits;

static int jt_is_marker(double x) {
  if (!(fabs(x) > 998 && fabs(x) < JT_LARGEST)) return 0;
  for (size_t k = 0; k < sizeof jt_markers / sizeof *jt_markers; k++)
    if ((float)fabs(x) == jt_markers[k]) return 1;
  return 0;
}

static int jt_looks_unset(double x) { return !(fabs(x) < JT_LARGEST) || jt_is_marker(x); }

static double jt_largest_step(const double *from, const double *to) {
  return fmax(fabs(to[0] - from[0]), fmax(fabs(to[1] - from[1]), fabs(to[2] - from[2])));
}

/* (0, 0, 0) and (-1, -1, -1) may be markers too. */
static int jt_first_state(const double *x, int single_view) {
  const int small = fabs(x[0]) < 998 && fabs(x[1]) < 998 && fabs(x[2]) < 998;
  if (!small && !(fabs(x[0]) < JT_LARGEST && fabs(x[1]) < JT_LARGEST && fabs(x[2]) < JT_LARGEST))
    return JT_UNSET;
  if (!small && (jt_is_marker(x[0]) || jt_is_marker(x[1]) || jt_is_marker(x[2]))) return JT_SUSPECT;
  return x[0] == x[2] && (single_view || x[1] == x[2]) && x[2] == rint(x[2]) ? JT_SUSPECT : JT_TRUSTED;
}

/* Whether a suspect is many steps away from the trusted hits beside it. Either may be NULL. */
static int jt_off_track(const double *x, const double *before, const double *after,
                        const double *step, int n_steps) {
  int marked = 0, off = 0;
  double largest = 0;
  for (int axis = 0; axis < 3; axis++) {
    const double jump = fmin(before ? fabs(x[axis] - before[axis]) : INFINITY,
                             after ? fabs(x[axis] - after[axis]) : INFINITY);
    marked |= jt_is_marker(x[axis]);
    off |= jt_is_marker(x[axis]) && jump > 5 * step[axis];
    largest = fmax(largest, jump);
  }
  return marked ? off : n_steps > 0 && largest > 20 * fmax(step[0], fmax(step[1], step[2]));
}

/* Set each hit's state to JT_UNSET or JT_TRUSTED. */
static void jt_find_unset(const double *xyz, int n, int single_view, unsigned char *state) {
  int suspects = 0, n_steps = 0, last = -1, next = 0;
  double step[3] = {0, 0, 0};
  for (int i = 0; i < n; i++) {
    const double *x = xyz + 3 * i;
    state[i] = (unsigned char)jt_first_state(x, single_view);
    if (state[i] != JT_SUSPECT) continue;
    suspects++;
    if (i >= 2 && state[i - 2] == JT_TRUSTED && state[i - 1] == JT_TRUSTED &&
        jt_largest_step(x - 3, x) < 2 * jt_largest_step(x - 6, x - 3))
      state[i] = JT_IN_STEP;
  }
  if (!suspects) return;
  for (int i = 0; i < n; i++) {
    if (state[i] == JT_IN_STEP) state[i] = JT_TRUSTED;
    if (state[i] != JT_TRUSTED) continue;
    for (int axis = 0; axis < 3 && last >= 0; axis++)
      step[axis] += fabs(xyz[3 * i + axis] - xyz[3 * last + axis]);
    n_steps += last >= 0;
    last = i;
  }
  for (int axis = 0; axis < 3 && n_steps; axis++) step[axis] /= n_steps;
  last = -1;
  for (int i = 0; i < n; i++) {
    if (state[i] == JT_TRUSTED) last = i;
    if (state[i] != JT_SUSPECT) continue;
    while (next < n && (next <= i || state[next] != JT_TRUSTED)) next++;
    const double *before = last < 0 ? NULL : xyz + 3 * last, *after = next < n ? xyz + 3 * next : NULL;
    state[i] = jt_off_track(xyz + 3 * i, before, after, step, n_steps) ? JT_UNSET : JT_TRUSTED;
  }
}

/* A strip keeps its own coordinate when another holds a marker. A lost hit gets NaN for z. */
static void jt_blank_markers(jt_hits *hits, int has_u) {
  const int n = hits->n, views = 2 + has_u;
  for (int view = 0; view < views; view++) {
    for (int i = 0; i < n; i++) {
      hits->view[3 * i] = view < 2 ? hits->xyz[3 * i + view] : hits->u[i];
      hits->view[3 * i + 1] = 0;
      hits->view[3 * i + 2] = hits->xyz[3 * i + 2];
    }
    jt_find_unset(hits->view, n, 1, hits->state + (view + 1) * n);
  }
  for (int i = 0; i < n; i++) {
    double *x = hits->xyz + 3 * i, *values[3] = {x, x + 1, hits->u + i};
    const int complete = isfinite(x[0]) && isfinite(x[1]) && isfinite(x[2]);
    int lost = 0, unset = 0;
    if (hits->state[i] == JT_TRUSTED && !(has_u && jt_looks_unset(hits->u[i]))) continue;
    for (int view = 0; view < views; view++) {
      if (hits->state[(view + 1) * n + i] == JT_TRUSTED) continue;
      lost |= !jt_looks_unset(*values[view]);
      unset++;
      *values[view] = NAN;
    }
    if (lost || unset == views || (complete && !unset)) x[2] = NAN;
  }
}

static int jt_is_usable(const jt_hits *hits, int i, int has_sigma, int has_u) {
  const double *x = hits->xyz + 3 * i, *sigma = hits->sigma + 3 * i;
  int errors = 2;
  if (has_sigma) {
    if (!(sigma[2] >= 0 && sigma[2] < JT_LARGEST)) return 0;
    errors = (sigma[0] > 0 && sigma[0] < JT_LARGEST) + (sigma[1] > 0 && sigma[1] < JT_LARGEST);
  }
  if (!JT_HAS_STRIPS) return errors == 2 && hits->state[i] == JT_TRUSTED;
  return errors && isfinite(x[2]) && (isfinite(x[0]) || isfinite(x[1]) || (has_u && isfinite(hits->u[i])));
}

/* Move the usable hits to the front. Their rows then say where the other columns are. */
static void jt_clean(jt_hits *hits, int has_sigma, int has_u) {
  int kept = 0;
  jt_find_unset(hits->xyz, hits->n, 0, hits->state);
  if (JT_HAS_STRIPS) jt_blank_markers(hits, has_u);
  for (int i = 0; i < hits->n; i++) {
    double *x = hits->xyz + 3 * i, *place = hits->xyz + 3 * kept;
    if (!jt_is_usable(hits, i, has_sigma, has_u)) continue;
    if (!JT_HAS_STRIPS && kept && x[2] == place[-1] && x[1] == place[-2] && x[0] == place[-3]) continue;
    if (kept < i) {
      memcpy(place, x, 3 * sizeof *x);
      if (has_sigma) memcpy(hits->sigma + 3 * kept, hits->sigma + 3 * i, 3 * sizeof *x);
      if (has_u) hits->u[kept] = hits->u[i];
    }
    hits->row[kept++] = i;
  }
  hits->n = kept;
}

/* Whether one view is stored with a column of zeros for the other. */
static int jt_has_flat_view(const double *xyz, int n) {
  for (int axis = 0; axis < 2 && n >= @FEWEST_FLAT_HITS@; axis++) {
    int i = 0, varies = 0;
    for (; i < n && xyz[3 * i + axis] == 0; i++) varies |= xyz[3 * i + 1 - axis] != xyz[1 - axis];
    if (i == n && varies) return 1;
  }
  return 0;
}
