// The stages of a chain, each with its backward pass, on one tile of positions: (count, width) in float32.
//
// A stage's `forward` writes `out`. Before a backward pass it runs again, and leaves in `notes` what `backward` needs:
// an activation's slopes, or a norm's standardised inputs with each position's scale after them. `backward` maps the
// gradient of `out` to that of `in`, and adds to this worker's gradients of the stage's parameters.
#pragma once

#include <cmath>

#include "abi.h"
#include "activations.h"
#include "product.h"

namespace flashbutterfly {

// The positions [first, first + count) as one stage sees them.
struct Tile {
  int64_t first, count;
  Matrix in, out, notes;
};

// The gradients around a stage. One whose data is null is not wanted.
struct TileGradients {
  Matrix in, out;
  float *weight, *bias;
};

// Calls `work(position, feature)` for each vector of a tile.
template <class Work>
ALWAYS_INLINE void for_each_vector(int64_t count, int64_t width, Work work) {
  for (int64_t position = 0; position < count; ++position) {
    for (int64_t feature = 0; feature < width; feature += kLanes) work(position, feature);
  }
}

// Adds the sum over a tile's positions of `term(position, feature)` to `sums`, unless that is null.
template <class Term>
ALWAYS_INLINE void add_over_positions(float* sums, int64_t count, int64_t width, Term term) {
  for (int64_t feature = 0; sums && feature < width; feature += kGroup) {
    Vec totals[kGroup / kLanes] = {};
    for (int64_t position = 0; position < count; ++position) {
      UNROLL for (int i = 0; i < kGroup / kLanes; ++i) totals[i] += term(position, feature + i * kLanes);
    }
    UNROLL for (int i = 0; i < kGroup / kLanes; ++i) {
      store(sums + feature + i * kLanes, load(sums + feature + i * kLanes) + totals[i]);
    }
  }
}

// Returns the mean over one position's features of `term(feature)`.
template <class Term>
ALWAYS_INLINE float mean_over_features(int64_t width, Term term) {
  Vec total{};
  for (int64_t feature = 0; feature < width; feature += kLanes) total += term(feature);
  return sum_of_lanes(total) * (1.0f / width);
}

template <Activated (*activate)(Vec)>
struct Activation {
  static void forward(Stage stage, Tile tile) {
    if (!tile.notes.data) {
      return for_each_vector(tile.count, stage.inputs, [=](int64_t p, int64_t f) {
        store(tile.out[p] + f, activate(load(tile.in[p] + f)).value);
      });
    }
    for_each_vector(tile.count, stage.inputs, [=](int64_t p, int64_t f) {
      const Activated result = activate(load(tile.in[p] + f));
      store(tile.out[p] + f, result.value);
      store(tile.notes[p] + f, result.slope);
    });
  }

  static void backward(Stage stage, Tile tile, TileGradients grad) {
    for_each_vector(tile.count, stage.inputs, [=](int64_t p, int64_t f) {
      store(grad.in[p] + f, load(grad.out[p] + f) * load(tile.notes[p] + f));
    });
  }
};

// Multiplies the first half of the features by the sigmoid of the second.
struct Glu {
  static void forward(Stage stage, Tile tile) {
    for_each_vector(tile.count, stage.outputs, [=](int64_t p, int64_t f) {
      store(tile.out[p] + f, load(tile.in[p] + f) * sigmoid(load(tile.in[p] + stage.outputs + f)));
    });
  }

  static void backward(Stage stage, Tile tile, TileGradients grad) {
    for_each_vector(tile.count, stage.outputs, [=](int64_t p, int64_t f) {
      const Vec gate = sigmoid(load(tile.in[p] + stage.outputs + f)), gated = load(grad.out[p] + f) * gate;
      store(grad.in[p] + f, gated);
      store(grad.in[p] + stage.outputs + f, gated * load(tile.in[p] + f) * (1 - gate));
    });
  }
};

struct Dropout {
  static void forward(Stage stage, Tile tile) {
    const uint32_t dropped = uint32_t(stage.number * 0x1p32);
    const Vec scale = Vec{} + float(1 / (1 - stage.number));
    int64_t mask = tile.first / stage.span, used = tile.first % stage.span;
    for (int64_t p = 0; p < tile.count; ++p) {
      for (int64_t f = 0; f < stage.inputs; f += kLanes) {
        const Vec factor = random_bits(stage.seed, mask * stage.inputs + f) >= dropped ? scale : Vec{};
        store(tile.out[p] + f, load(tile.in[p] + f) * factor);
      }
      if (++used == stage.span) used = 0, ++mask;
    }
  }

