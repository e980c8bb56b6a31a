// Functions of each element of a vector: the sigmoid, both forms of GELU, and the random bits of dropout.
//
// The results are within about 3e-7 of the exact ones, in units of the larger of 1 and the input. A NaN stays a NaN.
#pragma once

#include "simd.h"

namespace flashbutterfly {

// A function's value, and its derivative.
struct Activated {
  Vec value, slope;
};

// Computes exp(x) as 2^n exp(r), with r = x - n ln 2 near zero. It saturates at ±60, well before subnormal numbers,
// which are slow.
ALWAYS_INLINE Vec exponential(Vec x) {
  constexpr float kRounder = 0x1.8p23f;  // adding it leaves the nearest integer in the last bits
  const Vec limit = Vec{} + 60.0f;
  x = -limit > x ? -limit : x;
  x = limit < x ? limit : x;
  const Vec rounded = x * 1.44269504f + kRounder, n = rounded - kRounder;
  const Vec r = x - n * 0.693359375f + n * 2.12194440e-4f;
  const Vec series = 1 + r * (1 + r * (0.5f + r * (1.0f / 6 + r * (1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720))))));
  return series * (Vec)(((Bits32)rounded + 127) << 23);
}

ALWAYS_INLINE Vec sigmoid(Vec x) { return 1 / (1 + exponential(-x)); }

// Computes x Φ(x), where Φ is the normal distribution function, by formula 26.2.17 of Abramowitz and Stegun.
ALWAYS_INLINE Activated gelu(Vec x) {
  const Vec density = 0.398942280f * exponential(-0.5f * x * x);
  const Vec t = 1 / (1 + 0.2316419f * (Vec)((Bits32)x & 0x7fffffff));
  const Vec tail =
      density * t * (0.319381530f + t * (-0.356563782f + t * (1.781477937f + t * (-1.821255978f + t * 1.330274429f))));
  const Vec share = x < 0 ? tail : 1 - tail;
  return {x * share, share + x * density};
}

// Computes GELU's tanh form, which equals x sigmoid(a x + b x³).
ALWAYS_INLINE Activated tanh_gelu(Vec x) {
  constexpr float kA = 1.595769122f, kB = 0.044715f * kA;
  const Vec square = x * x, share = sigmoid(x * (kA + kB * square)), value = x * share;
  return {value, share + value * (1 - share) * (kA + 3 * kB * square)};
}

// Hashes the numbers first, first + 1, ... with a seed, by Wellons's `lowbias32`. An element's bits follow from its
// index alone, so the backward pass can draw them again, and they do not depend on the threads or the lanes.
ALWAYS_INLINE Bits32 random_bits(uint64_t seed, uint64_t first) {
  Bits32 bits;
  UNROLL for (int lane = 0; lane < kLanes; ++lane) bits[lane] = lane;
  bits += uint32_t(first + seed);
  bits = (bits ^ (bits >> 16)) * 0x7feb352d;
  bits += uint32_t((seed >> 32) + (first >> 32));  // or two seeds would give one sequence, shifted
  return (bits ^ (bits >> 15)) * 0x846ca68b;       // only the high bits are well mixed, and only they are used
}

}  // namespace flashbutterfly
