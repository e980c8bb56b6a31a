// Complex vectors, and the small DFTs that every transform is made of.
//
// A `Complex` holds `kLanes` independent complex numbers. A butterfly maps `radix` of them, (radix, kLanes), in place:
//
//   forward   x[j] <- sum_q x[q] w^q exp(2πi jq / radix)       // w is the twiddle, which all lanes share
//   inverse   x[q] <- conj(w^q) sum_j x[j] exp(-2πi jq / radix)
//
// The radix is 2, 3, 4, 5, 8 or 16. Neither direction scales, so a round trip multiplies by the radix.
#pragma once

#include <cmath>

#include "simd.h"

namespace flashbutterfly {

struct Complex {
  Vec re, im;
};

// One complex number, shared by all lanes.
struct Twiddle {
  float re, im;
};

inline Twiddle unit(double angle) { return {float(std::cos(angle)), float(std::sin(angle))}; }

ALWAYS_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
ALWAYS_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
ALWAYS_INLINE Complex operator*(float scale, Complex a) { return {scale * a.re, scale * a.im}; }

template <class Factor>
ALWAYS_INLINE Complex times(Complex a, const Factor& b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

template <class Factor>
ALWAYS_INLINE Complex times_conjugate(Complex a, const Factor& b) {
  return {a.re * b.re + a.im * b.im, a.im * b.re - a.re * b.im};
}

enum Direction { kForward, kInverse };

// Multiplies by i going forward, and by -i going back.
template <Direction direction>
ALWAYS_INLINE Complex quarter_turn(Complex a) {
  return direction == kForward ? Complex{-a.im, a.re} : Complex{a.im, -a.re};
}

// x[j] <- sum_q x[q] exp(±2πi jq / radix), unscaled, with + going forward.
template <Direction direction>
ALWAYS_INLINE void dft(Complex (&x)[2]) {
  const Complex difference = x[0] - x[1];
  x[0] = x[0] + x[1];
  x[1] = difference;
}

template <Direction direction>
ALWAYS_INLINE void dft(Complex (&x)[3]) {
  constexpr float kSin = 0.86602540378443865f;
  const Complex sum = x[1] + x[2], turned = quarter_turn<direction>(x[1] - x[2]);
  const Complex centre = x[0] - 0.5f * sum;
  x[0] = x[0] + sum;
  x[1] = centre + kSin * turned;
  x[2] = centre - kSin * turned;
}

template <Direction direction>
ALWAYS_INLINE void dft(Complex (&x)[4]) {
  const Complex even_sum = x[0] + x[2], even_difference = x[0] - x[2];
  const Complex odd_sum = x[1] + x[3], odd_turned = quarter_turn<direction>(x[1] - x[3]);
  x[0] = even_sum + odd_sum;
  x[1] = even_difference + odd_turned;
  x[2] = even_sum - odd_sum;
  x[3] = even_difference - odd_turned;
}

template <Direction direction>
ALWAYS_INLINE void dft(Complex (&x)[5]) {
  constexpr float kCos1 = 0.30901699437494742f, kSin1 = 0.95105651629515357f;
  constexpr float kCos2 = -0.80901699437494742f, kSin2 = 0.58778525229247313f;
  const Complex sum1 = x[1] + x[4], turned1 = quarter_turn<direction>(x[1] - x[4]);
  const Complex sum2 = x[2] + x[3], turned2 = quarter_turn<direction>(x[2] - x[3]);
  const Complex centre1 = x[0] + kCos1 * sum1 + kCos2 * sum2, offset1 = kSin1 * turned1 + kSin2 * turned2;
  const Complex centre2 = x[0] + kCos2 * sum1 + kCos1 * sum2, offset2 = kSin2 * turned1 - kSin1 * turned2;
  x[0] = x[0] + sum1 + sum2;
  x[1] = centre1 + offset1;
  x[2] = centre2 + offset2;
  x[3] = centre2 - offset2;
  x[4] = centre1 - offset1;
}

template <Direction direction>
ALWAYS_INLINE void dft(Complex (&x)[8]) {
  constexpr float kRootHalf = 0.70710678118654752f;
  Complex even[4] = {x[0], x[2], x[4], x[6]}, odd[4] = {x[1], x[3], x[5], x[7]};
  dft<direction>(even);
  dft<direction>(odd);
  odd[1] = kRootHalf * (quarter_turn<direction>(odd[1]) + odd[1]);
  odd[2] = quarter_turn<direction>(odd[2]);
  odd[3] = kRootHalf * (quarter_turn<direction>(odd[3]) - odd[3]);
  UNROLL for (int j = 0; j < 4; ++j) {
    x[j] = even[j] + odd[j];
    x[j + 4] = even[j] - odd[j];
  }
}

template <Direction direction>
ALWAYS_INLINE void dft(Complex (&x)[16]) {
  constexpr float kCos = 0.92387953251128676f, kSin = 0.38268343236508977f, kRootHalf = 0.70710678118654752f;
  constexpr float kSign = direction == kForward ? 1 : -1;
  Complex columns[4][4];
  UNROLL for (int q = 0; q < 4; ++q) {
    UNROLL for (int row = 0; row < 4; ++row) columns[q][row] = x[q + 4 * row];
    dft<direction>(columns[q]);
  }
  // Multiply columns[q][j] by exp(±2πi jq / 16).
  columns[1][1] = times(columns[1][1], Twiddle{kCos, kSign * kSin});
  columns[1][3] = times(columns[1][3], Twiddle{kSin, kSign * kCos});
  columns[3][1] = times(columns[3][1], Twiddle{kSin, kSign * kCos});
  columns[3][3] = times(columns[3][3], Twiddle{-kCos, -kSign * kSin});
  columns[1][2] = kRootHalf * (quarter_turn<direction>(columns[1][2]) + columns[1][2]);
  columns[2][1] = kRootHalf * (quarter_turn<direction>(columns[2][1]) + columns[2][1]);
  columns[2][3] = kRootHalf * (quarter_turn<direction>(columns[2][3]) - columns[2][3]);
  columns[3][2] = kRootHalf * (quarter_turn<direction>(columns[3][2]) - columns[3][2]);
  columns[2][2] = quarter_turn<direction>(columns[2][2]);
  UNROLL for (int j = 0; j < 4; ++j) {
    Complex row[4] = {columns[0][j], columns[1][j], columns[2][j], columns[3][j]};
    dft<direction>(row);
    UNROLL for (int q = 0; q < 4; ++q) x[j + 4 * q] = row[q];
  }
}

// Applies one step of the transform, or `radix` times its inverse. `twiddles` holds w, w², ..., w^(radix - 1).
template <Direction direction, int radix>
ALWAYS_INLINE void butterfly(Complex (&x)[radix], const Twiddle* twiddles) {
  if constexpr (direction == kForward) {
    UNROLL for (int q = 1; q < radix; ++q) x[q] = times(x[q], twiddles[q - 1]);
    dft<kForward>(x);
  } else {
    dft<kInverse>(x);
    UNROLL for (int q = 1; q < radix; ++q) x[q] = times_conjugate(x[q], twiddles[q - 1]);
  }
}

}  // namespace flashbutterfly
