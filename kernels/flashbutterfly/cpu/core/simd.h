// The SIMD vector type and its operations. This is the only header with code for each instruction set.
//
// A `Vec` is (kLanes,) float32 values: 16 with AVX-512, 8 with AVX2, and otherwise 4. Loads widen bfloat16 and float16
// to float32, and stores round to the nearest even. `transpose` turns a (kLanes, kLanes) tile in registers, by
// log2(kLanes) rounds that each interleave pairs of rows.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#if defined(FLASHBUTTERFLY_AVX512) || defined(FLASHBUTTERFLY_AVX2)
#include <immintrin.h>
#elif defined(FLASHBUTTERFLY_NEON)
#include <arm_neon.h>
#endif

#define ALWAYS_INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")

namespace flashbutterfly {

#if defined(FLASHBUTTERFLY_AVX512)
constexpr int kLanes = 16;
#elif defined(FLASHBUTTERFLY_AVX2)
constexpr int kLanes = 8;
#else
constexpr int kLanes = 4;
#endif

typedef float Vec __attribute__((vector_size(4 * kLanes)));
typedef uint32_t Bits32 __attribute__((vector_size(4 * kLanes)));
typedef uint16_t Bits16 __attribute__((vector_size(2 * kLanes)));

// Each storage format converts between a `Packed` vector of its `Scalar`s and float32.
struct Float32 {
  using Scalar = float;
  using Packed = Vec;
  static ALWAYS_INLINE Vec widen(Packed packed) { return packed; }
  static ALWAYS_INLINE Packed narrow(Vec value) { return value; }
};

struct Bfloat16 {
  using Scalar = uint16_t;
  using Packed = Bits16;
  static ALWAYS_INLINE Vec widen(Packed packed) { return (Vec)(__builtin_convertvector(packed, Bits32) << 16); }
  static ALWAYS_INLINE Packed narrow(Vec value) {
    const Bits32 bits = (Bits32)value;
    const Bits32 nearest_even = (bits + 0x7fff + ((bits >> 16) & 1)) >> 16;
    return __builtin_convertvector(value == value ? nearest_even : Bits32{} + 0x7fc0, Packed);
  }
};

struct Float16 {
  using Scalar = uint16_t;
  using Packed = Bits16;
#if defined(FLASHBUTTERFLY_AVX512)
  static ALWAYS_INLINE Vec widen(Packed packed) { return _mm512_maskz_cvtph_ps(0xffff, (__m256i)packed); }
  static ALWAYS_INLINE Packed narrow(Vec value) {
    return (Packed)_mm512_maskz_cvtps_ph(0xffff, value, _MM_FROUND_TO_NEAREST_INT);
  }
#elif defined(FLASHBUTTERFLY_AVX2)
  static ALWAYS_INLINE Vec widen(Packed packed) { return _mm256_cvtph_ps((__m128i)packed); }
  static ALWAYS_INLINE Packed narrow(Vec value) { return (Packed)_mm256_cvtps_ph(value, _MM_FROUND_TO_NEAREST_INT); }
#elif defined(FLASHBUTTERFLY_NEON)
  static ALWAYS_INLINE Vec widen(Packed packed) { return (Vec)vcvt_f32_f16((float16x4_t)packed); }
  static ALWAYS_INLINE Packed narrow(Vec value) { return (Packed)vcvt_f16_f32((float32x4_t)value); }
#else
  static constexpr uint32_t kBiasGap = (127 - 15) << 23;  // between the two formats' exponents

