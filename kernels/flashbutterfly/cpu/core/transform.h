// The FFT, computed as a tree of polynomial remainders. It works in place on a buffer of N complex vectors,
// (chunks, chunk_size, kLanes), in which each lane is an independent transform.
//
// A real signal of 2N points is a polynomial modulo x^2N + 1. Its remainder modulo x^N - i loses nothing, and is
// the complex signal z[t] = x[t] + i x[t + N]: real packing with no step to untangle the spectrum. Each level then
// splits every block, a remainder modulo x^n - c, into `radix` remainders modulo x^(n / radix) - w ζ^j, where
// w^radix = c and ζ^radix = 1. So a block has one set of twiddles, and the leaves are the spectrum, in an order
// that the inverse undoes with no permutation.
//
// The first levels cut the signal into chunks that fit the cache. They are the outer passes of the three-pass
// algorithm, and run on one narrow strip of every chunk at a time. The rest run inside a chunk, depth first:
//
//   outer_forward   for each strip, (chunks, kStrip, kLanes): fill it, then run the outer levels
//   inner           for one chunk, (chunk_size, kLanes): run the other levels, map each frequency, then undo them
//   outer_inverse   for each strip: undo the outer levels, then drain it
#pragma once

#include <algorithm>
#include <cmath>

#include "abi.h"
#include "butterfly.h"

namespace flashbutterfly {

constexpr int kLeaf = 8;        // the radix of the last level
constexpr int64_t kStrip = 16;  // points of each chunk that an outer pass takes at a time

// Applies `count` butterflies side by side, each over points `stride` apart.
template <Direction direction, int radix>
void butterflies(Complex* __restrict points, int64_t stride, int64_t count, const Twiddle* __restrict twiddles) {
  for (Complex* const end = points + count; points != end; ++points) {
    Complex x[radix];
    UNROLL for (int q = 0; q < radix; ++q) x[q] = {points[q * stride].re, points[q * stride].im};
    butterfly<direction>(x, twiddles);
    UNROLL for (int q = 0; q < radix; ++q) points[q * stride] = {x[q].re, x[q].im};
  }
}

// Calls `work` with a level's radix as a compile-time constant.
template <class Work>
ALWAYS_INLINE void with_radix(int64_t radix, Work work) {
  switch (radix) {
    case 2: return work(std::integral_constant<int, 2>{});
    case 3: return work(std::integral_constant<int, 3>{});
    case 4: return work(std::integral_constant<int, 4>{});
    case 5: return work(std::integral_constant<int, 5>{});
    default: return work(std::integral_constant<int, 8>{});
  }
}

// Which halves of the round trip through the spectrum to make.
enum Trip { kToSpectrum = 1, kFromSpectrum = 2, kRoundTrip = kToSpectrum | kFromSpectrum };

class Transform {
 public:
  explicit Transform(const Plan& plan) : plan_(plan) {
    for (int64_t level = 0; level < plan.levels; ++level) blocks_[level + 1] = blocks_[level] * plan.radices[level];
    for (int64_t level = 0; level <= plan.levels; ++level) block_size_[level] = plan.size / blocks_[level];
  }

  int64_t size() const { return plan_.size; }
  int64_t chunks() const { return blocks_[plan_.outer_levels]; }
  int64_t chunk_size() const { return block_size_[plan_.outer_levels]; }
  // The gap after each chunk keeps a strip from falling into a few cache sets.
  int64_t chunk_pitch() const { return chunk_size() + kStrip + 1; }
  int64_t buffer_size() const { return chunks() * chunk_pitch(); }

  void fill_twiddles(int64_t level = 0, int64_t block = 0, double angle = M_PI / 2) const {
    if (level == plan_.levels) return;
    const int64_t radix = plan_.radices[level];
    Twiddle* powers = twiddles(level, block);
    for (int64_t q = 1; q < radix; ++q) powers[q - 1] = unit(angle * q / radix);
    for (int64_t j = 0; j < radix; ++j) fill_twiddles(level + 1, block * radix + j, (angle + 2 * M_PI * j) / radix);
  }

