// The convolution and its gradients. With x = in_gate u, z = kernel * x, y = out_gate z, and capitals for spectra:
//
//   forward   Z = X K
//   backward  dz = out_gate dy,  dX = dZ conj(K),  dK = sum over the batch of dZ conj(X),
//             du = in_gate dx,  d in_gate = u dx,  d out_gate = dy z
#pragma once

#include "packing.h"
#include "threads.h"

namespace flashbutterfly {

class Convolution {
 public:
  Convolution(const Plan& plan, const Schedule& schedule, const Operands& inputs)
      : transform_(plan), schedule_(schedule), inputs_(inputs) {}

  int64_t workspace_bytes(bool backward) const {
    const int64_t buffers =
        backward ? first_sum() + (shares_sums() ? tasks() : schedule_.workers) : kForwardBuffers * schedule_.workers;
    return buffers * transform_.buffer_size() * int64_t(sizeof(Complex));
  }

  void forward(const Tensor& y) const {
    share_out(tasks(), [&](int64_t worker, int64_t index) { forward_task(task(index), worker, y); });
  }

  // Computes the gradients that are present in `grads`.
  void backward(const Tensor& grad_y, const Operands& grads) const {
    share_out(tasks(), [&](int64_t worker, int64_t index) {
      Complex* sum = buffer(first_sum() + (shares_sums() ? index : worker));
      backward_task(task(index), worker, grad_y, grads, sum);
      if (!shares_sums()) finish_kernel_gradient(index, grads, sum);
    });
    if (!shares_sums()) return;
    share_out(groups(), [&](int64_t, int64_t group) {
      finish_kernel_gradient(group, grads, buffer(first_sum() + group * schedule_.batch_parts));
    });
  }

 private:
  static constexpr int64_t kForwardBuffers = 2, kBackwardBuffers = 3;  // for each worker

  struct Task {
    int64_t group, batch_begin, batch_end;
  };

  int64_t groups() const { return (schedule_.channels + kLanes - 1) / kLanes; }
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

  Rows rows(const Tensor& tensor, int64_t batch_index, int64_t group) const {
    return {tensor, batch_index, group * kLanes, schedule_.channels};
  }

  KernelRows kernel_rows(const Operands& tensors, int64_t group) const {
    return {tensors, group * kLanes, schedule_.channels, inputs_.u.length, transform_.size()};
  }

  // Neighbouring groups can share a cache line, so each worker takes a run of them.
  template <class Work>
  void share_out(int64_t count, Work work) const {
    for_each_worker(schedule_, [&](int64_t worker) {
      const int64_t end = count * (worker + 1) / schedule_.workers;
      for (int64_t index = count * worker / schedule_.workers; index < end; ++index) work(worker, index);
    });
  }

  void load_kernel(Complex* kernel, int64_t group) const {
    const KernelRows taps = kernel_rows(inputs_, group);
    transform_.outer_forward(kernel, [&](auto... strip) { taps.pack(strip...); });
  }

  void load_signal(Complex* buffer, const Rows& signal, const Rows& gate) const {
    transform_.outer_forward(buffer, [&](auto... strip) { pack_signal(signal, gate, transform_.size(), strip...); });
  }

  void store_signal(Complex* buffer, const Rows& signal, const Rows& gate) const {
    transform_.outer_inverse(buffer, [&](auto... strip) { unpack_signal(signal, gate, transform_.size(), strip...); });
  }

  void forward_task(Task task, int64_t worker, const Tensor& y) const {
    Complex* kernel = buffer(kForwardBuffers * worker);
    Complex* signal = buffer(kForwardBuffers * worker + 1);
    load_kernel(kernel, task.group);
    for (int64_t entry = task.batch_begin; entry < task.batch_end; ++entry) {
      const auto of = [&](const Tensor& tensor) { return rows(tensor, entry, task.group); };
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
      const auto of = [&](const Tensor& tensor) { return rows(tensor, entry, task.group); };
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
      transform_.outer_inverse(gradient, [&](auto... strip) {
        unpack_signal(of(grads.u), of(inputs_.in_gate), transform_.size(), strip...);
        unpack_signal(of(grads.in_gate), of(inputs_.u), transform_.size(), strip...);
      });
    }
  }

  // `sums` is the first of the group's consecutive buffers, one for each part of the batch.
  void finish_kernel_gradient(int64_t group, const Operands& grads, Complex* sums) const {
    const KernelRows taps = kernel_rows(grads, group);
    if (!taps) return;
    const int64_t parts = schedule_.batch_parts, apart = transform_.buffer_size();
    for (int64_t chunk = 0; chunk < transform_.chunks(); ++chunk) {
      transform_.inner<kFromSpectrum>(sums, chunk, [=](Complex total, int64_t i) {
        for (int64_t part = 1; part < parts; ++part) total = total + sums[part * apart + i];
        return total;
      });
    }
    transform_.outer_inverse(sums, [&](auto... strip) { taps.unpack(strip...); });
    taps.zero_unreached_taps();
  }

  const Transform transform_;
  const Schedule& schedule_;
  const Operands& inputs_;
};

}  // namespace flashbutterfly
