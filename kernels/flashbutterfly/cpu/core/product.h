// The product of two float32 matrices that fit the cache: c (rows, columns) = start + a (rows, depth) b (depth,
// columns).
//
//   for each block of `kBlockRows` rows and two vectors of columns, whose sums stay in registers:
//     for k in depth:  sums[row] += a[row, k] * b[k, the block's columns]
//
// `a` is read an element at a time, so it may have any strides. `columns` is a multiple of `kGroup`.
#pragma once

#include "simd.h"

namespace flashbutterfly {

constexpr int64_t kGroup = 16;  // floats in a cache line, and in the widest vector

ALWAYS_INLINE Vec load(const float* source) { return load_vector<Float32>(source); }
ALWAYS_INLINE void store(float* target, Vec value) { store_vector<Float32>(target, value); }

// A matrix whose rows are dense, and `pitch` floats apart.
struct Matrix {
  float* data;
  int64_t pitch;

  float* operator[](int64_t row) const { return data + row * pitch; }
};

struct Product {
  int64_t rows, columns, depth;
  const float* a;
  int64_t a_row_stride, a_depth_stride;
  Matrix b;  // its first `kGroup` columns
  int64_t b_group_stride;
  Matrix start;  // null for zeros; a pitch of 0 repeats one row
  Matrix c;

  void run() const {
    int64_t column = 0;
    for (; column + 2 * kLanes <= columns; column += 2 * kLanes) run_columns<2>(column);
    if (column < columns) run_columns<1>(column);
  }

 private:
#if defined(FLASHBUTTERFLY_AVX512) || defined(FLASHBUTTERFLY_NEON)
  static constexpr int kBlockRows = 8;
#else
  static constexpr int kBlockRows = 6;  // there are only 16 registers
#endif

  template <int vectors>
  void run_columns(int64_t column) const {
    int64_t row = 0;
    for (; row + kBlockRows <= rows; row += kBlockRows) run_block<kBlockRows, vectors>(row, column);
    for (; row + 4 <= rows; row += 4) run_block<4, vectors>(row, column);
    for (; row + 2 <= rows; row += 2) run_block<2, vectors>(row, column);
    if (row < rows) run_block<1, vectors>(row, column);
  }

  template <int height, int vectors>
  ALWAYS_INLINE void run_block(int64_t row, int64_t column) const {
    Vec sums[height][vectors];
    UNROLL for (int i = 0; i < height; ++i) {
      UNROLL for (int j = 0; j < vectors; ++j) {
        sums[i][j] = start.data ? load(start[row + i] + column + j * kLanes) : Vec{};
      }
    }
    const float *left = a + row * a_row_stride, *right = b.data + column / kGroup * b_group_stride + column % kGroup;
    const int64_t second = kLanes == kGroup ? b_group_stride : kLanes;
    _Pragma("GCC unroll 2") for (int64_t k = 0; k < depth; ++k) {
      Vec factors[vectors];
      UNROLL for (int j = 0; j < vectors; ++j) factors[j] = load(right + k * b.pitch + j * second);
      UNROLL for (int i = 0; i < height; ++i) {
        const float factor = left[i * a_row_stride + k * a_depth_stride];
        UNROLL for (int j = 0; j < vectors; ++j) sums[i][j] += factor * factors[j];
      }
    }
    float* const target = c[row] + column;
    const int64_t pitch = c.pitch;
    UNROLL for (int i = 0; i < height; ++i) {
      UNROLL for (int j = 0; j < vectors; ++j) store(target + i * pitch + j * kLanes, sums[i][j]);
    }
  }
};

}  // namespace flashbutterfly
