// The two passes that BatchNorm and its gradient are made of, on (positions, width) floats. With c = x - centre:
//
//   sum       sums[0] = sum of real * g,  sums[1] = sum of real * g * c      // (2, width); g is `grad`, or else c
//   combine   out = grad * grad_scale + real * (c * scale + shift)
//
// `real` is 0 for padding and 1 elsewhere. A null `real` counts as 1, and in `combine` a null `grad` as 0.
#pragma once

#include <algorithm>

#include "stages.h"
#include "threads.h"

namespace flashbutterfly {

class BatchNormRun {
 public:
  BatchNormRun(const Features& features, const Schedule& schedule) : features_(features), schedule_(schedule) {}

  // Adds to `sums`, (workers, 2, width). They are float64 because the tiles are many.
  void sum(double* sums) const {
    for_each_tile([sums, in = features_](int64_t worker, int64_t first, int64_t end) {
      for (int64_t feature = 0; feature < in.width; feature += kLanes) {
        const Vec centre = load(in.centre + feature);
        Vec plain{}, weighted{};
        for (int64_t position = first; position < end; ++position) {
          if (in.real && !in.real[position]) continue;
          const int64_t at = position * in.width + feature;
          const Vec centred = load(in.x + at) - centre, term = in.grad ? load(in.grad + at) : centred;
          plain += term;
          weighted += term * centred;
        }
        double* const totals = sums + 2 * worker * in.width + feature;
        UNROLL for (int lane = 0; lane < kLanes; ++lane) totals[lane] += plain[lane];
        UNROLL for (int lane = 0; lane < kLanes; ++lane) totals[in.width + lane] += weighted[lane];
      }
    });
  }

  // `factors` holds scale, shift and any grad_scale: (2 or 3, width).
  void combine(const float* factors, float* out) const {
    for_each_tile([factors, out, in = features_](int64_t, int64_t first, int64_t end) {
      for_each_vector(end - first, in.width, [=](int64_t p, int64_t f) {
        const int64_t at = (first + p) * in.width + f;
        Vec result = in.grad ? load(in.grad + at) * load(factors + 2 * in.width + f) : Vec{};
        if (!in.real || in.real[first + p]) {
          result += (load(in.x + at) - load(in.centre + f)) * load(factors + f) + load(factors + in.width + f);
        }
        store(out + at, result);
      });
    });
  }

 private:
  template <class Work>
  void for_each_tile(Work work) const {
    const int64_t tile = std::max<int64_t>(16, 2048 / features_.width), positions = features_.positions;
    share_out(schedule_, (positions + tile - 1) / tile, [&](int64_t worker, int64_t index) {
      work(worker, index * tile, std::min(positions, (index + 1) * tile));
    });
  }

  const Features& features_;
  const Schedule& schedule_;
};

}  // namespace flashbutterfly
