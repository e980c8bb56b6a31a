// The convolution with a learned transform T, a row at a time, so that every stage works in the cache:
//
//   y = Re Tᴴ (Tk ⊙ Tu) + skip u
//
// A learned stage reads its input as (radix, others), and writes (others, radix): out[j, f] = Σ in[d, j] W[d, f], times
// a twiddle. A fixed last stage takes the digit that is left. `ascend` applies T, and `descend` applies Tᴴ.
//
// W's gradient from T, and that from Tᴴ, are both a sum of conj(what enters a stage upwards) × (what enters it
// downwards). So the backward pass ascends from u and from y's gradient, and each descent meets the other's inputs.
#pragma once

#include <algorithm>

#include "complex_product.h"
#include "threads.h"

namespace flashbutterfly {

class LearnedRun {
 public:
  LearnedRun(const LearnedTransform& transform, const Schedule& schedule, const Operands& inputs)
      : transform_(transform), schedule_(schedule), inputs_(inputs), size_(transform.size) {}

  int64_t workspace_bytes() const { return schedule_.workers * buffers() * 2 * pitch() * int64_t(sizeof(float)); }

  void forward(const Tensor& y) const {
    share_out(schedule_, schedule_.channels, [&](int64_t worker, int64_t channel) {
      const Scratch scratch = scratch_of(worker);
      const float skip = *row_of(inputs_.skip, 0, channel);
      const Planes kernel = ascend(inputs_.k, 0, channel, scratch.of_kernel);
      for (int64_t entry = 0; entry < schedule_.batch; ++entry) {
        multiply<false>(kernel, ascend(inputs_.u, entry, channel, scratch.of_input), scratch.down);
        descend(channel, scratch, y.length);
        write(scratch.down.re, skip, scratch.of_input.re, y, entry, channel);
      }
    });
  }

  // `grad_blocks` is shaped like the transform's blocks, and starts as zeros.
  void backward(const Tensor& grad_y, const Operands& grads, float* grad_blocks) const {
    share_out(schedule_, schedule_.channels, [&](int64_t worker, int64_t channel) {
      const Scratch scratch = scratch_of(worker);
      const float skip = *row_of(inputs_.skip, 0, channel);
      const Planes kernel = ascend(inputs_.k, 0, channel, scratch.of_kernel), grad_block = block(grad_blocks, channel);
      const int64_t length = grad_y.length;
      Vec grad_skip{};
      std::fill_n(scratch.grad_kernel.re, 2 * pitch(), 0.0f);
      for (int64_t entry = 0; entry < schedule_.batch; ++entry) {
        const Planes input = ascend(inputs_.u, entry, channel, scratch.of_input);
        const Planes grad = ascend(grad_y, entry, channel, scratch.of_grad);
        for (int64_t t = 0; t < length; t += kLanes)
          grad_skip += load(scratch.of_input.re + t) * load(scratch.of_grad.re + t);
        multiply<true, true>(input, grad, scratch.grad_kernel);
        multiply<false>(kernel, input, scratch.down);
        descend(channel, scratch, 0, scratch.of_grad, length, grad_block);
        multiply<true>(kernel, grad, scratch.down);
        descend(channel, scratch, length, scratch.of_input, length, grad_block);
        write(scratch.down.re, skip, scratch.of_grad.re, grads.u, entry, channel);
      }
      std::copy_n(scratch.grad_kernel.re, 2 * pitch(), scratch.down.re);
      descend(channel, scratch, size_, scratch.of_kernel, size_, grad_block);
      write(scratch.down.re, 0, scratch.down.re, grads.k, 0, channel);
      *row_of(grads.skip, 0, channel) = sum_of_lanes(grad_skip);
    });
  }

 private:
  // An ascent has a buffer for the input of each stage, and one for the spectrum. These are their first.
  struct Scratch {
    Planes of_kernel, of_input, of_grad, grad_kernel, down, spare;
  };

  const LearnedTransform& transform_;
  const Schedule& schedule_;
  const Operands& inputs_;
  const int64_t size_;

  int64_t pitch() const { return size_ + kGroup; }  // so that the planes fall into different sets of the cache
  int64_t buffers() const { return 3 * (transform_.stages + 2) + 3; }
  int64_t others() const { return size_ / transform_.radix; }
  int64_t digits_for(int64_t length) const { return (length + others() - 1) / others(); }
  Planes after(Planes first, int64_t count) const {
    return {first.re + 2 * count * pitch(), first.im + 2 * count * pitch()};
  }
  Planes twiddles(int64_t stage) const { return planes(transform_.twiddles + 2 * stage * size_, size_); }
  static Planes planes(float* data, int64_t apart) { return {data, data + apart}; }

  Planes block(float* blocks, int64_t channel) const {
    const int64_t area = transform_.radix * transform_.radix;
    return planes(blocks + 2 * channel * area, area);
  }

