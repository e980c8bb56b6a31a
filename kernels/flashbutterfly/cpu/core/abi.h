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
  const int64_t* spans;  // (batch, 2): where each entry's real steps start and stop, or null if all are real
  int64_t origin;        // how many of those steps a slice has left out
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

enum class StageKind : int64_t { kLinear, kLayerNorm, kRmsNorm, kGelu, kTanhGelu, kGlu, kDropout };
constexpr int kMostStages = 8;

// One position-wise stage. Its arrays are contiguous float32, and null if absent or not wanted.
struct Stage {
  StageKind kind;
  int64_t inputs, outputs;  // the widths, which are multiples of 16, except perhaps a first linear stage's inputs
  float *weight, *bias;
  double number;                      // a norm's epsilon, or dropout's rate
  int64_t seed;                       // dropout's
  int64_t span;                       // how many neighbouring positions share a mask of dropout
  float* kept;                        // (positions, outputs): the stage's result, if the backward pass reads it
  float *grad_weights, *grad_biases;  // (workers, the parameter's shape), to add to
};

struct Chain {
  float* x;  // (positions, the first stage's inputs)
  int64_t positions;
  int64_t tile;  // the positions that go through the stages together
  int64_t count;
  const Stage* stages;
};

// What pooling, or a pass of BatchNorm, reads.
struct Features {
  int64_t positions, width;
  const float *x, *centre, *grad;  // (positions, width), (width,), (positions, width)
  const bool* real;                // (positions,)
};

// A transform of `size` points: `stages` learned stages of one `radix`, and a fixed one for the `rest` of the size.
// The radix and `size / radix` are multiples of 16. A complex table is a plane of real parts, and then the imaginary.
struct LearnedTransform {
  int64_t size, radix, stages, rest;
  float* blocks;    // (channels, 2, radix, radix), by time and then frequency
  float* twiddles;  // (stages, 2, size / radix, radix)
  float* last;      // (2, rest, rest)
};

// One level of a partitioned convolution, whose blocks have `plan.size` steps. A row is a group of one batch entry.
struct Level {
  Plan plan;
  int64_t parts;
  void* kernel;   // complex (groups, parts, size): the spectra of its taps
  void* spectra;  // complex (rows, parts, size): those of the latest blocks, as a ring
  void* pending;  // (rows, size): what it adds to the present block's outputs
};

// A partitioned convolution. All its buffers hold vectors, and start as zeros.
struct Partitions {
  int64_t count, head_taps;
  int64_t kept;   // twice the largest block
  void* head;     // (groups, 64): the taps that are summed directly
  void* history;  // (rows, kept): the latest inputs, as a ring
  const Level* levels;
};

}  // namespace flashbutterfly
