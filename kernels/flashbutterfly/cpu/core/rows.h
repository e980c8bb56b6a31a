// Moves data between a caller's tensor, in any dtype and layout, and float32 vectors with one lane a channel.
#pragma once

#include <algorithm>

#include "abi.h"
#include "simd.h"

namespace flashbutterfly {

// Callers come back for the next run of times, after visiting too many others for the hardware to see the pattern.
// The address may lie past the tensor, which a prefetch allows and pointer arithmetic does not.
template <class Scalar>
ALWAYS_INLINE void prefetch(const Scalar* current, int64_t ahead) {
  __builtin_prefetch(reinterpret_cast<const void*>(uintptr_t(current) + ahead * sizeof(Scalar)), 0, 2);
}

// Up to `kLanes` neighbouring channels of one batch entry. Lanes past the last channel read as zero.
class Rows {
 public:
  Rows(const Tensor& tensor, int64_t batch_index, int64_t first_channel, int64_t channels)
      : tensor_(tensor),
        offset_(batch_index * tensor.batch_stride + first_channel * tensor.channel_stride),
        lanes_(int(std::min<int64_t>(kLanes, channels - first_channel))) {}

  explicit operator bool() const { return tensor_.data != nullptr; }
  int64_t length() const { return tensor_.length; }

  // Calls `take(i, vector)` for times start + i, with i < count.
  template <class Take>
  void read(int64_t start, int64_t count, Take take) const {
    switch (tensor_.dtype) {
      case Dtype::kFloat32: return read_as<Float32>(start, count, take);
      case Dtype::kBfloat16: return read_as<Bfloat16>(start, count, take);
      case Dtype::kFloat16: return read_as<Float16>(start, count, take);
    }
  }

  // Stores `give(i)` at times start + i, with i < count.
  template <class Give>
  void write(int64_t start, int64_t count, Give give) const {
    switch (tensor_.dtype) {
      case Dtype::kFloat32: return write_as<Float32>(start, count, give);
      case Dtype::kBfloat16: return write_as<Bfloat16>(start, count, give);
      case Dtype::kFloat16: return write_as<Float16>(start, count, give);
    }
  }

 private:
  template <class Format>
  typename Format::Scalar* at(int64_t time) const {
    return static_cast<typename Format::Scalar*>(tensor_.data) + offset_ + time * tensor_.time_stride;
  }

  template <class Format, class Take>
  void read_as(int64_t start, int64_t count, Take take) const {
    if (count <= 0) return;
    const int64_t channel_stride = tensor_.channel_stride, time_stride = tensor_.time_stride;
    const auto* source = at<Format>(start);
    int64_t i = 0;
    if (channel_stride == 1 && lanes_ == kLanes) {
      for (; i < count; ++i) {
        prefetch(source + i * time_stride, count * time_stride);
        take(i, load_vector<Format>(source + i * time_stride));
      }
    } else if (channel_stride == 0) {  // what `y.sum().backward()` sends
      for (; i < count; ++i) take(i, Format::widen(typename Format::Packed{} + source[i * time_stride]));
    } else if (time_stride == 1) {
      for (; i + kLanes <= count; i += kLanes) {
        Vec tile[kLanes];
        UNROLL for (int lane = 0; lane < kLanes; ++lane) {
          tile[lane] = Vec{};
          if (lane >= lanes_) continue;
          prefetch(source + lane * channel_stride + i, count);
          tile[lane] = load_vector<Format>(source + lane * channel_stride + i);
        }
        transpose(tile);
        UNROLL for (int time = 0; time < kLanes; ++time) take(i + time, tile[time]);
      }
    }
    for (; i < count; ++i) {
      typename Format::Packed packed{};
      for (int lane = 0; lane < lanes_; ++lane) packed[lane] = source[lane * channel_stride + i * time_stride];
      take(i, Format::widen(packed));
    }
  }

  template <class Format, class Give>
  void write_as(int64_t start, int64_t count, Give give) const {
    if (count <= 0) return;
    const int64_t channel_stride = tensor_.channel_stride, time_stride = tensor_.time_stride;
    auto* target = at<Format>(start);
    int64_t i = 0;
    if (channel_stride == 1 && lanes_ == kLanes) {
      for (; i < count; ++i) {
        prefetch(target + i * time_stride, count * time_stride);
        store_vector<Format>(target + i * time_stride, give(i));
      }
    } else if (time_stride == 1) {
      for (; i + kLanes <= count; i += kLanes) {
        Vec tile[kLanes];
        UNROLL for (int time = 0; time < kLanes; ++time) tile[time] = give(i + time);
        transpose(tile);
        UNROLL for (int lane = 0; lane < kLanes; ++lane) {
          if (lane >= lanes_) continue;
          prefetch(target + lane * channel_stride + i, count);
          store_vector<Format>(target + lane * channel_stride + i, tile[lane]);
        }
      }
    }
    for (; i < count; ++i) {
      const typename Format::Packed packed = Format::narrow(give(i));
      for (int lane = 0; lane < lanes_; ++lane) target[lane * channel_stride + i * time_stride] = packed[lane];
    }
  }

  const Tensor& tensor_;
  int64_t offset_;
  int lanes_;
};

}  // namespace flashbutterfly
