// The convolution and its gradients. With x = in_gate u, z = kernel * x, y = out_gate z, and capitals for spectra:
//
//   forward   Z = X K
//   backward  dz = out_gate dy,  dX = dZ conj(K),  dK = sum over the batch of dZ conj(X),
//             du = in_gate dx,  d in_gate = u dx,  d out_gate = dy z
#pragma once

#include "fold.h"
#include "packing.h"
#include "threads.h"

namespace flashbutterfly {

// `Rows` is `ChannelLanes` or `TimeLanes`.
template <class Rows>
class Convolution {
 public:
  Convolution(const Plan& plan, const Schedule& schedule, const Operands& inputs)
      : transform_(plan), fold_(plan), schedule_(schedule), inputs_(inputs) {}

  int64_t workspace_bytes(bool backward) const {
    const int64_t buffers =
        backward ? first_sum() + (shares_sums() ? tasks() : schedule_.workers) : kForwardBuffers * schedule_.workers;
    return buffers * transform_.buffer_size() * int64_t(sizeof(Complex));
  }

  void forward(const Tensor& y) const {
    share_out(schedule_, tasks(), [&](int64_t worker, int64_t index) { forward_task(task(index), worker, y); });
  }

  // Computes the gradients that are present in `grads`.
  void backward(const Tensor& grad_y, const Operands& grads) const {
    share_out(schedule_, tasks(), [&](int64_t worker, int64_t index) {
      Complex* sum = buffer(first_sum() + (shares_sums() ? index : worker));
      backward_task(task(index), worker, grad_y, grads, sum);
      if (!shares_sums()) finish_kernel_gradient(index, grads, sum);
    });
    if (!shares_sums()) return;
    share_out(schedule_, groups(), [&](int64_t, int64_t group) {
      finish_kernel_gradient(group, grads, buffer(first_sum() + group * schedule_.batch_parts));
    });
  }

 private:
  static constexpr int64_t kForwardBuffers = 2, kBackwardBuffers = 3;  // for each worker

  struct Task {
    int64_t group, batch_begin, batch_end;
  };

  int64_t groups() const { return (schedule_.channels + Rows::kChannels - 1) / Rows::kChannels; }
  int64_t points() const { return transform_.size() * Rows::kTimes; }
  bool signals_are_real() const { return inputs_.u.length <= points(); }
  int64_t tasks() const { return groups() * schedule_.batch_parts; }
  // When the batch is split, each task keeps its dK, and these are added in a fixed order.
  bool shares_sums() const { return schedule_.batch_parts > 1; }
  int64_t first_sum() const { return kBackwardBuffers * schedule_.workers; }

  Task task(int64_t index) const {
    const int64_t parts = schedule_.batch_parts, part = index % parts;
    return {index / parts, schedule_.batch * part / parts, schedule_.batch * (part + 1) / parts};
  }

  Complex* buffer(int64_t index) const {
    return static_cast<Complex*>(schedule_.workspace) + index * transform_.buffer_size();
  }

  Place place(Task task, int64_t entry) const {
    const bool last = entry + 1 == task.batch_end;
    return {entry, task.group * Rows::kChannels, schedule_.channels, last ? task.batch_begin - entry : 1, last};
  }

  KernelRows<Rows> kernel_rows(const Operands& tensors, int64_t group) const {
    return {tensors, place({group, 0, 1}, 0), inputs_.u.length, points()};
  }

  // The first pass. `fill(points, times)` writes the points at those times, or, if they are `real`, their real parts.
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

  // The third pass. `drain(points, times)` receives the result, times `points()`.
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

  void load_signal(Complex* buffer, const Rows& signal, const Rows& gate) const {
    load(buffer, signals_are_real(), [&](const auto&... strip) { pack_signal(signal, gate, points(), strip...); });
  }

  void store_signal(Complex* buffer, const Rows& signal, const Rows& gate) const {
    store(buffer, signals_are_real(), [&](const auto&... strip) { unpack_signal(signal, gate, points(), strip...); });
  }

  void forward_task(Task task, int64_t worker, const Tensor& y) const {
    Complex* kernel = buffer(kForwardBuffers * worker);
    Complex* signal = buffer(kForwardBuffers * worker + 1);
    load_kernel(kernel, task.group);
    for (int64_t entry = task.batch_begin; entry < task.batch_end; ++entry) {
      const auto of = [at = place(task, entry)](const Tensor& tensor) { return Rows(tensor, at); };
      load_signal(signal, of(inputs_.u), of(inputs_.in_gate));
      for (int64_t chunk = 0; chunk < transform_.chunks(); ++chunk) {
        if (entry == task.batch_begin) transform_.inner<kToSpectrum>(kernel, chunk);
        transform_.inner<kRoundTrip>(signal, chunk, [=](Complex x, int64_t i) { return times(x, kernel[i]); });
      }
      store_signal(signal, of(y), of(inputs_.out_gate));
    }
  }

  void backward_task(Task task, int64_t worker, const Tensor& grad_y, const Operands& grads, Complex* sum) const {
    Complex* kernel = buffer(kBackwardBuffers * worker);
    Complex* signal = buffer(kBackwardBuffers * worker + 1);
    Complex* gradient = buffer(kBackwardBuffers * worker + 2);
    const bool needs_sum = bool(kernel_rows(grads, task.group)), needs_z = grads.out_gate.data;
    const bool needs_signal = needs_sum || needs_z;

    load_kernel(kernel, task.group);
    for (int64_t entry = task.batch_begin; entry < task.batch_end; ++entry) {
      const auto of = [at = place(task, entry)](const Tensor& tensor) { return Rows(tensor, at); };
      const bool first = entry == task.batch_begin;
      if (needs_signal) load_signal(signal, of(inputs_.u), of(inputs_.in_gate));
      load_signal(gradient, of(grad_y), of(inputs_.out_gate));

      for (int64_t chunk = 0; chunk < transform_.chunks(); ++chunk) {
        if (first) transform_.inner<kToSpectrum>(kernel, chunk);
        if (needs_signal) transform_.inner<kToSpectrum>(signal, chunk);
        transform_.inner<kRoundTrip>(gradient, chunk, [=](Complex dz, int64_t i) {
          if (needs_sum) sum[i] = (first ? Complex{} : sum[i]) + times_conjugate(dz, signal[i]);
          return times_conjugate(dz, kernel[i]);
        });
        if (needs_z) {
          transform_.inner<kFromSpectrum>(signal, chunk, [=](Complex x, int64_t i) { return times(x, kernel[i]); });
        }
      }

      if (needs_z) store_signal(signal, of(grads.out_gate), of(grad_y));
      const Rows u = of(inputs_.u), grad_u = of(grads.u), gate = of(inputs_.in_gate), grad_gate = of(grads.in_gate);
      store(gradient, signals_are_real(), [&](const auto&... strip) {
        unpack_signal(grad_u, gate, points(), strip...);
        unpack_signal(grad_gate, u, points(), strip...);
      });
    }
  }

  // `sums` is the first of the group's consecutive buffers, one for each part of the batch.
  void finish_kernel_gradient(int64_t group, const Operands& grads, Complex* sums) const {
    const auto taps = kernel_rows(grads, group);
    if (!taps) return;
    const int64_t parts = schedule_.batch_parts, apart = transform_.buffer_size();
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
