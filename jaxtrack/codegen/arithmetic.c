/* What the translated functions need beside libm. */

#if defined(__FAST_MATH__) || (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__)
#error "This code relies on NaN and infinity: compile it without -ffast-math and -Ofast."
#endif

/* Hints that let gcc and clang vectorise. Any other compiler gives the same results, more slowly. */
#if defined(__clang__)
#pragma clang diagnostic ignored "-Wpass-failed"
#pragma clang diagnostic ignored "-Wunused-function"
#pragma clang diagnostic ignored "-Wtautological-compare"
#define JT_INDEPENDENT \
  _Pragma("clang loop vectorize(assume_safety) interleave_count(1) unroll(disable)")
#elif defined(__GNUC__)
#pragma GCC optimize("tree-vectorize", "no-trapping-math", "no-math-errno", "fp-contract=fast")
/* These passes would turn choices between two numbers into branches, which no vector can take. */
#pragma GCC optimize("no-thread-jumps", "no-tree-pre", "no-tree-sink")
#pragma GCC diagnostic ignored "-Wtautological-compare"
#pragma GCC diagnostic ignored "-Wtype-limits"
#define JT_INDEPENDENT _Pragma("GCC ivdep") _Pragma("GCC unroll 1")
#else
#define JT_INDEPENDENT
#endif
#if defined(__GNUC__)
#define JT_APART static __attribute__((noinline))
#define JT_INLINE static inline __attribute__((always_inline))
#else
#define JT_APART static
#define JT_INLINE static inline
#endif

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__GNUC__) /* Nothing here reads errno, and a root that sets it cannot be vectorised. */
extern float sqrtf(float) __attribute__((const));
extern double sqrt(double) __attribute__((const));
#endif

#define JT_ALIGNMENT 64

JT_INLINE void *jt_aligned(void *block) { return (char *)block + -(uintptr_t)block % JT_ALIGNMENT; }

JT_INLINE int32_t jt_bits_as_int32(float x) { int32_t y; memcpy(&y, &x, 4); return y; }
JT_INLINE int64_t jt_bits_as_int64(double x) { int64_t y; memcpy(&y, &x, 8); return y; }
JT_INLINE uint32_t jt_bits_as_uint32(float x) { uint32_t y; memcpy(&y, &x, 4); return y; }
JT_INLINE uint64_t jt_bits_as_uint64(double x) { uint64_t y; memcpy(&y, &x, 8); return y; }
JT_INLINE float jt_bits_as_float32(uint32_t x) { float y; memcpy(&y, &x, 4); return y; }
JT_INLINE double jt_bits_as_float64(uint64_t x) { double y; memcpy(&y, &x, 8); return y; }

/* Unlike fmax and fmin, these keep a NaN. */
JT_INLINE double jt_max(double a, double b) { return ((a > b) | (a != a)) ? a : b; }
JT_INLINE double jt_min(double a, double b) { return ((a < b) | (a != a)) ? a : b; }
JT_INLINE float jt_maxf(float a, float b) { return ((a > b) | (a != a)) ? a : b; }
JT_INLINE float jt_minf(float a, float b) { return ((a < b) | (a != a)) ? a : b; }

/* A NaN becomes 0, and a number beyond the type's range its nearest end. */
JT_INLINE int32_t jt_int32_of(double x) {
  x = x == x ? x : 0;
  x = x < INT32_MIN ? INT32_MIN : x;
  return (int32_t)(x > INT32_MAX ? INT32_MAX : x);
}

JT_INLINE int64_t jt_int64_of(double x) {
  return x != x ? 0 : x <= -0x1p63 ? INT64_MIN : x >= 0x1p63 ? INT64_MAX : (int64_t)x;
}

JT_INLINE int64_t jt_quotient(int64_t a, int64_t b) {
  return b == 0 ? -1 : b == -1 ? (int64_t)-(uint64_t)a : a / b;
}

JT_INLINE int64_t jt_remainder(int64_t a, int64_t b) { return b == 0 ? a : b == -1 ? 0 : a % b; }

JT_INLINE int jt_bit_length(uint64_t x) {
  int length = 0;
  for (; x; x >>= 1) length++;
  return length;
}

/* libm's exp and log keep a loop from being vectorised, so these are written out. They are good to
   a few units in the last place. Like XLA, they take a denormal number for zero.

   exp(x) is 2^n exp(r), with r = x - n ln 2 within 0.35 of zero, and Taylor's series for exp(r).
   ln 2 is split in two, so that the product of n with its first part is exact. Adding 1.5 times a
   large power of two rounds to a whole number, and leaves that in the lowest bits. */
