// Runs a chain of position-wise stages, such as GELU, dropout, a linear layer and GLU, on (positions, width) floats.
// Each worker takes a tile of positions through every stage, so what lies between the stages never leaves the cache:
//
//   forward    y[tile] = residual[tile] + stage_n(... stage_1(x[tile]))
//   backward   run the stages on x[tile] again, and then their backward passes in reverse
//
// Products are not computed again: the forward pass keeps a linear stage's whole result if a later stage needs it.
#pragma once

#include <algorithm>

#include "stages.h"
#include "threads.h"

namespace flashbutterfly {

class ChainRun {
 public:
  ChainRun(const Chain& chain, const Schedule& schedule) : chain_(chain), schedule_(schedule) {
    for (int64_t i = 0; i < chain.count; ++i) {
      // One more cache line spreads a tile's rows over the cache's sets, and has room for a norm's scale.
      pitch_ = std::max({pitch_, stage(i).inputs + kGroup, stage(i).outputs + kGroup});
      if (stage(i).kind != StageKind::kDropout) replayed_ = i + takes_notes(i);
    }
  }

  int64_t workspace_bytes() const { return schedule_.workers * buffers() * chain_.tile * pitch_ * 4; }

  void forward(const float* residual, float* y) const {
    const int64_t last = chain_.count - 1, width = stage(last).outputs;
    for_each_tile([&](int64_t worker, Tile tile) {
      for (int64_t i = 0; i <= last; ++i, tile.in = tile.out) {
        tile.out = i == last ? rows(y, width, tile) : result(i, tile, buffer(worker, i % 2));
        with_stage(stage(i).kind, [&](auto kind) { kind.forward(stage(i), tile); });
      }
      if (!residual) return;
      for_each_vector(tile.count, width, [=](int64_t p, int64_t f) {
        store(tile.out[p] + f, load(tile.out[p] + f) + load(residual + (tile.first + p) * width + f));
      });
    });
  }

  // `grad_x` may be null.
  void backward(float* grad_y, float* grad_x) const {
    for_each_tile([&](int64_t worker, Tile tile) {
      Tile tiles[kMostStages];
      for (int64_t i = 0; i < chain_.count; ++i, tile.in = tile.out) {
        tile.out = result(i, tile, buffer(worker, 2 + 2 * i));
        tile.notes = buffer(worker, 3 + 2 * i);
        if (i < replayed_ && !stage(i).kept)
          with_stage(stage(i).kind, [&](auto kind) { kind.forward(stage(i), tile); });
        tiles[i] = tile;
      }
      TileGradients grad{rows(grad_y, stage(chain_.count - 1).outputs, tile), {}, nullptr, nullptr};
      for (int64_t i = chain_.count; i-- > 0;) {
        const Stage& now = stage(i);
        const bool is_linear = now.kind == StageKind::kLinear;
        // Only a linear stage saves much by leaving out its input's gradient.
        const Matrix in = i == 0 && (grad_x || is_linear) ? rows(grad_x, now.inputs, tile) : buffer(worker, i % 2);
        grad = {in, grad.in, share(now.grad_weights, worker * now.outputs * (is_linear ? now.inputs : 1)),
                share(now.grad_biases, worker * now.outputs)};
        with_stage(now.kind, [&](auto kind) { kind.backward(now, tiles[i], grad); });
      }
    });
  }

 private:
  const Stage& stage(int64_t index) const { return chain_.stages[index]; }
  bool takes_notes(int64_t i) const { return stage(i).kind != StageKind::kLinear && stage(i).kind != StageKind::kGlu; }
  int64_t buffers() const { return 2 + 2 * chain_.count; }  // two in turn, and each stage's result and notes

  static float* share(float* whole, int64_t offset) { return whole ? whole + offset : nullptr; }
  static Matrix rows(float* whole, int64_t width, const Tile& tile) {
    return {share(whole, tile.first * width), width};
  }

  Matrix buffer(int64_t worker, int64_t index) const {
    return {static_cast<float*>(schedule_.workspace) + (worker * buffers() + index) * chain_.tile * pitch_, pitch_};
  }

  // Returns where a stage's result goes: into the tensor that keeps it, or else into `otherwise`.
  Matrix result(int64_t index, const Tile& tile, Matrix otherwise) const {
    return stage(index).kept ? rows(stage(index).kept, stage(index).outputs, tile) : otherwise;
  }

  template <class Work>
  void for_each_tile(Work work) const {
    share_out(schedule_, (chain_.positions + chain_.tile - 1) / chain_.tile, [&](int64_t worker, int64_t index) {
      Tile tile{index * chain_.tile, std::min(chain_.tile, chain_.positions - index * chain_.tile), {}, {}, {}};
      tile.in = rows(chain_.x, stage(0).inputs, tile);
      work(worker, tile);
    });
  }

  const Chain& chain_;
  const Schedule& schedule_;
  int64_t pitch_ = 0;
  int64_t replayed_ = 0;  // how many of the first stages a backward pass runs again
};

}  // namespace flashbutterfly
