// Computes the convolution and its gradients by FFT. Signals are (batch, channels, length), kernels (channels, taps).
// With x = in_gate u, z = kernel * x, y = out_gate z, and capitals for spectra:
//
//   forward   Z = X K
//   backward  dz = out_gate dy,  dX = dZ conj(K),  dK = sum over the batch of dZ conj(X),
//             du = in_gate dx,  d in_gate = u dx,  d out_gate = dy z
//
// A group is the channels in one vector: `kLanes` of them with `ChannelLanes`, or one with `TimeLanes`. A task takes a
// bundle of neighbouring groups through one part of the batch. Going forward, it computes:
//
//   for each window of each batch entry, and each group in the bundle:
//     in the group's first window, K = transform(kernel)                     // complex (plan.size, kLanes)
//     pass 1   load and gate x, and run the outer levels                     // complex (plan.size, kLanes)
//     pass 2   for each chunk: finish the transform, multiply by K, and transform back
//     pass 3   undo the outer levels, then gate and store y
//
// A row that is much longer than its kernel goes a window at a time, by overlap-save. Any other row is one window.
#pragma once

#include "channel_lanes.h"
#include "fold.h"
#include "packing.h"
#include "threads.h"

namespace flashbutterfly {

// Runs one call of the operator by FFT. `Rows` is `ChannelLanes` or `TimeLanes`.
template <class Rows>
class Convolution {
 public:
  Convolution(const Plan& plan, const Schedule& schedule, const Operands& inputs)
      : transform_(plan), fold_(plan), schedule_(schedule), inputs_(inputs) {}

  int64_t workspace_bytes(bool backward) const {
    const int64_t buffers = backward ? first_sum() + bundle() * (shares_sums() ? tasks() : schedule_.workers)
                                     : (bundle() + 1) * schedule_.workers;
    return buffers * transform_.buffer_size() * int64_t(sizeof(Complex));
  }

  void forward(const Tensor& y) const {
    share_out(schedule_, tasks(), [&](int64_t worker, int64_t index) {
      Complex* signal = buffer((bundle() + 1) * worker);
      for_each_window(task(index), [&](const Window& at) {
        forward_window(at, y, signal, signal + (1 + at.member) * transform_.buffer_size());
      });
    });
  }

  // Computes the gradients that are present in `grads`. That of `out_gate` is z times `z_gate`.
  void backward(const Tensor& grad_y, const Operands& grads, const Tensor& z_gate) const {
    const auto sum = [&](int64_t owner, int64_t member) { return buffer(first_sum() + owner * bundle() + member); };
    share_out(schedule_, tasks(), [&](int64_t worker, int64_t index) {
      const Task own = task(index);
      for_each_window(own, [&](const Window& at) {
        backward_window(at, grad_y, grads, z_gate, buffer((bundle() + 2) * worker),
                        sum(shares_sums() ? index : worker, at.member));
      });
      for (int64_t member = 0; !shares_sums() && member < own.members; ++member) {
        finish_kernel_gradient(own.group + member, grads, sum(worker, member));
      }
    });
    if (!shares_sums()) return;
    share_out(schedule_, groups(), [&](int64_t, int64_t group) {
      finish_kernel_gradient(group, grads, sum(group / bundle() * schedule_.batch_parts, group % bundle()));
    });
  }

 private:
  struct Task {
    int64_t group, members;  // the first group of its bundle, and their number
    int64_t begin, end;      // its range of steps; there is a step for each window of each batch entry
  };

  // One window of one group. It reads the times [start, stop), and has the results for [start + from, end).
  // `all` views every time that it reads, and `own` stops where its results end.
  struct Window {
    Place place;
    int64_t start, from, end, stop;
    int64_t group, member;
    bool is_first;  // whether this is the task's first window for the group

    Rows all(const Tensor& tensor) const { return Rows(slice(tensor, start, stop), place); }
    Rows own(const Tensor& tensor) const { return Rows(slice(tensor, start, end), place); }
  };

  int64_t windows() const { return schedule_.hop ? ceil_div(inputs_.u.length, schedule_.hop) : 1; }
  int64_t groups() const { return ceil_div(schedule_.channels, Rows::kChannels); }
  int64_t points() const { return transform_.size() * Rows::kTimes; }
  bool signals_are_real() const { return inputs_.u.length <= points(); }
  int64_t bundle() const { return schedule_.bundle; }
  int64_t tasks() const { return ceil_div(groups(), bundle()) * schedule_.batch_parts; }
  // When the batch is split, each task keeps its dK, and these are added in a fixed order.
  bool shares_sums() const { return schedule_.batch_parts > 1; }
  int64_t first_sum() const { return (bundle() + 2) * schedule_.workers; }

