// Convolves long channels-last rows by copying them into dense rows first. A transform across channels would outgrow
// the cache, and use half of each cache line. A worker takes a block of 16 channels, a cache line's worth, at a time:
//
//   x = in_gate[:, block] * u[:, block]          // (batch, 16, length), in dense float32 rows
//   x = convolve(x, kernel[block])               // in place, by `Convolution<TimeLanes>`
//   y[:, block] = out_gate[:, block] * x
//
// The backward pass copies dz = out_gate dy in the same way, and gates the gradients as it copies them back.
#pragma once

#include "channel_lanes.h"
#include "convolution.h"
#include "time_lanes.h"

namespace flashbutterfly {

class Staged {
 public:
  Staged(const Plan& plan, const Schedule& schedule, const Operands& inputs)
      : plan_(plan), schedule_(schedule), inputs_(inputs), pitch_(ceil_div(inputs.u.length, 1024) * 1024 + 80) {}

  int64_t workspace_bytes(bool backward) const { return schedule_.workers * worker_bytes(backward); }

  void forward(const Tensor& y) const {
    for_each_block(false, [&](const Block& block) {
      const Tensor x = block.rows(0);
      copy(block.of(inputs_.u), x, block.of(inputs_.in_gate), block);
      Convolution<TimeLanes>(plan_, block.schedule, block.operands(inputs_, x, {})).forward(x);
      copy(x, block.of(y), block.of(inputs_.out_gate), block);
    });
  }

  void backward(const Tensor& grad_y, const Operands& grads, const Tensor& z_gate) const {
    for_each_block(true, [&](const Block& block) {
      const Tensor x = block.rows(0), dz = block.rows(1);  // the convolution overwrites them with z and dx
      copy(block.of(inputs_.u), x, block.of(inputs_.in_gate), block);
      copy(block.of(grad_y), dz, block.of(inputs_.out_gate), block);
      Convolution<TimeLanes>(plan_, block.schedule, block.operands(inputs_, x, {}))
          .backward(dz, block.operands(grads, dz, grads.out_gate.data ? x : Tensor{}), {});
      copy(x, block.of(grads.out_gate), block.of(z_gate), block);
      copy(dz, block.of(grads.u), block.of(inputs_.in_gate), block);
      copy(dz, block.of(grads.in_gate), block.of(inputs_.u), block);
    });
  }

 private:
  static constexpr int64_t kChannels = 16, kStrip = 16;

  struct Block {
    Schedule schedule;  // for the convolution of this block alone
    int64_t channel;
    Tensor first_rows;

    Tensor rows(int64_t index) const {
      Tensor rows = first_rows;
      rows.data = static_cast<float*>(rows.data) + index * schedule.batch * rows.batch_stride;
      return rows;
    }

    Tensor of(Tensor tensor) const {
      if (tensor.data)
        tensor.data = static_cast<char*>(tensor.data) + channel * tensor.channel_stride * item_bytes(tensor);
      return tensor;
    }

    Operands operands(const Operands& whole, const Tensor& u, const Tensor& out_gate) const {
      return {u, of(whole.k), of(whole.skip), of(whole.k_future), {}, out_gate};
    }
  };

  // Returns the schedule on which one thread convolves one block along time.
  Schedule alone(int64_t channels, void* workspace) const {
    return {schedule_.batch, channels, 1, 1, nullptr, workspace, true, false, 1};
  }
  int64_t rows_bytes(bool backward) const { return (1 + backward) * schedule_.batch * kChannels * pitch_ * 4; }

  int64_t worker_bytes(bool backward) const {
    return rows_bytes(backward) +
           Convolution<TimeLanes>(plan_, alone(kChannels, nullptr), inputs_).workspace_bytes(backward);
  }

  template <class Work>
  void for_each_block(bool backward, Work work) const {
    share_out(schedule_, ceil_div(schedule_.channels, kChannels), [&](int64_t worker, int64_t index) {
      char* own = static_cast<char*>(schedule_.workspace) + worker * worker_bytes(backward);
      const int64_t channel = index * kChannels, channels = std::min(kChannels, schedule_.channels - channel);
      work(Block{alone(channels, own + rows_bytes(backward)), channel,
                 Tensor{own, Dtype::kFloat32, inputs_.u.length, kChannels * pitch_, pitch_, 1, inputs_.u.spans, 0}});
    });
  }

  // Writes source * gate into `target`, if there is one.
  static void copy(const Tensor& source, const Tensor& target, const Tensor& gate, const Block& block) {
    for (int64_t entry = 0; target.data && entry < block.schedule.batch; ++entry) {
      for (int64_t start = 0; start < source.length; start += kStrip) {
        for (int64_t channel = 0; channel < block.schedule.channels; channel += kLanes) {
          const Place at{entry, channel, block.schedule.channels, 0, 0, 0};
          const Times times{start, kStrip, 1};
          Vec strip[kStrip];
          ChannelLanes(source, at).read(times, [&](int64_t i, Vec value) { strip[i] = value; });
          write_gated(ChannelLanes(target, at), ChannelLanes(gate, at), times, [&](int64_t i) { return strip[i]; });
        }
      }
    }
  }

  const Plan& plan_;
  const Schedule& schedule_;
  const Operands& inputs_;
  const int64_t pitch_;  // an odd number of cache lines, so that the rows fall into different sets
};

}  // namespace flashbutterfly