  // Runs the first pass. `fill(points, start, count)` writes points [start, start + count) of the signal.
  template <class Fill>
  void outer_forward(Complex* buffer, Fill&& fill) const {
    for (int64_t column = 0; column < chunk_size(); column += kStrip) {
      visit_strip(buffer, column, fill);
      for (int64_t level = 0; level < plan_.outer_levels; ++level) outer_level<kForward>(buffer, column, level);
    }
  }

  // Runs the first pass as `outer_forward` does, but takes each point straight into its first butterfly.
  // `read(time)` gives the signal's value. If `real`, it is zero from the time `size()` on.
  template <bool real, class Read>
  void outer_forward_from(Complex* buffer, Read read) const {
    for (int64_t column = 0; column < chunk_size(); column += kStrip) {
      for_each_first_butterfly(buffer, column, [read, size = size()](auto constant, FirstButterfly at) {
        constexpr int radix = decltype(constant)::value;
        Complex x[radix];
        UNROLL for (int q = 0; q < radix; ++q) {
          const Vec re = read(at.time + q * at.time_stride);
          x[q] = {re, real ? Vec{} : read(at.time + q * at.time_stride + size)};
          if (q)
            x[q] = real ? Complex{at.powers[q - 1].re * re, at.powers[q - 1].im * re} : times(x[q], at.powers[q - 1]);
        }
        dft<kForward>(x);
        UNROLL for (int q = 0; q < radix; ++q) at.point[q * at.stride] = {x[q].re, x[q].im};
      });
      for (int64_t level = 1; level < plan_.outer_levels; ++level) outer_level<kForward>(buffer, column, level);
    }
  }

  // Runs the second pass on one chunk. `at_frequency(value, index)` gives the new value of `buffer[index]`, a point of
  // the spectrum, while that is still in registers.
  template <Trip trip, class AtFrequency>
  void inner(Complex* buffer, int64_t chunk, AtFrequency&& at_frequency) const {
    if (plan_.outer_levels == plan_.levels - 1)
      return leaves<trip>(buffer, chunk * chunk_pitch(), chunk, 1, at_frequency);
    descend<trip>(buffer, chunk * chunk_pitch(), plan_.outer_levels, chunk, at_frequency);
  }

  template <Trip trip>
  void inner(Complex* buffer, int64_t chunk) const {
    inner<trip>(buffer, chunk, [](Complex value, int64_t) { return value; });
  }

  // Runs the third pass. `drain(points, start, count)` receives the signal, multiplied by `size()`.
  template <class Drain>
  void outer_inverse(Complex* buffer, Drain&& drain) const {
    for (int64_t column = 0; column < chunk_size(); column += kStrip) {
      for (int64_t level = plan_.outer_levels; level-- > 0;) outer_level<kInverse>(buffer, column, level);
      visit_strip(buffer, column, drain);
    }
  }

  // Runs the third pass as `outer_inverse` does, but gives each result straight to `write(time, value)`.
  template <bool real, class Write>
  void outer_inverse_to(Complex* buffer, Write write) const {
    for (int64_t column = 0; column < chunk_size(); column += kStrip) {
      for (int64_t level = plan_.outer_levels; level-- > 1;) outer_level<kInverse>(buffer, column, level);
      for_each_first_butterfly(buffer, column, [write, size = size()](auto constant, FirstButterfly at) {
        constexpr int radix = decltype(constant)::value;
        Complex x[radix];
        UNROLL for (int q = 0; q < radix; ++q) x[q] = {at.point[q * at.stride].re, at.point[q * at.stride].im};
        butterfly<kInverse>(x, at.powers);
        UNROLL for (int q = 0; q < radix; ++q) {
          write(at.time + q * at.time_stride, x[q].re);
          if (!real) write(at.time + q * at.time_stride + size, x[q].im);
        }
      });
    }
  }

  bool has_outer_level() const { return plan_.outer_levels > 0; }

 private:
  // A butterfly of the first level: its first point, in the buffer and in time, and the distances to its others.
  struct FirstButterfly {
    Complex* point;
    int64_t stride, time, time_stride;
    const Twiddle* powers;
  };

