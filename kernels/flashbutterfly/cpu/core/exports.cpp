// The functions that Python calls. This file is compiled into one library for each instruction set.
#include <cstring>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "channel_lanes.h"
#include "convolution.h"
#include "few_taps.h"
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

// Asks Linux to back a buffer with huge pages, because faulting in fresh memory 4 KB at a time costs more than the
// arithmetic. This is a hint, so a refusal is harmless. With `touch`, each worker then touches pages of its own,
// because two that met at a fresh huge page would both clear it. Returns false only if the workers fail to run.
EXPORT bool flashbutterfly_fault_in([[maybe_unused]] const Schedule* schedule, [[maybe_unused]] char* data,
                                    [[maybe_unused]] int64_t bytes, [[maybe_unused]] bool touch) {
#if defined(MADV_HUGEPAGE)
  constexpr int64_t kHugePage = 2 << 20;
  const int64_t first = -uintptr_t(data) % kHugePage, pages = (bytes - first) / kHugePage;
  if (pages > 0 && madvise(data + first, pages * kHugePage, MADV_HUGEPAGE) == 0 && touch) {
    return succeeds(
        [&] { share_out(*schedule, pages, [&](int64_t, int64_t page) { data[first + page * kHugePage] = 0; }); });
  }
#endif
  return true;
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
  return succeeds([&] { with_convolution(*plan, *schedule, *inputs, [&](auto conv) { conv.forward(*y); }); });
}

EXPORT bool flashbutterfly_backward(const Plan* plan, const Schedule* schedule, const Operands* inputs,
                                    const Tensor* grad_y, const Operands* grads) {
  return succeeds([&] {
    with_convolution(*plan, *schedule, *inputs, [&](auto conv) { conv.backward(*grad_y, *grads, *grad_y); });
  });
}