  static ALWAYS_INLINE Vec widen(Packed packed) {
    const Bits32 bits = __builtin_convertvector(packed, Bits32);
    const Bits32 magnitude = bits & 0x7fff;
    const Bits32 normal = (magnitude << 13) + kBiasGap;
    const Bits32 subnormal = (Bits32)(__builtin_convertvector(magnitude, Vec) * 0x1p-24f);
    const Bits32 finite = magnitude < 0x0400 ? subnormal : normal;
    return (Vec)((magnitude < 0x7c00 ? finite : normal + kBiasGap) | ((bits & 0x8000) << 16));
  }
  static ALWAYS_INLINE Packed narrow(Vec value) {
    const Bits32 magnitude = (Bits32)value & 0x7fffffff;
    const Bits32 normal = (magnitude - kBiasGap + 0xfff + ((magnitude >> 13) & 1)) >> 13;
    // Floats next to 0.5 are 2^-24 apart, as float16's subnormals are, so the addition does the rounding.
    const Bits32 subnormal = (Bits32)((Vec)magnitude + 0.5f) & 0x7ff;
    Bits32 half = (Vec)magnitude < 0x1p-14f ? subnormal : normal;
    half = (Vec)magnitude < 0x1p16f ? half : Bits32{} + 0x7c00;
    half = value == value ? half : Bits32{} + 0x7e00;
    return __builtin_convertvector(half | (((Bits32)value >> 16) & 0x8000), Packed);
  }
#endif
};

template <class Format>
ALWAYS_INLINE Vec load_vector(const typename Format::Scalar* source) {
  typename Format::Packed packed;
  std::memcpy(&packed, source, sizeof packed);
  return Format::widen(packed);
}

template <class Format>
ALWAYS_INLINE void store_vector(typename Format::Scalar* target, Vec value) {
  const typename Format::Packed packed = Format::narrow(value);
  std::memcpy(target, &packed, sizeof packed);
}

template <class Format>
ALWAYS_INLINE Vec broadcast(typename Format::Scalar value) {
  return Format::widen(typename Format::Packed{} + value);
}

ALWAYS_INLINE bool is_zero(Vec value) {
  uint64_t pairs[kLanes / 2], any = 0;
  std::memcpy(pairs, &value, sizeof value);
  UNROLL for (int i = 0; i < kLanes / 2; ++i) any |= pairs[i];
  return !(any & 0x7fffffff7fffffff);
}

// Loads the first `lanes` lanes from elements `stride` apart. The other lanes are zero.
template <class Format>
ALWAYS_INLINE Vec gather(const typename Format::Scalar* source, int64_t stride, int64_t lanes) {
  typename Format::Packed packed{};
  for (int64_t lane = 0; lane < lanes; ++lane) packed[lane] = source[lane * stride];
  return Format::widen(packed);
}

template <class Format>
ALWAYS_INLINE void scatter(typename Format::Scalar* target, int64_t stride, int64_t lanes, Vec value) {
  const typename Format::Packed packed = Format::narrow(value);
  for (int64_t lane = 0; lane < lanes; ++lane) target[lane * stride] = packed[lane];
}

// Picks lanes by number, counting through those of `a` and then those of `b`.
template <int... lane>
ALWAYS_INLINE Vec shuffle(Vec a, Vec b) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, lane...);
#else
  return __builtin_shuffle(a, b, Bits32{lane...});
#endif
}

template <int... lane>
ALWAYS_INLINE Vec reverse(Vec value, std::integer_sequence<int, lane...>) {
  return shuffle<(kLanes - 1 - lane)...>(value, value);
}

ALWAYS_INLINE Vec reverse(Vec value) { return reverse(value, std::make_integer_sequence<int, kLanes>{}); }

template <int apart, int... lane>
ALWAYS_INLINE Vec swap_lanes(Vec value, std::integer_sequence<int, lane...>) {
  return shuffle<(lane ^ apart)...>(value, value);
}

template <int apart = kLanes / 2>
ALWAYS_INLINE float sum_of_lanes(Vec value) {
  value += swap_lanes<apart>(value, std::make_integer_sequence<int, kLanes>{});
  if constexpr (apart > 1) return sum_of_lanes<apart / 2>(value);
  return value[0];
}

// Within each run of `2 span` lanes, alternates pieces of `a` and `b` that are `width` lanes wide, from the first
// `span` lanes or the second.
template <int width, int span, int half, int... lane>
ALWAYS_INLINE Vec interleave(Vec a, Vec b, std::integer_sequence<int, lane...>) {
  return shuffle<(lane / (2 * span) * 2 * span + half * span + lane % (2 * span) / (2 * width) * width + lane % width +
                  lane / width % 2 * kLanes)...>(a, b);
}

template <int apart, int width, int span>
ALWAYS_INLINE void interleave_rows(Vec (&tile)[kLanes]) {
  constexpr auto lanes = std::make_integer_sequence<int, kLanes>{};
  UNROLL for (int row = 0; row < kLanes; ++row) {
    if (row & apart) continue;
    const Vec a = tile[row], b = tile[row + apart];
    tile[row] = interleave<width, span, 0>(a, b, lanes);
    tile[row + apart] = interleave<width, span, 1>(a, b, lanes);
  }
}

// Transposes each 4 × 4 square, and then the grid of squares. A shuffle of either kind is one instruction.
ALWAYS_INLINE void transpose(Vec (&tile)[kLanes]) {
  interleave_rows<2, 1, 2>(tile);
  interleave_rows<1, 1, 2>(tile);
  if constexpr (kLanes >= 8) interleave_rows<4, 4, 4>(tile);
  if constexpr (kLanes >= 16) interleave_rows<8, 8, 8>(tile);
}

}  // namespace flashbutterfly
