// Prefetches the next window of a transform across channels, a little at a time, while the current one is computed.
// In a channels-last tensor, its time steps lie too far apart for the hardware's prefetcher to predict them.
//
//   each call of fetch():
//     for each tensor that was added:                          // (batch, channels, length), channels-last
//       prefetch tensor[entry, channel : channel + channels, the next ceil(times / calls) time steps]
#pragma once

#include "lanes.h"

namespace flashbutterfly {

class Ahead {
 public:
  // Prepares to prefetch `times` time steps of `channels` channels of a batch entry, over `calls` calls of `fetch`.
  Ahead(int64_t entry, int64_t channel, int64_t channels, int64_t time, int64_t times, int64_t calls)
      : entry_(entry),
        channel_(channel),
        channels_(channels),
        time_(time),
        left_(times),
        each_(ceil_div(times, calls)) {}

  // Adds a tensor to prefetch from. One that is absent, or whose channels are not neighbours in memory, is ignored.
  void add(const Tensor& tensor) {
    if (!tensor.data || tensor.channel_stride != 1) return;
    const int64_t item = item_bytes(tensor),
                  first = entry_ * tensor.batch_stride + channel_ + time_ * tensor.time_stride;
    rows_[count_++] = {static_cast<const char*>(tensor.data), first * item, channels_ * item,
                       tensor.time_stride * item};
  }

  void fetch() {
    const int64_t times = std::min(each_, left_);
    left_ -= times;
    for (Rows* rows = rows_; rows != rows_ + count_; ++rows) {
      for (int64_t time = 0; time < times; ++time, rows->offset += rows->stride) {
        for (int64_t byte = 0; byte < rows->bytes; byte += kLine) prefetch(rows->data, rows->offset + byte);
      }
    }
  }

 private:
  static constexpr int kLine = 64, kMostTensors = 7;

  struct Rows {
    const char* data;
    int64_t offset, bytes, stride;
  };

  int64_t entry_, channel_, channels_, time_, left_, each_, count_ = 0;
  Rows rows_[kMostTensors];
};

}  // namespace flashbutterfly