  template <class Work>
  void for_each_first_butterfly(Complex* buffer, int64_t column, Work work) const {
    with_radix(
        plan_.radices[0], [&](auto radix) __attribute__((flatten)) {
          const Work local = work;  // which no store can change, so that its fields may stay in registers
          for (int64_t chunk = 0, count = chunks() / radix; chunk < count; ++chunk) {
            FirstButterfly at{buffer + chunk * chunk_pitch() + column, count * chunk_pitch(),
                              chunk * chunk_size() + column, block_size_[1], twiddles(0, 0)};
            for (const int64_t end = at.time + strip_width(column); at.time < end; ++at.time, ++at.point)
              local(radix, at);
          }
        });
  }

  static constexpr int kMaxLevels = 63;  // a level at least doubles a 64-bit size

  // Returns a block's radix - 1 twiddles. The levels above it hold blocks_[level] - 1 twiddles between them.
  Twiddle* twiddles(int64_t level, int64_t block) const {
    return reinterpret_cast<Twiddle*>(plan_.twiddles) + blocks_[level] - 1 + block * (plan_.radices[level] - 1);
  }

  int64_t strip_width(int64_t column) const { return std::min(kStrip, chunk_size() - column); }

  template <class Visit>
  void visit_strip(Complex* buffer, int64_t column, Visit& visit) const {
    for (int64_t chunk = 0; chunk < chunks(); ++chunk) {
      visit(buffer + chunk * chunk_pitch() + column, chunk * chunk_size() + column, strip_width(column));
    }
  }

  template <Direction direction>
  void step(Complex* points, int64_t stride, int64_t count, int64_t level, int64_t block) const {
    const Twiddle* powers = twiddles(level, block);
    with_radix(plan_.radices[level], [=](auto radix) { butterflies<direction, radix>(points, stride, count, powers); });
  }

  template <Direction direction>
  void outer_level(Complex* buffer, int64_t column, int64_t level) const {
    const int64_t child_chunks = chunks() / blocks_[level + 1];
    const int64_t stride = child_chunks * chunk_pitch();
    for (int64_t block = 0; block < blocks_[level]; ++block) {
      Complex* first = buffer + block * plan_.radices[level] * stride + column;
      for (int64_t chunk = 0; chunk < child_chunks; ++chunk) {
        step<direction>(first + chunk * chunk_pitch(), stride, strip_width(column), level, block);
      }
    }
  }

  template <Trip trip, class AtFrequency>
  void descend(Complex* buffer, int64_t start, int64_t level, int64_t block, AtFrequency& at_frequency) const {
    const int64_t radix = plan_.radices[level], child_size = block_size_[level + 1];
    if (trip & kToSpectrum) step<kForward>(buffer + start, child_size, child_size, level, block);
    if (child_size == kLeaf) {
      leaves<trip>(buffer, start, block * radix, radix, at_frequency);
    } else {
      for (int64_t j = 0; j < radix; ++j) {
        descend<trip>(buffer, start + j * child_size, level + 1, block * radix + j, at_frequency);
      }
    }
    if (trip & kFromSpectrum) step<kInverse>(buffer + start, child_size, child_size, level, block);
  }

  template <Trip trip, class AtFrequency>
  void leaves(Complex* buffer, int64_t start, int64_t block, int64_t count, AtFrequency at_frequency) const {
    const Twiddle* powers = twiddles(plan_.levels - 1, block);
    for (const int64_t end = start + count * kLeaf; start != end; start += kLeaf, powers += kLeaf - 1) {
      Complex x[kLeaf];
      UNROLL for (int q = 0; q < kLeaf; ++q) x[q] = {buffer[start + q].re, buffer[start + q].im};
      if (trip & kToSpectrum) butterfly<kForward>(x, powers);
      UNROLL for (int q = 0; q < kLeaf; ++q) x[q] = at_frequency(x[q], start + q);
      if (trip & kFromSpectrum) butterfly<kInverse>(x, powers);
      UNROLL for (int q = 0; q < kLeaf; ++q) buffer[start + q] = {x[q].re, x[q].im};
    }
  }

  const Plan& plan_;
  int64_t blocks_[kMaxLevels + 1] = {1};
  int64_t block_size_[kMaxLevels + 1];
};

}  // namespace flashbutterfly
