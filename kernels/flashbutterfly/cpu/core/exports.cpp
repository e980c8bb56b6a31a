// The functions that Python calls. This file is compiled into one library for each instruction set.
#include <cstring>

#if defined(__linux__)
#include <sys/mman.h>
#endif

#include "convolution.h"

#define EXPORT extern "C" __attribute__((visibility("default")))

using namespace flashbutterfly;

namespace {

// An exception that crossed the C interface would abort the process.
template <class Work>
bool succeeds(Work work) noexcept {
  try {
    work();
    return true;
  } catch (...) {
    return false;
  }
}

}  // namespace

EXPORT int64_t flashbutterfly_lanes() { return kLanes; }

// Ask the portable library only: the others may not run here at all.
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

// Faulting in fresh memory 4 KB at a time costs more than the arithmetic. This is a hint: refusal is harmless.
EXPORT void flashbutterfly_prefer_huge_pages([[maybe_unused]] void* data, [[maybe_unused]] int64_t bytes) {
#if defined(MADV_HUGEPAGE)
  constexpr uintptr_t kHugePage = 2 << 20;
  const uintptr_t begin = (uintptr_t(data) + kHugePage - 1) & -kHugePage, end = (uintptr_t(data) + bytes) & -kHugePage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_HUGEPAGE);
#endif
}

EXPORT void flashbutterfly_fill_twiddles(const Plan* plan) { Transform(*plan).fill_twiddles(); }

EXPORT int64_t flashbutterfly_workspace_bytes(const Plan* plan, const Schedule* schedule, const Operands* inputs,
                                              bool backward) {
  return Convolution(*plan, *schedule, *inputs).workspace_bytes(backward);
}

EXPORT bool flashbutterfly_forward(const Plan* plan, const Schedule* schedule, const Operands* inputs,
                                   const Tensor* y) {
  return succeeds([&] { Convolution(*plan, *schedule, *inputs).forward(*y); });
}

EXPORT bool flashbutterfly_backward(const Plan* plan, const Schedule* schedule, const Operands* inputs,
                                    const Tensor* grad_y, const Operands* grads) {
  return succeeds([&] { Convolution(*plan, *schedule, *inputs).backward(*grad_y, *grads); });
}
