// The core fills a vector's lanes in one of two ways: with neighbouring channels, or with neighbouring times.
// `ChannelLanes` and `TimeLanes` each move data between a caller's tensor, in any dtype and layout, and such vectors:
//
//   kChannels, kTimes   how many of each a vector holds
//   read(times, take)   calls take(i, vector) for the vectors that begin before the end, and returns their number
//   write(times, give)  stores give(i) in those vectors
//   first(count)        the same rows, cut short
//   reversed(vector)    its times in the opposite order
#pragma once

#include <algorithm>

#include "abi.h"
#include "simd.h"

namespace flashbutterfly {

// Vector i, of `count`, begins at start + i step.
struct Times {
  int64_t start, count, step;

  Times later(int64_t by) const { return {start + by, count, step}; }
};

// The rows that a vector comes from, and how far from them the caller goes next.
struct Place {
  int64_t entry, channel, channels;
  int64_t entries_to_next, channels_to_next;
};

template <class Work>
ALWAYS_INLINE auto with_format(Dtype dtype, Work work) {
  switch (dtype) {
    case Dtype::kBfloat16: return work(Bfloat16{});
    case Dtype::kFloat16: return work(Float16{});
    default: return work(Float32{});
  }
}

// Callers visit too many runs of times in turn for the hardware to see the pattern.
// The address may lie outside the tensor, which a prefetch allows and pointer arithmetic does not.
template <class Scalar>
ALWAYS_INLINE void prefetch(const Scalar* current, int64_t ahead) {
  __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(current) + ahead * sizeof(Scalar)), 0, 2);
}

}  // namespace flashbutterfly
