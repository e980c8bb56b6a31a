// The plain C interface of the core. `abi.py` mirrors these structs field for field.
//
// A call passes `Operands`, with signals of (batch, channels, length) and kernels of (channels, taps), a `Plan` that
// describes the transform, and a `Schedule` that divides the work between threads. The caller owns all the memory.
#pragma once

#include <cstdint>

namespace flashbutterfly {

enum class Dtype : int64_t { kFloat32, kBfloat16, kFloat16 };

// A (batch, channels, length) view, with strides in elements. `data` is null for an absent tensor.
struct Tensor {
  void* data;
  Dtype dtype;
  int64_t length;
  int64_t batch_stride;
  int64_t channel_stride;
  int64_t time_stride;
};

// The arguments of `long_conv`, or their gradients.
struct Operands {
  Tensor u;
  Tensor k;
  Tensor skip;
  Tensor k_future;
  Tensor in_gate;
  Tensor out_gate;
};

// A complex transform of `size` points: the product of `radices`, the last of which is 8. A size of 0 stands for
// no transform: the taps are few enough to sum.
struct Plan {
  int64_t size;
  int64_t levels;
  int64_t outer_levels;  // how many of the levels run across chunks, in the outer passes
  const int64_t* radices;
  float* twiddles;  // `size` complex numbers, written by `flashbutterfly_fill_twiddles`
  void* twists;     // `size` complex vectors, written likewise, if the lanes hold times; otherwise null
};

// The signature of `torch_parallel_for` in torch's stable C interface.
using RangeFunction = void (*)(int64_t begin, int64_t end, void* context);
using ParallelFor = int32_t (*)(int64_t begin, int64_t end, int64_t grain, RangeFunction, void* context);

// How a call is shared out. A task is a bundle of channels over one part of the batch's windows.
struct Schedule {
  int64_t batch;
  int64_t channels;
  int64_t batch_parts;
  int64_t workers;
  ParallelFor parallel_for;  // null: the core starts its own threads
  void* workspace;           // 64-byte aligned; the core allocates no buffer itself
  bool along_time;           // whether a vector's lanes hold neighbouring times, and not neighbouring channels
  bool staged;               // whether to copy a cache line's worth of channels at a time into dense rows
  int64_t bundle;            // the vectors of channels that a task takes through each window in turn
  int64_t hop;               // the results in each overlap-save window, or 0 if a transform holds the whole row
  int64_t lead, trail;       // how far a window reads before and after its results
};

}  // namespace flashbutterfly