  Task task(int64_t index) const {
    const int64_t parts = schedule_.batch_parts, part = index % parts, steps = schedule_.batch * windows();
    const int64_t group = index / parts * bundle();
    return {group, std::min(bundle(), groups() - group), steps * part / parts, steps * (part + 1) / parts};
  }

  Complex* buffer(int64_t index) const {
    return static_cast<Complex*>(schedule_.workspace) + index * transform_.buffer_size();
  }

  Window window(Task task, int64_t step, int64_t member) const {
    const int64_t group = task.group + member, channel = group * Rows::kChannels, length = inputs_.u.length;
    const bool first = step == task.begin, last = step + 1 == task.end;
    if (!schedule_.hop) {
      const Place place{step, channel, schedule_.channels, last ? task.begin - step : 1, last, 0};
      return {place, 0, 0, length, length, group, member, first};
    }
    const int64_t begin = step % windows() * schedule_.hop, start = std::max<int64_t>(0, begin - schedule_.lead);
    const int64_t end = begin + schedule_.hop;
    const Place place{step / windows(), channel, schedule_.channels, 0, 0, schedule_.hop};
    return {place, start, begin - start, end, end + schedule_.trail, group, member, first};
  }

  // Calls `work(window)` for each window of each group in the task.
  template <class Work>
  void for_each_window(Task task, Work work) const {
    for (int64_t step = task.begin; step < task.end; ++step) {
      for (int64_t member = 0; member < task.members; ++member) work(window(task, step, member));
    }
  }

  KernelRows<Rows> kernel_rows(const Operands& tensors, int64_t group) const {
    return {tensors, {0, group * Rows::kChannels, schedule_.channels, 0, 1, 0}, inputs_.u.length, points()};
  }

  // Runs the first pass. `fill(points, times)` writes the points at those times, or only their real parts if `real`.
  template <class Fill>
  void load(Complex* buffer, bool real, Fill fill) const {
    transform_.outer_forward(buffer, [&](Complex* strip, int64_t start, int64_t count) {
      if constexpr (Rows::kTimes == 1) {
        fill(strip, Times{start, count, 1});
        for (int64_t i = 0; real && i < count; ++i) strip[i].im = Vec{};
      } else {
        for (int64_t i = 0; i < count; i += kLanes) {
          fill(strip + i, Times{start + i, kLanes, transform_.size()});
          real ? fold_.forward<true>(strip + i, start + i) : fold_.forward<false>(strip + i, start + i);
        }
      }
    });
  }

  // Runs the third pass. `drain(points, times)` receives the result, multiplied by `points()`.
  template <class Drain>
  void store(Complex* buffer, bool real, Drain drain) const {
    transform_.outer_inverse(buffer, [&](Complex* strip, int64_t start, int64_t count) {
      if constexpr (Rows::kTimes == 1) {
        drain(strip, Times{start, count, 1});
      } else {
        for (int64_t i = 0; i < count; i += kLanes) {
          real ? fold_.inverse<true>(strip + i, start + i) : fold_.inverse<false>(strip + i, start + i);
          drain(strip + i, Times{start + i, kLanes, transform_.size()});
        }
      }
    });
  }

  void load_kernel(Complex* kernel, int64_t group) const {
    const auto taps = kernel_rows(inputs_, group);
    load(kernel, taps.is_real(), [&](const auto&... strip) { taps.pack(strip...); });
  }

  void load_signal(Complex* buffer, const Rows& signal, const Rows& gate, int64_t from = 0) const {
    const bool real = signals_are_real();
    if constexpr (Rows::kTimes == 1) {
      if (transform_.has_outer_level() && signal.is_direct() && gate.is_direct()) {
        const auto from_rows = [&](auto read) {
          real ? transform_.outer_forward_from<true>(buffer, read) : transform_.outer_forward_from<false>(buffer, read);
        };
        const DirectRows x = signal.direct(from), g = gate.direct(from);
        if (!gate) return from_rows([x](int64_t time) { return x.has(time) ? x[time] : Vec{}; });
        return from_rows([x, g](int64_t time) { return x.has(time) ? x[time] * g[time] : Vec{}; });
      }
    }
    load(buffer, real, [&](const auto&... strip) { pack_signal(signal, gate, points(), !real, from, strip...); });
  }

  // Writes the result times `gate` into `target`, and times `other_gate` into any `other_target`.
  void store_signal(Complex* buffer, const Window& at, const Tensor& target, const Tensor& gate,
                    const Tensor& other_target = {}, const Tensor& other_gate = {}) const {
    const Rows rows = at.own(target), gates = at.own(gate), other = at.own(other_target),
               other_gates = at.own(other_gate);
    const bool real = signals_are_real();
    if constexpr (Rows::kTimes == 1) {
      if (transform_.has_outer_level() && !other && rows.is_direct() && gates.is_direct()) {
        const auto to_rows = [&](auto write) {
          real ? transform_.outer_inverse_to<true>(buffer, write) : transform_.outer_inverse_to<false>(buffer, write);
        };
        const DirectRows y = rows.direct(at.from), g = gates.direct(at.from);
        if (!gates) return to_rows([y](int64_t time, Vec z) { y.has(time) ? y.set(time, z) : void(); });
        return to_rows([y, g](int64_t time, Vec z) { y.has(time) ? y.set(time, z * g[time]) : void(); });
      }
    }
    store(buffer, real, [&](const auto&... strip) {
      unpack_signal(rows, gates, points(), at.from, strip...);
      unpack_signal(other, other_gates, points(), at.from, strip...);
    });
  }