  static void backward(Stage stage, Tile tile, TileGradients grad) {
    forward(stage, {tile.first, tile.count, grad.out, grad.in, {}});
  }
};

// LayerNorm if `centres`, and otherwise RMSNorm.
template <bool centres>
struct Norm {
  static void forward(Stage stage, Tile tile) {
    const int64_t width = stage.inputs;
    const Matrix standard = tile.notes.data ? tile.notes : tile.out;
    for (int64_t p = 0; p < tile.count; ++p) {
      const float* x = tile.in[p];
      const float mean = centres ? mean_over_features(width, [=](int64_t f) { return load(x + f); }) : 0;
      const auto square = [=](int64_t f) { return (load(x + f) - mean) * (load(x + f) - mean); };
      const float scale = 1 / std::sqrt(mean_over_features(width, square) + float(stage.number));
      if (tile.notes.data) tile.notes[p][width] = scale;
      for (int64_t f = 0; f < width; f += kLanes) store(standard[p] + f, (load(x + f) - mean) * scale);
    }
    for_each_vector(tile.count, width, [=](int64_t p, int64_t f) {
      const Vec bias = stage.bias ? load(stage.bias + f) : Vec{};
      store(tile.out[p] + f, load(standard[p] + f) * load(stage.weight + f) + bias);
    });
  }

  static void backward(Stage stage, Tile tile, TileGradients grad) {
    const int64_t width = stage.inputs;
    for (int64_t p = 0; p < tile.count; ++p) {
      const float *standard = tile.notes[p], scale = standard[width];
      const auto weighted = [=](int64_t f) { return load(grad.out[p] + f) * load(stage.weight + f); };
      const float mean = centres ? mean_over_features(width, weighted) : 0;
      const float along = mean_over_features(width, [=](int64_t f) { return weighted(f) * load(standard + f); });
      for (int64_t f = 0; f < width; f += kLanes) {
        store(grad.in[p] + f, (weighted(f) - mean - along * load(standard + f)) * scale);
      }
    }
    add_over_positions(grad.bias, tile.count, width, [=](int64_t p, int64_t f) { return load(grad.out[p] + f); });
    add_over_positions(grad.weight, tile.count, width,
                       [=](int64_t p, int64_t f) { return load(grad.out[p] + f) * load(tile.notes[p] + f); });
  }
};

// The weight comes as (columns / kGroup, depth, kGroup), with the inputs as its depth going forward, and else the
// outputs. Its gradient is (inputs, outputs). So the inputs may be any number, unless they need a gradient of their
// own.
struct Linear {
  static void forward(Stage stage, Tile tile) {
    multiply(tile.count, tile.in, stage.inputs, stage.weight, stage.bias, tile.out, stage.outputs);
  }

  static void backward(Stage stage, Tile tile, TileGradients grad) {
    if (grad.in.data) multiply(tile.count, grad.out, stage.outputs, stage.weight, nullptr, grad.in, stage.inputs);
    add_over_positions(grad.bias, tile.count, stage.outputs,
                       [=](int64_t p, int64_t f) { return load(grad.out[p] + f); });
    const Matrix sums{grad.weight, stage.outputs};
    if (!sums.data) return;
    Product{stage.inputs, stage.outputs, tile.count, tile.in.data, 1, tile.in.pitch, grad.out, kGroup, sums, sums}
        .run();
  }

 private:
  static void multiply(int64_t count, Matrix in, int64_t depth, float* weight, float* bias, Matrix out, int64_t width) {
    Product{count, width, depth, in.data, in.pitch, 1, {weight, kGroup}, depth * kGroup, {bias, 0}, out}.run();
  }
};

// Calls `work` with the implementation of a kind of stage.
template <class Work>
void with_stage(StageKind kind, Work work) {
  switch (kind) {
    case StageKind::kLinear: return work(Linear{});
    case StageKind::kLayerNorm: return work(Norm<true>{});
    case StageKind::kRmsNorm: return work(Norm<false>{});
    case StageKind::kGelu: return work(Activation<gelu>{});
    case StageKind::kTanhGelu: return work(Activation<tanh_gelu>{});
    case StageKind::kGlu: return work(Glu{});
    case StageKind::kDropout: return work(Dropout{});
  }
}

}  // namespace flashbutterfly
