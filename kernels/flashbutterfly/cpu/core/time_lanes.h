// Reads and writes one row of a (batch, channels, length) tensor as vectors with one time step in each lane:
//
//   vector i = tensor[entry, channel, start + i * step :][:kLanes]           // (kLanes,), in float32
//
// A dense row moves a vector at a time, and prefetches the next row as it goes. A strided row, and the end of any row,
// moves an element at a time. `lanes.h` describes the interface.
#pragma once

#include "lanes.h"

namespace flashbutterfly {

// One channel of one batch entry. Lanes past the last time read as zero.
class TimeLanes {
 public:
  static constexpr int kChannels = 1, kTimes = kLanes;

  TimeLanes(const Tensor& tensor, const Place& place)
      : tensor_(tensor),
        offset_(offset_of(tensor, place)),
        length_(length_of(tensor, place)),
        ahead_(place.entries_to_next * tensor.batch_stride + place.channels_to_next * tensor.channel_stride +
               place.times_to_next) {}

  explicit operator bool() const { return tensor_.data != nullptr; }
  int64_t length() const { return length_; }
  static Vec reversed(Vec value) { return reverse(value); }

  TimeLanes first(int64_t count) const {
    TimeLanes shorter = *this;
    shorter.length_ = std::min(length_, count);
    return shorter;
  }

  template <class Take>
  int64_t read(const Times& times, Take take) const {
    if (times.start >= length_) return 0;
    return with_format(tensor_.dtype, [&](auto format) { return read_as<decltype(format)>(times, take); });
  }

  template <class Give>
  void write(const Times& times, Give give) const {
    if (times.start < length_)
      with_format(tensor_.dtype, [&](auto format) { write_as<decltype(format)>(times, give); });
  }

 private:
  // A longer row would be evicted before its turn, and its tiles are far enough apart for the hardware to follow.
  static constexpr int64_t kLongestPrefetchedRow = 32768;

  // Returns whether `times` is a full square tile of a dense row, which is the usual case.
  bool is_whole_tile(const Times& times) const {
    return tensor_.time_stride == 1 && times.count == kLanes &&
           times.start + (kLanes - 1) * times.step + kLanes <= length_;
  }

  // Prefetches this tile's share of the next row, in the order of memory.
  template <class Scalar>
  void prefetch_share(const Scalar* row, const Times& times) const {
    if (length_ > kLongestPrefetchedRow) return;
    constexpr int kLine = 64 / sizeof(Scalar);
    const int64_t share = ahead_ + times.start * kLanes;
    UNROLL for (int i = 0; i < kLanes * kLanes; i += kLine) prefetch(row, share + i);
  }

  template <class Format, class Take>
  int64_t read_as(const Times& times, Take take) const {
    const int64_t start = times.start, step = times.step;
    const auto* row = static_cast<const typename Format::Scalar*>(tensor_.data) + offset_;
    const int64_t stride = tensor_.time_stride, length = length_;
    if (stride == 1) prefetch_share(row, times);
    if (is_whole_tile(times)) {
      UNROLL for (int i = 0; i < kLanes; ++i) take(i, load_vector<Format>(row + start + i * step));
      return kLanes;
    }
    int64_t i = 0;
    for (int64_t time = start; i < times.count && time < length; ++i, time += step) {
      const int64_t lanes = std::min<int64_t>(kLanes, length - time);
      const auto* source = row + time * stride;
      if (lanes < kLanes || stride > 1) {
        take(i, gather<Format>(source, stride, lanes));
      } else {
        take(i, stride ? load_vector<Format>(source) : broadcast<Format>(*source));
      }
    }
    return i;
  }

  template <class Format, class Give>
  void write_as(const Times& times, Give give) const {
    const int64_t start = times.start, step = times.step;
    auto* row = static_cast<typename Format::Scalar*>(tensor_.data) + offset_;
    const int64_t stride = tensor_.time_stride, length = length_;
    if (is_whole_tile(times)) {
      UNROLL for (int i = 0; i < kLanes; ++i) store_vector<Format>(row + start + i * step, give(i));
    } else {
      for (int64_t i = 0, time = start; i < times.count && time < length; ++i, time += step) {
        const int64_t lanes = std::min<int64_t>(kLanes, length - time);
        if (lanes == kLanes && stride == 1) {
          store_vector<Format>(row + time, give(i));
        } else {
          scatter<Format>(row + time * stride, stride, lanes, give(i));
        }
      }
    }
    if (stride == 1) prefetch_share(row, times);
  }

  Tensor tensor_;
  int64_t offset_, length_, ahead_;
};

}  // namespace flashbutterfly
