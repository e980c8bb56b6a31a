// Turns one row into `kLanes` shorter problems, one in each lane, so that the same transform serves a single row.
//
// The row's kLanes M complex points are seen as a (kLanes, M) matrix. Each square tile of `kLanes` columns t becomes:
//
//   x = butterfly(row[:, t])                  // (kLanes, kLanes), with one column in each lane
//   points[t] = transpose(x) * twists[t]      // (kLanes, kLanes), with one problem of M points in each lane
//
// In the terms of `transform.h`, a level of radix `kLanes` splits a remainder modulo x^(kLanes M) - i into remainders
// modulo x^M - c[j]. Their coefficients are transposed, so that lane j holds remainder j. Putting x = w[j] y, with
// w[j]^M = c[j] / i, makes every modulus y^M - i, which is the transform's. That multiplies coefficient t by the twist
// w[j]^t.
#pragma once

#include <cmath>

#include "abi.h"
#include "butterfly.h"

namespace flashbutterfly {

class Fold {
 public:
  explicit Fold(const Plan& plan) : twists_(static_cast<Complex*>(plan.twists)), size_(plan.size) {
    for (int q = 1; q < kLanes; ++q) twiddles_[q - 1] = unit(M_PI / 2 * q / kLanes);
  }

  void fill_twists() const {
    for (int j = 0; j < kLanes; ++j) {
      const double angle = ((M_PI / 2 + 2 * M_PI * j) / kLanes - M_PI / 2) / size_;
      for (int64_t t = 0; t < size_; ++t) {
        const Twiddle twist = unit(angle * t);
        twists_[t].re[j] = twist.re;
        twists_[t].im[j] = twist.im;
      }
    }
  }

  // Folds one tile in place. On entry, lane i of tile[q] is the row's point q M + start + i. On exit, tile[i] is the
  // transform's point start + i. The imaginary parts of a `real` tile are not read.
  template <bool real>
  __attribute__((noinline)) void forward(Complex* __restrict tile, int64_t start) const {
    Complex x[kLanes] = {{tile[0].re, real ? Vec{} : tile[0].im}};
    UNROLL for (int q = 1; q < kLanes; ++q) {
      const Twiddle w = twiddles_[q - 1];
      x[q] = real ? Complex{w.re * tile[q].re, w.im * tile[q].re} : times({tile[q].re, tile[q].im}, w);
    }
    dft<kForward>(x);
    transpose_parts(x);
    const Complex* twists = twists_ + start;
    UNROLL for (int i = 0; i < kLanes; ++i) store(tile[i], times(x[i], twists[i]));
  }

  // Undoes `forward`, leaving a factor of `kLanes`. The imaginary parts of a `real` tile are not computed.
  template <bool real>
  __attribute__((noinline)) void inverse(Complex* __restrict tile, int64_t start) const {
    const Complex* twists = twists_ + start;
    Complex x[kLanes];
    UNROLL for (int i = 0; i < kLanes; ++i) x[i] = times_conjugate({tile[i].re, tile[i].im}, twists[i]);
    transpose_parts(x);
    butterfly<kInverse>(x, twiddles_);
    UNROLL for (int q = 0; q < kLanes; ++q) {
      tile[q].re = x[q].re;
      if (!real) tile[q].im = x[q].im;
    }
  }

 private:
  static ALWAYS_INLINE void store(Complex& target, Complex value) { target = {value.re, value.im}; }

  static ALWAYS_INLINE void transpose_parts(Complex (&x)[kLanes]) {
    Vec re[kLanes], im[kLanes];
    UNROLL for (int i = 0; i < kLanes; ++i) re[i] = x[i].re, im[i] = x[i].im;
    transpose(re);
    transpose(im);
    UNROLL for (int i = 0; i < kLanes; ++i) x[i] = {re[i], im[i]};
  }

  Complex* twists_;
  int64_t size_;
  Twiddle twiddles_[kLanes - 1];
};

}  // namespace flashbutterfly