JT_INLINE float jt_expf(float x) {
  const float within = x < -87.3f ? -87.3f : x > 89.0f ? 89.0f : x;
  const float shifted = within * 1.442695041f + 0x1.8p23f, n = shifted - 0x1.8p23f;
  const float r = within - n * 0x1.62e4p-1f - n * 1.428606820e-6f, r2 = r * r;
  const float high = 1 / 24.0f + r * (1 / 120.0f) + r2 * (1 / 720.0f + r * (1 / 5040.0f));
  const float series = 1 + (r + r2 * (0.5f + r * (1 / 6.0f) + r2 * high));
  /* 2^128 is no float, so the last factor of two is taken apart. */
  const uint32_t apart = n > 0, power = jt_bits_as_uint32(shifted) + 127 - apart;
  const float result = (apart ? 2 * series : series) * jt_bits_as_float32(power << 23);
  return x < -87.3f ? 0 : result;
}

JT_INLINE double jt_exp(double x) {
  const double within = x < -708.3 ? -708.3 : x > 710 ? 710 : x;
  const double shifted = within * 1.4426950408889634 + 0x1.8p52, n = shifted - 0x1.8p52;
  const double r = within - n * 0x1.62e42feep-1 - n * 1.9082149292705877e-10;
  const double r2 = r * r, r4 = r2 * r2;
  const double low = 0.5 + r * (1 / 6.0) + r2 * (1 / 24.0 + r * (1 / 120.0));
  const double middle = 1 / 720.0 + r * (1 / 5040.0) + r2 * (1 / 40320.0 + r * (1 / 362880.0));
  const double high =
      1 / 3628800.0 + r * (1 / 39916800.0) + r2 * (1 / 479001600.0 + r * (1 / 6227020800.0));
  const double series = 1 + (r + r2 * (low + r4 * (middle + r4 * high)));
  const uint64_t power = jt_bits_as_uint64(n > 0 ? shifted - 1 : shifted) + 1023;
  const double result = (n > 0 ? 2 * series : series) * jt_bits_as_float64(power << 52);
  return x < -708.3 ? 0 : result;
}

/* x is 2^n m, with m between the roots of 1/2 and of 2. Then ln m = 2 atanh(s), with
   s = (m - 1) / (m + 1) within 0.18 of zero, whose series has only odd powers. */
JT_INLINE float jt_logf(float x) {
  const int32_t n = (int32_t)(jt_bits_as_uint32(x) - jt_bits_as_uint32(0.70710678f)) >> 23;
  const float m = jt_bits_as_float32(jt_bits_as_uint32(x) - ((uint32_t)n << 23));
  const float s = (m - 1) / (m + 1), s2 = s * s;
  const float rest = 2 / 3.0f + s2 * (2 / 5.0f) + s2 * s2 * (2 / 7.0f + s2 * (2 / 9.0f));
  const float result = (float)n * 0.69314718f + (2 * s + s * s2 * rest);
  const float special = fabsf(x) < 0x1p-126f ? -INFINITY : x < 0 ? NAN : x;
  return ((x >= 0x1p-126f) & (x < INFINITY)) ? result : special;
}

JT_INLINE double jt_log(double x) {
  const uint64_t bits = jt_bits_as_uint64(x), one = jt_bits_as_uint64(1);
  const uint64_t biased = (bits - jt_bits_as_uint64(0.7071067811865476) + one) >> 52;
  const double n = jt_bits_as_float64(biased | jt_bits_as_uint64(0x1p52)) - (0x1p52 + 1023);
  const double m = jt_bits_as_float64(bits - (biased << 52) + one);
  const double s = (m - 1) / (m + 1), s2 = s * s, s4 = s2 * s2, s8 = s4 * s4;
  const double low = 2 / 3.0 + s2 * (2 / 5.0) + s4 * (2 / 7.0 + s2 * (2 / 9.0));
  const double high = 2 / 11.0 + s2 * (2 / 13.0) + s4 * (2 / 15.0 + s2 * (2 / 17.0));
  const double rest = low + s8 * (high + s8 * (2 / 19.0 + s2 * (2 / 21.0)));
  const double result = n * 0.6931471805599453 + (2 * s + s * s2 * rest);
  const double special = fabs(x) < 0x1p-1022 ? -INFINITY : x < 0 ? NAN : x;
  return ((x >= 0x1p-1022) & (x < INFINITY)) ? result : special;
}
