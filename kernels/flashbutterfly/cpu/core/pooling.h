// Pools each batch entry of (batch, length, width) floats over its real positions, in one pass:
//
//   sums[entry] = sum of x[entry, t],  maxima[entry] = max of x[entry, t],  places[entry] = the first such t
//
// All three are (batch, width). An entry with no real position gets a maximum of minus infinity.
#pragma once

#include <algorithm>
#include <cmath>

#include "product.h"
#include "threads.h"

namespace flashbutterfly {

inline void pool(const Features& features, const Schedule& schedule, float* sums, float* maxima, uint32_t* places) {
  constexpr int64_t kTile = 64;
  const int64_t length = features.positions / schedule.batch, width = features.width;
  share_out(schedule, schedule.batch, [=](int64_t, int64_t entry) {
    const float* x = features.x + entry * length * width;
    const bool* real = features.real + entry * length;
    std::fill_n(sums + entry * width, width, 0.0f);
    std::fill_n(maxima + entry * width, width, -INFINITY);
    std::fill_n(places + entry * width, width, 0);
    for (int64_t first = 0; first < length; first += kTile) {
      for (int64_t feature = 0, at = entry * width; feature < width; feature += kLanes, at += kLanes) {
        Vec sum{}, largest = load(maxima + at);
        Bits32 place;
        std::memcpy(&place, places + at, sizeof place);
        for (int64_t time = first; time < std::min(length, first + kTile); ++time) {
          if (!real[time]) continue;
          const Vec value = load(x + time * width + feature);
          sum += value;
          place = value > largest ? Bits32{} + uint32_t(time) : place;
          largest = value > largest ? value : largest;
        }
        store(sums + at, load(sums + at) + sum);
        store(maxima + at, sum == sum ? largest : sum);  // a NaN is not lost
        std::memcpy(places + at, &place, sizeof place);
      }
    }
  });
}

}  // namespace flashbutterfly
