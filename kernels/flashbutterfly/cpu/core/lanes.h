// The interface and helpers for moving data between a caller's tensor, in any dtype and layout, and float32 vectors.
//
// The core fills a vector's lanes from a (batch, channels, length) tensor in one of two ways:
//
//   ChannelLanes        tensor[entry, channel : channel + kLanes, time]
//   TimeLanes           tensor[entry, channel, time : time + kLanes]
//
// Both classes have these members:
//
//   kChannels, kTimes   are the numbers of channels and of time steps in a vector
//   read(times, take)   calls take(i, vector) for the vectors that begin before the end, and returns their number
//   write(times, give)  stores give(i) in those vectors
//   first(count)        returns the same rows, cut to `count` time steps
//   reversed(vector)    returns the vector with its time steps in the opposite order
#pragma once

#include <algorithm>

#include "abi.h"
#include "simd.h"

namespace flashbutterfly {

constexpr int64_t kMostGated = 32;

inline int64_t ceil_div(int64_t a, int64_t b) { return (a + b - 1) / b; }
inline int64_t item_bytes(const Tensor& tensor) { return tensor.dtype == Dtype::kFloat32 ? 4 : 2; }

// The times of `count` vectors. Vector i begins at start + i * step.
struct Times {
  int64_t start, count, step;

  Times later(int64_t by) const { return {start + by, count, step}; }
  int64_t count_before(int64_t time) const {
    return time <= start ? 0 : std::min(count, (time - start - 1) / step + 1);
  }
};

// The rows that a vector comes from, and the distance to those that the caller visits next, for prefetching.
struct Place {
  int64_t entry, channel, channels;
  int64_t entries_to_next, channels_to_next, times_to_next;
};

// Returns a view of the times [begin, end) of a tensor.
inline Tensor slice(Tensor tensor, int64_t begin, int64_t end) {
  if (!tensor.data) return tensor;
  tensor.data = static_cast<char*>(tensor.data) + begin * tensor.time_stride * item_bytes(tensor);
  tensor.length = std::min(tensor.length, end) - begin;
  tensor.origin += begin;
  return tensor;
}

// Returns the index of the first real element at a place. Times count from an entry's first real step.
inline int64_t offset_of(const Tensor& tensor, const Place& place) {
  const int64_t padding = tensor.spans ? tensor.spans[2 * place.entry] * tensor.time_stride : 0;
  return place.entry * tensor.batch_stride + place.channel * tensor.channel_stride + padding;
}

// Returns the number of real steps at a place.
inline int64_t length_of(const Tensor& tensor, const Place& place) {
  if (!tensor.spans) return tensor.length;
  const int64_t* span = tensor.spans + 2 * place.entry;
  return std::clamp<int64_t>(span[1] - span[0] - tensor.origin, 0, std::max<int64_t>(0, tensor.length));
}

// Zeroes the padding of one entry of a result, which is dense.
inline void clear_padding(const Tensor& tensor, int64_t entry, int64_t channels) {
  if (!tensor.spans) return;
  const int64_t *span = tensor.spans + 2 * entry, step = tensor.time_stride * item_bytes(tensor);
  for (int64_t channel = 0; channel < (tensor.time_stride == 1 ? channels : 1); ++channel) {
    char* row = static_cast<char*>(tensor.data) +
                (entry * tensor.batch_stride + channel * tensor.channel_stride) * item_bytes(tensor);
    std::memset(row, 0, span[0] * step);
    std::memset(row + span[1] * step, 0, (tensor.length - span[1]) * step);
  }
}

// Writes give(i) * gate into `signal`, for at most `kMostGated` vectors.
template <class Rows, class Give>
ALWAYS_INLINE void write_gated(const Rows& signal, const Rows& gate, const Times& times, Give give) {
  if (!gate) return signal.write(times, give);
  Vec gated[kMostGated];
  gate.read(times, [&gated, give](int64_t i, Vec value) { gated[i] = give(i) * value; });
  signal.write(times, [&gated](int64_t i) { return gated[i]; });
}

// Calls `work` with the storage format of `dtype`, which turns a run-time dtype into a compile-time type.
template <class Work>
ALWAYS_INLINE auto with_format(Dtype dtype, Work work) {
  switch (dtype) {
    case Dtype::kBfloat16: return work(Bfloat16{});
    case Dtype::kFloat16: return work(Float16{});
    default: return work(Float32{});
  }
}

// Prefetches current[ahead]. Callers visit too many runs of times in turn for the hardware to see the pattern.
// The address may lie outside the tensor, which a prefetch allows and pointer arithmetic does not.
template <class Scalar>
ALWAYS_INLINE void prefetch(const Scalar* current, int64_t ahead) {
  __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(current) + ahead * sizeof(Scalar)), 0, 3);
}

}  // namespace flashbutterfly
