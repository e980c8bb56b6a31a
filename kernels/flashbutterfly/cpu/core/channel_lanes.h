// Reads and writes a (batch, channels, length) tensor as vectors with one channel in each lane, all at one time step:
//
//   vector i = tensor[entry, channel : channel + kLanes, start + i]          // (kLanes,), in float32
//
// A channels-last tensor moves a vector at a time. One with dense rows moves in (kLanes, kLanes) tiles, which are
// transposed in registers. Any other moves an element at a time. `lanes.h` describes the interface.
#pragma once

#include "lanes.h"

namespace flashbutterfly {

// The usual case, which needs no conversion: float32 vectors `stride` apart, at `count` times from `from` on.
struct DirectRows {
  float* data;
  int64_t stride, from;
  uint64_t count;

  bool has(int64_t time) const { return uint64_t(time - from) < count; }
  Vec operator[](int64_t time) const { return load_vector<Float32>(at(time)); }
  void set(int64_t time, Vec value) const { store_vector<Float32>(at(time), value); }

 private:
  static constexpr int64_t kTimesAhead = 8;

  float* at(int64_t time) const {
    prefetch(data + time * stride, kTimesAhead * stride);
    return data + time * stride;
  }
};

// Up to `kLanes` neighbouring channels of one batch entry. Lanes past the last channel read as zero.
// The step between the times asked for is always 1.
class ChannelLanes {
 public:
  static constexpr int kChannels = kLanes, kTimes = 1;

  ChannelLanes(const Tensor& tensor, const Place& place)
      : tensor_(tensor),
        offset_(offset_of(tensor, place)),
        length_(length_of(tensor, place)),
        lanes_(int(std::min<int64_t>(kLanes, place.channels - place.channel))) {}

  explicit operator bool() const { return tensor_.data != nullptr; }
  int64_t length() const { return length_; }
  static Vec reversed(Vec value) { return value; }

  ChannelLanes first(int64_t count) const {
    ChannelLanes shorter = *this;
    shorter.length_ = std::min(length_, count);
    return shorter;
  }

  template <class Take>
  int64_t read(const Times& times, Take take) const {
    const int64_t count = live(times);
    if (count) with_format(tensor_.dtype, [&](auto format) { read_as<decltype(format)>(times.start, count, take); });
    return count;
  }

  template <class Give>
  void write(const Times& times, Give give) const {
    const int64_t count = live(times);
    if (count) with_format(tensor_.dtype, [&](auto format) { write_as<decltype(format)>(times.start, count, give); });
  }

  // Returns whether each time step is one whole vector of float32, or the tensor is absent.
  bool is_direct() const {
    return !*this || (tensor_.dtype == Dtype::kFloat32 && tensor_.channel_stride == 1 && lanes_ == kLanes);
  }

  // Returns a view of the times from `from` on, if `is_direct`.
  DirectRows direct(int64_t from) const {
    if (!*this) return {};
    return {at<Float32>(0), tensor_.time_stride, from, uint64_t(std::max<int64_t>(0, length_ - from))};
  }

 private:
  int64_t live(const Times& times) const { return std::clamp<int64_t>(length_ - times.start, 0, times.count); }

  template <class Format>
  typename Format::Scalar* at(int64_t time) const {
    return static_cast<typename Format::Scalar*>(tensor_.data) + offset_ + time * tensor_.time_stride;
  }

  template <class Format, class Take>
  void read_as(int64_t start, int64_t count, Take take) const {
    const int64_t channel_stride = tensor_.channel_stride, time_stride = tensor_.time_stride;
    const auto* source = at<Format>(start);
    int64_t i = 0;
    if (channel_stride == 1 && lanes_ == kLanes) {
      for (; i < count; ++i) {
        prefetch(source + i * time_stride, count * time_stride);
        take(i, load_vector<Format>(source + i * time_stride));
      }
    } else if (channel_stride == 0) {  // what `y.sum().backward()` sends
      for (; i < count; ++i) take(i, broadcast<Format>(source[i * time_stride]));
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
    for (; i < count; ++i) take(i, gather<Format>(source + i * time_stride, channel_stride, lanes_));
  }

  template <class Format, class Give>
  void write_as(int64_t start, int64_t count, Give give) const {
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
    for (; i < count; ++i) scatter<Format>(target + i * time_stride, channel_stride, lanes_, give(i));
  }

  Tensor tensor_;
  int64_t offset_, length_;
  int lanes_;
};

}  // namespace flashbutterfly