  static float* row_of(const Tensor& tensor, int64_t entry, int64_t channel) {
    return static_cast<float*>(tensor.data) + entry * tensor.batch_stride + channel * tensor.channel_stride;
  }

  Scratch scratch_of(int64_t worker) const {
    const Planes first = after(planes(static_cast<float*>(schedule_.workspace), pitch()), worker * buffers());
    const int64_t n = transform_.stages + 2;
    return {first,
            after(first, n),
            after(first, 2 * n),
            after(first, 3 * n),
            after(first, 3 * n + 1),
            after(first, 3 * n + 2)};
  }

  // Writes `values + skip * added` into a row of `target`.
  static void write(const float* values, float skip, const float* added, const Tensor& target, int64_t entry,
                    int64_t channel) {
    float* const row = row_of(target, entry, channel);
    for (int64_t t = 0, stride = target.time_stride; t < target.length; ++t)
      row[t * stride] = values[t] + skip * added[t];
  }

  template <bool conjugates_a, bool adds = false>
  void multiply(Planes a, Planes b, Planes c) const {
    for (int64_t at = 0; at < size_; at += kLanes) {
      const Vec a_re = load(a.re + at), a_im = conjugates_a ? -load(a.im + at) : load(a.im + at);
      const Vec b_re = load(b.re + at), b_im = load(b.im + at);
      store(c.re + at, (adds ? load(c.re + at) : Vec{}) + a_re * b_re - a_im * b_im);
      store(c.im + at, (adds ? load(c.im + at) : Vec{}) + a_re * b_im + a_im * b_re);
    }
  }

  template <int form>
  void fixed_stage(Planes in, Planes out) const {
    const int64_t rest = transform_.rest;
    ComplexProduct{rest, size_ / rest, rest, planes(transform_.last, rest * rest), rest, 1, in, out}.run<form>();
  }

  // Transforms one row of `source`, padded with zeros. Returns its spectrum.
  Planes ascend(const Tensor& source, int64_t entry, int64_t channel, Planes in) const {
    const float* const row = row_of(source, entry, channel);
    const int64_t radix = transform_.radix, digits = digits_for(source.length);
    for (int64_t t = 0, stride = source.time_stride; t < source.length; ++t) in.re[t] = row[t * stride];
    std::fill(in.re + source.length, in.re + digits * others(), 0.0f);
    for (int64_t stage = 0; stage < transform_.stages; ++stage, in = after(in, 1)) {
      const ComplexProduct product{
          others(), radix, stage ? radix : digits, in, 1, others(), block(transform_.blocks, channel), after(in, 1)};
      stage ? product.run() : product.run<kRealA>();
      multiply<false>(twiddles(stage), product.c, product.c);
    }
    fixed_stage<0>(in, after(in, 1));
    return after(in, 1);
  }

  // Turns the spectrum in `scratch.down` into at least the first `length` values of a real row, in the same place.
  // Given the buffers of an ascent from `met_length` values, it also adds to the block's gradient.
  void descend(int64_t channel, const Scratch& scratch, int64_t length, Planes met = {}, int64_t met_length = 0,
               Planes grad_block = {}) const {
    const int64_t radix = transform_.radix;
    Planes now = scratch.spare, free = scratch.down;
    fixed_stage<kConjugateA>(free, now);
    for (int64_t stage = transform_.stages - 1; stage >= 0; --stage) {
      multiply<true>(twiddles(stage), now, now);
      if (met.re) {
        const ComplexProduct gradient{
            stage ? radix : digits_for(met_length), radix, others(), after(met, stage), others(), 1, now, grad_block};
        stage ? gradient.run<kConjugateA | kAddToC>() : gradient.run<kRealA | kAddToC>();
      }
      if (!stage && !length) return;
      transposed(now.re, free.re);
      transposed(now.im, free.im);
      const ComplexProduct product{
          stage ? radix : digits_for(length), others(), radix, block(transform_.blocks, channel), radix, 1, free, now};
      stage ? product.run<kConjugateA>() : product.run<kConjugateA | kRealC>();
    }
    std::copy_n(now.re, digits_for(length) * others(), scratch.down.re);
  }

  // Copies (others, radix) to (radix, others).
  void transposed(const float* source, float* target) const {
    const int64_t radix = transform_.radix, rows = others();
    for (int64_t row = 0; row < rows; row += kLanes) {
      for (int64_t column = 0; column < radix; column += kLanes) {
        Vec tile[kLanes];
        UNROLL for (int i = 0; i < kLanes; ++i) tile[i] = load(source + (row + i) * radix + column);
        transpose(tile);
        UNROLL for (int i = 0; i < kLanes; ++i) store(target + (column + i) * rows + row, tile[i]);
      }
    }
  }
};

}  // namespace flashbutterfly
