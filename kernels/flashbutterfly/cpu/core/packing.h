// Where signals and kernels sit in the N complex points of a transform. Each function handles the `count` points
// from `start` on, at most a strip.
//
// Signal: point t is x[t] + i x[t + N], zero past the signal's end.
// Kernel: point t is k[t] - i k_future[N - 1 - t]. The product is taken modulo x^2N + 1, so lag -1 - j wraps round to
// 2N - 1 - j with its sign flipped. The skip term is one more tap at lag 0.
#pragma once

#include "rows.h"
#include "transform.h"

namespace flashbutterfly {

// How many of the `count` times from `start` on lie before `end`.
inline int64_t count_before(int64_t end, int64_t start, int64_t count) {
  return std::clamp<int64_t>(end - start, 0, count);
}

// points <- signal * gate
inline void pack_signal(const Rows& signal, const Rows& gate, int64_t size, Complex* points, int64_t start,
                        int64_t count) {
  for (Vec Complex::*part : {&Complex::re, &Complex::im}) {
    const int64_t live = count_before(signal.length(), start, count);
    signal.read(start, live, [=](int64_t i, Vec value) { points[i].*part = value; });
    if (gate) gate.read(start, live, [=](int64_t i, Vec value) { points[i].*part *= value; });
    for (int64_t i = live; i < count; ++i) points[i].*part = Vec{};
    start += size;
  }
}

// signal <- points * gate
inline void unpack_signal(const Rows& signal, const Rows& gate, int64_t size, const Complex* points, int64_t start,
                          int64_t count) {
  if (!signal) return;
  for (Vec Complex::*part : {&Complex::re, &Complex::im}) {
    const int64_t live = count_before(signal.length(), start, count);
    if (gate) {
      Vec gated[kStrip];
      gate.read(start, live, [=, &gated](int64_t i, Vec value) { gated[i] = points[i].*part * value; });
      signal.write(start, live, [&gated](int64_t i) { return gated[i]; });
    } else {
      signal.write(start, live, [=](int64_t i) { return points[i].*part; });
    }
    start += size;
  }
}

// A kernel, or its gradient. Both directions carry the 1 / N that the inverse transform leaves out.
class KernelRows {
 public:
  KernelRows(const Operands& tensors, int64_t first_channel, int64_t channels, int64_t signal_length, int64_t size)
      : past_(tensors.k, 0, first_channel, channels),
        future_(tensors.k_future, 0, first_channel, channels),
        skip_(tensors.skip, 0, first_channel, channels),
        past_taps_(std::min(past_.length(), signal_length)),
        future_taps_(std::min(future_.length(), signal_length - 1)),
        size_(size) {}

  explicit operator bool() const { return past_ || future_ || skip_; }

  void pack(Complex* points, int64_t start, int64_t count) const {
    const float scale = 1.0f / size_;
    const int64_t mirrored = size_ - start - count;
    for (int64_t i = 0; i < count; ++i) points[i] = Complex{};
    past_.read(start, count_before(past_taps_, start, count), [=](int64_t i, Vec tap) { points[i].re = scale * tap; });
    future_.read(mirrored, count_before(future_taps_, mirrored, count),
                 [=](int64_t i, Vec tap) { points[count - 1 - i].im = -scale * tap; });
    if (start == 0 && skip_) skip_.read(0, 1, [=](int64_t, Vec skip) { points[0].re += scale * skip; });
  }

  void unpack(const Complex* points, int64_t start, int64_t count) const {
    const float scale = 1.0f / size_;
    const int64_t mirrored = size_ - start - count;
    past_.write(start, count_before(past_taps_, start, count), [=](int64_t i) { return scale * points[i].re; });
    future_.write(mirrored, count_before(future_taps_, mirrored, count),
                  [=](int64_t i) { return -scale * points[count - 1 - i].im; });
    if (start == 0 && skip_) skip_.write(0, 1, [=](int64_t) { return scale * points[0].re; });
  }

  // Taps beyond the signal's length never meet it.
  void zero_unreached_taps() const {
    const auto zero = [](int64_t) { return Vec{}; };
    past_.write(past_taps_, past_.length() - past_taps_, zero);
    future_.write(future_taps_, future_.length() - future_taps_, zero);
  }

 private:
  Rows past_, future_, skip_;
  int64_t past_taps_, future_taps_, size_;
};

}  // namespace flashbutterfly
