// Convolves by direct sums, for a kernel of at most 32 taps. The signals, (batch, channels, length), are visited in the
// order of memory, in strips of up to 32 vectors. With the names of `convolution.h`, each strip computes:
//
//   x = in_gate u, with the margins that the taps reach                      // (32 + margins, kLanes)
//   forward    z[t] = sum over lags of weight[lag] x[t - lag]                // weight is (taps, channels)
//   backward   dx[t] = sum over lags of weight[lag] dz[t + lag]
//              sums[lag] += sum over t of dz[t] x[t - lag]                   // (taps, channels) for each worker
//
// Future taps have negative lags, and skip is added to lag 0. The workers' sums add up to the weights' gradient.
#pragma once

#include "channel_lanes.h"
#include "threads.h"

namespace flashbutterfly {

constexpr int kMostDirectTaps = 32;

// Runs one call of the operator as direct sums. `Rows` is `ChannelLanes` or `TimeLanes`.
template <class Rows>
class FewTaps {
 public:
  FewTaps(const Schedule& schedule, const Operands& inputs)
      : schedule_(schedule),
        inputs_(inputs),
        past_(std::min(inputs.k.length, inputs.u.length)),
        future_(std::min(inputs.k_future.length, inputs.u.length - 1)),
        taps_(past_ + future_),
        pitch_(ceil_div(schedule.channels, kLanes) * kLanes) {}

  // The workspace holds the weights and each worker's sums. Each is (taps, channels), with the furthest future first.
  int64_t workspace_bytes(bool backward) const { return taps_ * pitch_ * 8 * (1 + backward * schedule_.workers); }

  void forward(const Tensor& y) const {
    load_weights();
    for_each_strip([&](int64_t, const Place& at, const Times& times) {
      if constexpr (Rows::kTimes == 1) {
        if (filter_in_place(y, at, times)) return;
      }
      const Strip x(inputs_.u, inputs_.in_gate, at, times, past_ - 1, future_);
      Vec z[kStrip];
      filter(x, at, times, -1, z);
      write_gated(Rows(y, at), Rows(inputs_.out_gate, at), times, [&z](int64_t i) { return z[i]; });
    });
  }

  void backward(const Tensor& grad_y, const Operands& grads, const Tensor& z_gate) const {
    const bool needs_sums = grads.k.data || grads.skip.data || grads.k_future.data;
    load_weights();
    std::fill(sums(0), sums(schedule_.workers), 0.0);
    for_each_strip([&](int64_t worker, const Place& at, const Times& times) {
      const Strip x(inputs_.u, inputs_.in_gate, at, times, past_ - 1, future_);
      const Strip dz(grad_y, inputs_.out_gate, at, times, future_, past_ - 1);
      Vec result[kStrip];
      const auto write = [&](const Tensor& target, const Tensor& gate) {
        if (target.data) write_gated(Rows(target, at), Rows(gate, at), times, [&](int64_t i) { return result[i]; });
      };
      if (grads.out_gate.data) filter(x, at, times, -1, result);
      write(grads.out_gate, z_gate);
      filter(dz, at, times, 1, result);
      write(grads.u, inputs_.in_gate);
      write(grads.in_gate, inputs_.u);
      if (needs_sums) correlate(x, dz, times, sums(worker) + at.channel);
    });
    if (needs_sums) store_sums(grads);
  }

 private:
  static constexpr int64_t kStrip = kMostGated, kMargin = kMostDirectTaps;  // vectors
  static constexpr int kStep = kLanes / Rows::kTimes;  // floats from one time to the next, in a strip
  static constexpr int kAtOnce = 8;                    // independent sums, which hide the latency of each

