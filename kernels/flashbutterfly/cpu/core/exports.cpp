// The functions that Python calls. This file is compiled into one library for each instruction set.
#include <cstring>
#include <initializer_list>

#include "batch_norm.h"
#include "chain.h"
#include "channel_lanes.h"
#include "convolution.h"
#include "few_taps.h"
#include "learned.h"
#include "partitioned.h"
#include "pooling.h"
#include "staged.h"
#include "time_lanes.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

using namespace flashbutterfly;

namespace {

// Runs `work`, and returns false if it throws. An exception that crossed the C interface would abort the process.
template <class Work>
bool succeeds(Work work) noexcept {
  try {
    work();
    return true;
  } catch (...) {
    return false;
  }
}

// Calls `work` with the implementation that the plan and the schedule ask for.
template <class Work>
auto with_convolution(const Plan& plan, const Schedule& schedule, const Operands& inputs, Work work) {
  if (!plan.size && schedule.along_time) return work(FewTaps<TimeLanes>(schedule, inputs));
  if (!plan.size) return work(FewTaps<ChannelLanes>(schedule, inputs));
  if (schedule.staged) return work(Staged(plan, schedule, inputs));
  if (schedule.along_time) return work(Convolution<TimeLanes>(plan, schedule, inputs));
  return work(Convolution<ChannelLanes>(plan, schedule, inputs));
}

// Zeroes the padding of the results, which the convolution does not write.
void clear_all_padding(const Schedule& schedule, std::initializer_list<const Tensor*> results) {
  for (const Tensor* result : results) {
    if (!result->spans) continue;
    share_out(schedule, schedule.batch, [&](int64_t, int64_t i) { clear_padding(*result, i, schedule.channels); });
  }
}

}  // namespace

EXPORT int64_t flashbutterfly_lanes() { return kLanes; }

// Returns whether the processor has an instruction set. Ask only the portable library: the others may not run here.
EXPORT bool flashbutterfly_processor_has([[maybe_unused]] const char* instruction_set) {
#if defined(__x86_64__)
  if (!std::strcmp(instruction_set, "avx2")) return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  if (!std::strcmp(instruction_set, "avx512")) {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
  }
#elif defined(__aarch64__)
  if (!std::strcmp(instruction_set, "neon")) return true;
#endif
  return false;
}

// Has each worker touch huge pages of its own in a buffer, because two that met at a fresh one would both clear it.
EXPORT bool flashbutterfly_touch_pages(const Schedule* schedule, char* data, int64_t bytes) {
  constexpr int64_t kHugePage = 2 << 20;
  return succeeds(
      [&] { share_out(*schedule, bytes / kHugePage, [&](int64_t, int64_t page) { data[page * kHugePage] = 0; }); });
}

// Returns the number of taps up to the last one that is not zero in some channel, and at least 1.
EXPORT int64_t flashbutterfly_live_taps(const Tensor* kernel, int64_t channels) {
  return with_format(kernel->dtype, [&](auto format) {
    using Format = decltype(format);
    int64_t live = 1;
    for (int64_t channel = 0; channel < channels; ++channel) {
      const auto* row = static_cast<const typename Format::Scalar*>(kernel->data) + channel * kernel->channel_stride;
      int64_t end = kernel->length;
      while (kernel->time_stride == 1 && end - kLanes >= live && is_zero(load_vector<Format>(row + end - kLanes)))
        end -= kLanes;
      while (end > live && broadcast<Format>(row[(end - 1) * kernel->time_stride])[0] == 0) --end;
      live = end;
    }
    return live;
  });
}

EXPORT void flashbutterfly_fill_twiddles(const Plan* plan) {
  Transform(*plan).fill_twiddles();
  if (plan->twists) Fold(*plan).fill_twists();
}

EXPORT int64_t flashbutterfly_workspace_bytes(const Plan* plan, const Schedule* schedule, const Operands* inputs,
                                              bool backward) {
  return with_convolution(*plan, *schedule, *inputs, [&](auto conv) { return conv.workspace_bytes(backward); });
}

EXPORT bool flashbutterfly_forward(const Plan* plan, const Schedule* schedule, const Operands* inputs,
                                   const Tensor* y) {
  return succeeds([&] {
    with_convolution(*plan, *schedule, *inputs, [&](auto conv) { conv.forward(*y); });
    clear_all_padding(*schedule, {y});
  });
}

EXPORT bool flashbutterfly_backward(const Plan* plan, const Schedule* schedule, const Operands* inputs,
                                    const Tensor* grad_y, const Operands* grads) {
  return succeeds([&] {
    with_convolution(*plan, *schedule, *inputs, [&](auto conv) { conv.backward(*grad_y, *grads, *grad_y); });
    clear_all_padding(*schedule, {&grads->u, &grads->in_gate, &grads->out_gate});
  });
}

EXPORT bool flashbutterfly_partition(const Partitions* partitions, const Schedule* schedule, const Tensor* kernel) {
  return succeeds([&] { PartitionedRun(*partitions, *schedule).prepare(*kernel); });
}

EXPORT bool flashbutterfly_advance(const Partitions* partitions, const Schedule* schedule, const Tensor* u,
                                   const Tensor* y, int64_t time) {
  return succeeds([&] { PartitionedRun(*partitions, *schedule).advance(*u, *y, time); });
}

EXPORT int64_t flashbutterfly_chain_workspace_bytes(const Chain* chain, const Schedule* schedule) {
  return ChainRun(*chain, *schedule).workspace_bytes();
}

EXPORT bool flashbutterfly_chain_forward(const Chain* chain, const Schedule* schedule, const float* residual,
                                         float* y) {
  return succeeds([&] { ChainRun(*chain, *schedule).forward(residual, y); });
}

EXPORT bool flashbutterfly_chain_backward(const Chain* chain, const Schedule* schedule, float* grad_y, float* grad_x) {
  return succeeds([&] { ChainRun(*chain, *schedule).backward(grad_y, grad_x); });
}

EXPORT bool flashbutterfly_batch_norm_sum(const Features* features, const Schedule* schedule, double* sums) {
  return succeeds([&] { BatchNormRun(*features, *schedule).sum(sums); });
}

EXPORT bool flashbutterfly_batch_norm_combine(const Features* features, const Schedule* schedule, const float* factors,
                                              float* out) {
  return succeeds([&] { BatchNormRun(*features, *schedule).combine(factors, out); });
}

EXPORT bool flashbutterfly_pool(const Features* features, const Schedule* schedule, float* sums, float* maxima,
                                uint32_t* places) {
  return succeeds([&] { pool(*features, *schedule, sums, maxima, places); });
}

EXPORT int64_t flashbutterfly_learned_workspace_bytes(const LearnedTransform* transform, const Schedule* schedule,
                                                      const Operands* inputs) {
  return LearnedRun(*transform, *schedule, *inputs).workspace_bytes();
}

EXPORT bool flashbutterfly_learned_forward(const LearnedTransform* transform, const Schedule* schedule,
                                           const Operands* inputs, const Tensor* y) {
  return succeeds([&] { LearnedRun(*transform, *schedule, *inputs).forward(*y); });
}

EXPORT bool flashbutterfly_learned_backward(const LearnedTransform* transform, const Schedule* schedule,
                                            const Operands* inputs, const Tensor* grad_y, const Operands* grads,
                                            float* grad_blocks) {
  return succeeds([&] { LearnedRun(*transform, *schedule, *inputs).backward(*grad_y, *grads, grad_blocks); });
}