  void forward_window(const Window& at, const Tensor& y, Complex* signal, Complex* kernel) const {
    if (at.is_first) load_kernel(kernel, at.group);
    load_signal(signal, at.all(inputs_.u), at.all(inputs_.in_gate));
    for (int64_t chunk = 0; chunk < transform_.chunks(); ++chunk) {
      if (at.is_first) transform_.inner<kToSpectrum>(kernel, chunk);
      transform_.inner<kRoundTrip>(signal, chunk, [=](Complex x, int64_t i) { return times(x, kernel[i]); });
    }
    store_signal(signal, at, y, inputs_.out_gate);
  }

  // Writes one window of the signals' gradients, and adds its dZ conj(X) to `sum`.
  // `signal` is the first of the worker's buffers. The gradient's follows, and then the bundle's kernels.
  void backward_window(const Window& at, const Tensor& grad_y, const Operands& grads, const Tensor& z_gate,
                       Complex* signal, Complex* sum) const {
    Complex* gradient = signal + transform_.buffer_size();
    Complex* kernel = signal + (2 + at.member) * transform_.buffer_size();
    const bool needs_sum = grads.k.data || grads.skip.data || grads.k_future.data, needs_z = grads.out_gate.data;
    const bool needs_signal = needs_sum || needs_z;
    // dK must count each time once, but dX needs a window's margins too. So with windows, dz is transformed twice.
    const bool sums_apart = needs_sum && schedule_.hop, sums_on_the_way = needs_sum && !sums_apart;

    const bool first = at.is_first;
    if (first) load_kernel(kernel, at.group);
    const auto add_to_sum = [=](Complex dz, int64_t i) {
      return sum[i] = (first ? Complex{} : sum[i]) + times_conjugate(dz, signal[i]);
    };
    if (needs_signal) load_signal(signal, at.all(inputs_.u), at.all(inputs_.in_gate));
    if (sums_apart) load_signal(gradient, at.own(grad_y), at.own(inputs_.out_gate), at.from);
    for (int64_t chunk = 0; sums_apart && chunk < transform_.chunks(); ++chunk) {
      transform_.inner<kToSpectrum>(signal, chunk);
      transform_.inner<kToSpectrum>(gradient, chunk, add_to_sum);
    }
    load_signal(gradient, at.all(grad_y), at.all(inputs_.out_gate));

    for (int64_t chunk = 0; chunk < transform_.chunks(); ++chunk) {
      if (first) transform_.inner<kToSpectrum>(kernel, chunk);
      if (needs_signal && !sums_apart) transform_.inner<kToSpectrum>(signal, chunk);
      transform_.inner<kRoundTrip>(gradient, chunk, [=](Complex dz, int64_t i) {
        if (sums_on_the_way) add_to_sum(dz, i);
        return times_conjugate(dz, kernel[i]);
      });
      if (needs_z) {
        transform_.inner<kFromSpectrum>(signal, chunk, [=](Complex x, int64_t i) { return times(x, kernel[i]); });
      }
    }

    if (needs_z) store_signal(signal, at, grads.out_gate, z_gate);
    store_signal(gradient, at, grads.u, inputs_.in_gate, grads.in_gate, inputs_.u);
  }

  // Adds up a group's dK, transforms it back, and writes the gradients of `k`, `k_future` and `skip`.
  // `sums` is the first of the group's buffers, of which there is one for each part of the batch.
  void finish_kernel_gradient(int64_t group, const Operands& grads, Complex* sums) const {
    const auto taps = kernel_rows(grads, group);
    if (!taps) return;
    const int64_t parts = schedule_.batch_parts, apart = bundle() * transform_.buffer_size();
    for (int64_t chunk = 0; chunk < transform_.chunks(); ++chunk) {
      transform_.inner<kFromSpectrum>(sums, chunk, [=](Complex total, int64_t i) {
        for (int64_t part = 1; part < parts; ++part) total = total + sums[part * apart + i];
        return total;
      });
    }
    store(sums, taps.is_real(), [&](const auto&... strip) { taps.unpack(strip...); });
    taps.zero_unreached_taps();
  }

  const Transform transform_;
  const Fold fold_;
  const Schedule& schedule_;
  const Operands& inputs_;
};

}  // namespace flashbutterfly