  // A gated signal, with the times `before` and `after` it that the taps reach. It is zero past the row's ends.
  class Strip {
   public:
    Strip(const Tensor& signal, const Tensor& gate, const Place& at, const Times& times, int64_t before,
          int64_t after) {
      const int64_t lead = ceil_div(before, Rows::kTimes), missing = times.start ? 0 : lead;
      const int64_t count = lead - missing + ceil_div(times.count, kAtOnce) * kAtOnce + ceil_div(after, Rows::kTimes);
      const Times wide{times.start - (lead - missing) * Rows::kTimes, count, Rows::kTimes};
      Vec* first = values_ + kMargin - lead + missing;
      const int64_t live = Rows(signal, at).read(wide, [=](int64_t i, Vec value) { first[i] = value; });
      if (gate.data) Rows(gate, at).read(wide, [=](int64_t i, Vec value) { first[i] *= value; });
      std::fill(first - missing, first, Vec{});
      std::fill(first + live, first + count, Vec{});
    }

    Vec at(int64_t index, int64_t later) const {
      return load_vector<Float32>(reinterpret_cast<const float*>(values_ + kMargin + index) + later * kStep);
    }

   private:
    Vec values_[kMargin + kStrip + kMargin];
  };

  float* weights() const { return static_cast<float*>(schedule_.workspace); }
  double* sums(int64_t worker) const {
    return static_cast<double*>(schedule_.workspace) + (1 + worker) * taps_ * pitch_;
  }

  template <class Work>
  void for_each_strip(Work work) const {
    const int64_t groups = ceil_div(schedule_.channels, Rows::kChannels),
                  vectors = ceil_div(inputs_.u.length, Rows::kTimes);
    const int64_t strips = ceil_div(vectors, kStrip);
    constexpr bool kAcross = Rows::kTimes == 1;
    share_out(schedule_, schedule_.batch * (kAcross ? strips : groups), [&](int64_t worker, int64_t index) {
      const int64_t entry = index / (kAcross ? strips : groups), outer = index % (kAcross ? strips : groups);
      for (int64_t inner = 0; inner < (kAcross ? groups : strips); ++inner) {
        const int64_t group = kAcross ? inner : outer, first = (kAcross ? outer : inner) * kStrip;
        work(worker, Place{entry, group * Rows::kChannels, schedule_.channels, 0, 0, 0},
             Times{first * Rows::kTimes, std::min(kStrip, vectors - first), Rows::kTimes});
      }
    });
  }

  // result[t] = sum of weight[lag] signal[t + direction lag]
  void filter(const Strip& signal, const Place& at, const Times& times, int direction, Vec* result) const {
    for (int64_t first = 0; first < times.count; first += kAtOnce) {
      Vec totals[kAtOnce] = {};
      for (int64_t tap = 0; tap < taps_; ++tap) {
        const float* own = weights() + tap * pitch_ + at.channel;
        const Vec weight = Rows::kTimes == 1 ? load_vector<Float32>(own) : broadcast<Float32>(*own);
        UNROLL for (int i = 0; i < kAtOnce; ++i) totals[i] +=
            weight * signal.at(first + i, direction * (tap - future_));
      }
      UNROLL for (int i = 0; i < kAtOnce; ++i) result[first + i] = totals[i];
    }
  }

  // Runs a strip forward with no copy, and returns true, if it is ungated float32 and its taps stay within the row.
  bool filter_in_place(const Tensor& y, const Place& at, const Times& times) const {
    const ChannelLanes source(inputs_.u, at), target(y, at);
    const bool is_inside = times.start >= past_ - 1 && times.start + kStrip + future_ <= source.length();
    if (!is_inside || inputs_.in_gate.data || inputs_.out_gate.data || !source.is_direct() || !target.is_direct()) {
      return false;
    }
    const DirectRows u = source.direct(0), z = target.direct(0);
    for (int64_t first = times.start; first < times.start + kStrip; first += kAtOnce) {
      Vec totals[kAtOnce] = {};
      // The groups of channels share out the next strip, so that it is fetched in the order of memory.
      const int64_t ahead = kStrip * at.channel + (first - times.start) * kLanes;
      UNROLL for (int i = 0; i < kAtOnce; ++i) {
        prefetch(u.data - at.channel, (times.start + kStrip) * u.stride + ahead + i * kLanes);
        prefetch(z.data - at.channel, (times.start + kStrip) * z.stride + ahead + i * kLanes);
      }
      int64_t tap = 0;
      for (; tap + 4 <= taps_; tap += 4) add_taps<4>(u, first, tap, at.channel, totals);
      for (; tap < taps_; ++tap) add_taps<1>(u, first, tap, at.channel, totals);
      UNROLL for (int i = 0; i < kAtOnce; ++i) store_vector<Float32>(z.data + (first + i) * z.stride, totals[i]);
    }
    return true;
  }

