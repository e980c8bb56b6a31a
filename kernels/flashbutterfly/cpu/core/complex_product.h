// The product of two complex float32 matrices that fit the cache: c (rows, columns) = a (rows, depth) b (depth,
// columns).
//
// It works as `product.h` does, on separate planes of real and imaginary parts. `a` may have any strides, and `columns`
// is a multiple of `kLanes`.
#pragma once

#include "product.h"

namespace flashbutterfly {

struct Planes {
  float *re, *im;
};

// What a product does besides, as a sum of flags.
enum ProductForm { kRealA = 1, kConjugateA = 2, kRealC = 4, kAddToC = 8 };

struct ComplexProduct {
  int64_t rows, columns, depth;
  Planes a;
  int64_t a_row_stride, a_depth_stride;
  Planes b, c;  // dense, with rows of `columns`

  template <int form = 0>
  void run() const {
    int64_t row = 0;
    for (; row + kBlockRows <= rows; row += kBlockRows) run_rows<form, kBlockRows>(row);
    for (; row + 2 <= rows; row += 2) run_rows<form, 2>(row);
    if (row < rows) run_rows<form, 1>(row);
  }

 private:
#if defined(FLASHBUTTERFLY_AVX512) || defined(FLASHBUTTERFLY_NEON)
  static constexpr int kBlockRows = 8;
#else
  static constexpr int kBlockRows = 4;  // there are only 16 registers
#endif

  template <int form, int height>
  void run_rows(int64_t row) const {
    const ComplexProduct own = *this;  // a store through a float could change the fields, for all the compiler knows
    for (int64_t column = 0; column < columns; column += kLanes) own.run_block<form, height>(row, column);
  }

  template <int form, int height>
  ALWAYS_INLINE void run_block(int64_t row, int64_t column) const {
    Vec re[height] = {}, im[height] = {};  // for a real `c`, `im` holds half of its sum, to shorten the chain
    for (int64_t k = 0; k < depth; ++k) {
      const Vec b_re = load(b.re + k * columns + column), b_im = load(b.im + k * columns + column);
      UNROLL for (int i = 0; i < height; ++i) {
        const int64_t at = (row + i) * a_row_stride + k * a_depth_stride;
        re[i] += a.re[at] * b_re;
        if constexpr (!(form & kRealC)) im[i] += a.re[at] * b_im;
        if constexpr (!(form & kRealA)) {
          constexpr float sign = form & kConjugateA ? -1 : 1;
          (form & kRealC ? im[i] : re[i]) -= sign * (a.im[at] * b_im);
          if constexpr (!(form & kRealC)) im[i] += sign * (a.im[at] * b_re);
        }
      }
    }
    UNROLL for (int i = 0; i < height; ++i) {
      const int64_t at = (row + i) * columns + column;
      if constexpr (form & kRealC) {
        store(c.re + at, re[i] + im[i]);
      } else {
        store(c.re + at, form & kAddToC ? load(c.re + at) + re[i] : re[i]);
        store(c.im + at, form & kAddToC ? load(c.im + at) + im[i] : im[i]);
      }
    }
  }
};

}  // namespace flashbutterfly
