// Convolves a signal that arrives a block at a time, with no delay, by partitions that grow with the lag (Gardner 1995).
//
// The first `kHead` taps are summed directly. A level with blocks of B steps holds the taps from lag B on, in parts of B.
// Whenever B more inputs have come, it computes what those taps add to the next B outputs, by overlap-save:
//
//   X[n] = transform(the last 2B inputs)                                     // complex (B, kLanes)
//   pending = the second half of inverse(sum over parts p of H[p] X[n - p])  // (B, kLanes)
//
// Each group of `kLanes` channels counts time from its own phase, so their large transforms fall into different calls.
#pragma once

#include "channel_lanes.h"
#include "threads.h"
#include "transform.h"

namespace flashbutterfly {

class PartitionedRun {
 public:
  PartitionedRun(const Partitions& partitions, const Schedule& schedule) : all_(partitions), schedule_(schedule) {}

  // Fills the head and the spectra from `kernel`, which has the skip term in its first tap.
  void prepare(const Tensor& kernel) const {
    share_out(schedule_, groups(), [&](int64_t, int64_t group) {
      const ChannelLanes taps(kernel, {0, group * kLanes, schedule_.channels, 0, 0, 0});
      Vec* head = static_cast<Vec*>(all_.head) + group * kHead;
      taps.read({0, kHead, 1}, [=](int64_t i, Vec tap) { head[i] = tap; });
      for (const Level* level = all_.levels; level != all_.levels + all_.count; ++level) {
        const int64_t size = level->plan.size;
        for (int64_t part = 0; part < level->parts; ++part) {
          Complex* spectrum = static_cast<Complex*>(level->kernel) + (group * level->parts + part) * size;
          taps.read({(part + 1) * size, size, 1}, [=](int64_t i, Vec tap) { spectrum[i].re = tap / float(size); });
          Transform(level->plan).inner<kToSpectrum>(spectrum, 0);
        }
      }
    });
  }

  // Takes the inputs `u`, which follow `time` earlier ones, and writes their outputs.
  void advance(const Tensor& u, const Tensor& y, int64_t time) const {
    share_out(schedule_, schedule_.batch * groups(), [&](int64_t worker, int64_t row) {
      const int64_t group = row % groups();
      const Place at{row / groups(), group * kLanes, schedule_.channels, 0, 0, 0};
      int64_t now = time + row * kStagger * kHead;
      for (int64_t done = 0, count; done < u.length; done += count) {
        count = std::min(u.length - done, kHead - now % kHead);
        sum_head(ChannelLanes(u, at), ChannelLanes(y, at), {done, count, 1}, now, row, group);
        now += count;
        for (const Level* level = all_.levels; level != all_.levels + all_.count; ++level) {
          if (now % level->plan.size == 0) finish_block(*level, now, row, group, worker);
        }
      }
    });
  }

 private:
  static constexpr int64_t kHead = 64, kAtOnce = 8;
  static constexpr int64_t kStagger = 5;  // odd, so that the phases meet every block

  int64_t groups() const { return ceil_div(schedule_.channels, kLanes); }
  Vec* history(int64_t row) const { return static_cast<Vec*>(all_.history) + row * all_.kept; }

  // Stores some inputs, which lie within one block of the first level, and writes their outputs.
  void sum_head(const ChannelLanes& u, const ChannelLanes& y, const Times& times, int64_t now, int64_t row,
                int64_t group) const {
    Vec *const ring = history(row), x[2 * kHead + kAtOnce], z[kHead];
    const Vec* head = static_cast<Vec*>(all_.head) + group * kHead;
    const int64_t mask = all_.kept - 1;
    for (int64_t i = 0; i < kHead; ++i) x[i] = ring[(now - kHead + i) & mask];
    u.read(times, [&](int64_t i, Vec value) { ring[(now + i) & mask] = x[kHead + i] = value; });
    std::fill_n(x + kHead + times.count, kAtOnce, Vec{});
    for (int64_t first = 0; first < times.count; first += kAtOnce) {
      Vec totals[kAtOnce] = {};
      for (int64_t lag = 0; lag < all_.head_taps; ++lag) {
        UNROLL for (int i = 0; i < kAtOnce; ++i) totals[i] += head[lag] * x[kHead + first + i - lag];
      }
      UNROLL for (int i = 0; i < kAtOnce; ++i) z[first + i] = totals[i];
    }
    for (const Level* level = all_.levels; level != all_.levels + all_.count; ++level) {
      const Vec* pending = static_cast<Vec*>(level->pending) + row * level->plan.size + now % level->plan.size;
      for (int64_t i = 0; i < times.count; ++i) z[i] += pending[i];
    }
    y.write(times, [&](int64_t i) { return z[i]; });
  }

  void finish_block(const Level& level, int64_t now, int64_t row, int64_t group, int64_t worker) const {
    const int64_t size = level.plan.size, parts = level.parts, newest = now / size % parts, mask = all_.kept - 1;
    const Complex* kernel = static_cast<Complex*>(level.kernel) + group * parts * size;
    Complex* spectra = static_cast<Complex*>(level.spectra) + row * parts * size;
    Complex* sum = static_cast<Complex*>(schedule_.workspace) + worker * all_.kept / 2;
    const Vec *older = history(row) + ((now - 2 * size) & mask), *newer = history(row) + ((now - size) & mask);
    for (int64_t i = 0; i < size; ++i) sum[i] = {older[i], newer[i]};
    Transform(level.plan).inner<kRoundTrip>(sum, 0, [=](Complex x, int64_t i) {
      spectra[newest * size + i] = x;
      Complex total = times(x, kernel[i]);
      for (int64_t part = 1, slot = newest; part < parts; ++part) {
        slot = (slot ? slot : parts) - 1;
        total = total + times(spectra[slot * size + i], kernel[part * size + i]);
      }
      return total;
    });
    Vec* pending = static_cast<Vec*>(level.pending) + row * size;
    for (int64_t i = 0; i < size; ++i) pending[i] = sum[i].im;
  }

  const Partitions& all_;
  const Schedule& schedule_;
};

}  // namespace flashbutterfly