  // Adds `kTaps` taps, from `tap` on, to the outputs from the time `first` on. They share each load of an input.
  template <int kTaps>
  ALWAYS_INLINE void add_taps(const DirectRows& u, int64_t first, int64_t tap, int64_t channel, Vec* totals) const {
    Vec weight[kTaps];
    UNROLL for (int j = 0; j < kTaps; ++j) weight[j] = load_vector<Float32>(weights() + (tap + j) * pitch_ + channel);
    const float* oldest = u.data + (first + future_ - tap - (kTaps - 1)) * u.stride;
    UNROLL for (int step = 0; step < kAtOnce + kTaps - 1; ++step) {
      const Vec x = load_vector<Float32>(oldest + step * u.stride);
      UNROLL for (int j = 0; j < kTaps; ++j) {
        if (const int i = step + j - (kTaps - 1); i >= 0 && i < kAtOnce) totals[i] += weight[j] * x;
      }
    }
  }

  // Adds a strip's share of the weights' gradient to `sums`, which is float64 because the strips are many.
  void correlate(const Strip& x, const Strip& dz, const Times& times, double* sums) const {
    for (int64_t tap = 0; tap < taps_; ++tap) {
      Vec totals[kAtOnce] = {};
      for (int64_t first = 0; first < times.count; first += kAtOnce) {
        UNROLL for (int i = 0; i < kAtOnce; ++i) totals[i] += dz.at(first + i, 0) * x.at(first + i, future_ - tap);
      }
      UNROLL for (int i = 1; i < kAtOnce; ++i) totals[0] += totals[i];
      UNROLL for (int lane = 0; lane < kLanes; ++lane) sums[tap * pitch_ + lane / Rows::kTimes] += totals[0][lane];
    }
  }

  // Calls `work(rows, their taps in reach, the first one's place, direction)` for both kernels and the skip.
  template <class Work>
  void for_each_part(const Operands& tensors, int64_t channel, Work work) const {
    const Place at{0, channel, schedule_.channels, 0, 0, 0};
    work(ChannelLanes(tensors.k, at), past_, future_, 1);
    work(ChannelLanes(tensors.k_future, at), future_, future_ - 1, -1);
    work(ChannelLanes(tensors.skip, at), 1, future_, 1);
  }

  void load_weights() const {
    std::fill_n(weights(), taps_ * pitch_, 0.0f);
    for (int64_t channel = 0; channel < pitch_; channel += kLanes) {
      for_each_part(inputs_, channel, [&](const ChannelLanes& rows, int64_t count, int64_t first, int direction) {
        rows.read({0, count, 1}, [&](int64_t i, Vec value) {
          float* weight = weights() + (first + direction * i) * pitch_ + channel;
          store_vector<Float32>(weight, load_vector<Float32>(weight) + value);
        });
      });
    }
  }

  void store_sums(const Operands& grads) const {
    for (int64_t i = 0; i < taps_ * pitch_; ++i) {
      for (int64_t worker = 1; worker < schedule_.workers; ++worker) sums(0)[i] += sums(worker)[i];
      weights()[i] = float(sums(0)[i]);
    }
    for (int64_t channel = 0; channel < pitch_; channel += kLanes) {
      for_each_part(grads, channel, [&](const ChannelLanes& rows, int64_t count, int64_t first, int direction) {
        rows.write({0, rows.length(), 1}, [&](int64_t i) {
          return i < count ? load_vector<Float32>(weights() + (first + direction * i) * pitch_ + channel) : Vec{};
        });
      });
    }
  }

  const Schedule& schedule_;
  const Operands& inputs_;
  const int64_t past_, future_, taps_, pitch_;
};

}  // namespace flashbutterfly
