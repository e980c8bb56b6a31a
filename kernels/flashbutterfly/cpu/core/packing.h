// Packs real signals and kernels, of up to 2N values a row, into the N complex points of a transform, and unpacks them.
//
//   signal   point t = x[t] + i x[t + N], with zeros past the signal's end
//   kernel   point t = k[t] - i k_future[N - 1 - t]
//
// The product is taken modulo x^2N + 1, so lag -1 - j wraps round to 2N - 1 - j with its sign flipped. The skip term is
// one more tap at lag 0. Each function handles the points at `times`, at most a strip: (times.count, kLanes).
#pragma once

#include "lanes.h"
#include "transform.h"

namespace flashbutterfly {

// Writes signal * gate into `points`, with zeros before the time `from`. Imaginary parts are written only if `whole`.
template <class Rows>
void pack_signal(const Rows& signal, const Rows& gate, int64_t size, bool whole, int64_t from, Complex* points,
                 const Times& times) {
  const auto pack = [&](Vec Complex::*part, const Times& half) {
    const int64_t live = signal.read(half, [=](int64_t i, Vec value) { points[i].*part = value; });
    if (gate) gate.read(half, [=](int64_t i, Vec value) { points[i].*part *= value; });
    for (int64_t i = live; i < half.count; ++i) points[i].*part = Vec{};
    for (int64_t i = half.count_before(from); i-- > 0;) points[i].*part = Vec{};
  };
  pack(&Complex::re, times);
  if (whole) pack(&Complex::im, times.later(size));
}

// Writes points * gate into `signal`, from the time `from` on.
template <class Rows>
void unpack_signal(const Rows& signal, const Rows& gate, int64_t size, int64_t from, const Complex* points,
                   const Times& times) {
  const auto unpack = [&](Vec Complex::*part, const Times& half) {
    const int64_t skipped = half.count_before(from);
    const Times kept{half.start + skipped * half.step, half.count - skipped, half.step};
    write_gated(signal, gate, kept, [first = points + skipped, part](int64_t i) { return first[i].*part; });
  };
  if (signal) unpack(&Complex::re, times);
  if (signal.length() > size) unpack(&Complex::im, times.later(size));
}

// Packs a kernel, or unpacks its gradient. Both apply the 1 / N that the inverse transform leaves out.
template <class Rows>
class KernelRows {
 public:
  KernelRows(const Operands& tensors, const Place& place, int64_t signal_length, int64_t size)
      : all_past_(tensors.k, place),
        all_future_(tensors.k_future, place),
        past_(all_past_.first(signal_length)),
        future_(all_future_.first(signal_length - 1)),
        skip_(tensors.skip, place),
        size_(size),
        scale_(1.0f / size) {}

  explicit operator bool() const { return past_ || future_ || skip_; }
  bool is_real() const { return !future_; }

  void pack(Complex* points, const Times& times) const {
    const float scale = scale_;
    Complex* last = points + times.count - 1;
    for (int64_t i = 0; i < times.count; ++i) points[i] = Complex{};
    past_.read(times, [=](int64_t i, Vec tap) { points[i].re = scale * tap; });
    future_.read(mirrored(times), [=](int64_t i, Vec tap) { last[-i].im = -scale * Rows::reversed(tap); });
    skip_.read(times, [=](int64_t i, Vec skip) { points[i].re += scale * skip; });
  }

  void unpack(const Complex* points, const Times& times) const {
    const Complex* last = points + times.count - 1;
    const auto real_part = [=, scale = scale_](int64_t i) { return scale * points[i].re; };
    past_.write(times, real_part);
    future_.write(mirrored(times), [=, scale = scale_](int64_t i) { return -scale * Rows::reversed(last[-i].im); });
    skip_.write(times, real_part);
  }

  // Zeroes the gradient of the taps beyond the signal's length, which never meet it.
  void zero_unreached_taps() const {
    const auto zero = [](int64_t) { return Vec{}; };
    all_past_.write({past_.length(), all_past_.length(), Rows::kTimes}, zero);
    all_future_.write({future_.length(), all_future_.length(), Rows::kTimes}, zero);
  }

 private:
  // Returns the times N - 1 - t, in rising order.
  Times mirrored(const Times& times) const {
    return {size_ - times.start - (times.count - 1) * times.step - Rows::kTimes, times.count, times.step};
  }

  Rows all_past_, all_future_, past_, future_, skip_;
  int64_t size_;
  float scale_;
};

}  // namespace flashbutterfly
