// Checks the core against direct sums in float64, with no Python, so that it runs under an emulator.
#include <cstdio>
#include <cstdlib>
#include <random>

#include "../../kernels/flashbutterfly/cpu/core/exports.cpp"

namespace {

constexpr int64_t kBatch = 3, kChannels = 6;

struct Array {
  Array(int64_t batch, int64_t length, bool channels_last) : values(batch * kChannels * length) {
    static std::mt19937 generator;
    for (float& value : values) value = std::normal_distribution<float>()(generator);
    view = {values.data(),
            Dtype::kFloat32,
            length,
            batch > 1 ? kChannels * length : 0,
            channels_last ? 1 : length,
            channels_last ? kChannels : 1};
  }

  int64_t index(int64_t entry, int64_t channel, int64_t time) const {
    return entry * view.batch_stride + channel * view.channel_stride + time * view.time_stride;
  }

  bool equals(const std::vector<double>& exact) const {
    double error = 0, norm = 0;
    for (size_t i = 0; i < exact.size(); ++i) error += std::pow(values[i] - exact[i], 2), norm += std::pow(exact[i], 2);
    return error <= 1e-10 * norm;
  }

  std::vector<float> values;
  Tensor view;
};

enum Method { kWhole, kShortKernel, kWindows, kStaged, kDirect };

bool is_right(const std::vector<int64_t>& radices, bool along_time, bool channels_last, Method method) {
  int64_t size = 1;
  for (int64_t radix : radices) size *= radix;
  const int64_t points = size * (along_time ? kLanes : 1);
  const int64_t taps = method == kWhole || method == kStaged ? points - 3 : method == kDirect ? 4 : 5;
  const int64_t length = method == kWindows ? 5 * points + 1 : method == kShortKernel ? 2 * points - 7 : points - 1;
  std::vector<Twiddle> twiddles(size);
  std::vector<Complex> twists(along_time ? size : 0);
  Plan plan{size, int64_t(radices.size()), !along_time, radices.data(), &twiddles[0].re, twists.data()};
  flashbutterfly_fill_twiddles(&plan);
  if (method == kDirect) plan.size = 0;

  const auto signal = [&] { return Array(kBatch, length, channels_last); };
  const auto kernel = [&] { return Array(1, taps, false); };
  Array u = signal(), y = signal(), grad_y = signal(), grad_u = signal();
  Array k = kernel(), future = kernel(), grad_k = kernel(), grad_future = kernel();
  const Operands inputs{u.view, k.view, {}, future.view, {}, {}};
  const Operands grads{grad_u.view, grad_k.view, {}, grad_future.view, {}, {}};
  Schedule schedule{kBatch, kChannels, 2, 2, nullptr, nullptr, along_time, method == kStaged, 1 + channels_last,
                    0,      0,         0};
  if (method == kWindows) schedule.lead = schedule.trail = 8, schedule.hop = 2 * points - 16;
  std::vector<Complex> workspace(flashbutterfly_workspace_bytes(&plan, &schedule, &inputs, true) / sizeof(Complex) + 1);
  schedule.workspace = workspace.data();
  if (!flashbutterfly_forward(&plan, &schedule, &inputs, &y.view)) return false;
  if (!flashbutterfly_backward(&plan, &schedule, &inputs, &grad_y.view, &grads)) return false;

  std::vector<double> exact_y(u.values.size()), exact_u(exact_y), exact_k(k.values.size()), exact_future(exact_k);
  for (int64_t row = 0; row < kBatch * kChannels; ++row) {
    const int64_t entry = row / kChannels, channel = row % kChannels;
    for (int64_t time = 0; time < length; ++time) {
      for (int64_t lag = std::max(-taps, time - length + 1); lag < taps && lag <= time; ++lag) {
        const int64_t in = u.index(entry, channel, time - lag), out = u.index(entry, channel, time);
        const int64_t tap = k.index(0, channel, lag < 0 ? -1 - lag : lag);
        const double weight = (lag < 0 ? future : k).values[tap];
        exact_y[out] += weight * u.values[in];
        exact_u[in] += weight * grad_y.values[out];
        (lag < 0 ? exact_future : exact_k)[tap] += double(u.values[in]) * grad_y.values[out];
      }
    }
  }
  return y.equals(exact_y) && grad_u.equals(exact_u) && grad_k.equals(exact_k) && grad_future.equals(exact_future);
}

using Row = std::vector<double>;

// Computes LayerNorm, GELU, a linear layer and GLU at one position, and then the tanh form of GELU.
Row chain_by_definition(Row x, const Row& scale, const Row& weight, const Row& bias) {
  double mean = 0, variance = 0;
  for (double value : x) mean += value / x.size();
  for (double value : x) variance += (value - mean) * (value - mean) / x.size();
  Row product = bias, y(bias.size() / 2);
  for (size_t i = 0; i < x.size(); ++i) {
    const double normed = (x[i] - mean) / std::sqrt(variance + 1e-5) * scale[i];
    for (size_t j = 0; j < bias.size(); ++j) {
      product[j] += weight[i * bias.size() + j] * normed * std::erfc(-normed / std::sqrt(2)) / 2;
    }
  }
  for (size_t j = 0; j < y.size(); ++j) {
    const double z = product[j] / (1 + std::exp(-product[y.size() + j]));
    y[j] = z * (1 + std::tanh(0.7978845608028654 * (z + 0.044715 * z * z * z))) / 2;
  }
  return y;
}

// Checks that chain, with dropout after it, and its input's gradient by finite differences.
bool chain_is_right() {
  constexpr int64_t kPositions = 43, kIn = 48, kOut = 32, kHalf = kOut / 2;
  std::mt19937 generator;
  const auto random = [&](int64_t count, float deviation) {
    std::vector<float> values(count);
    for (float& value : values) value = std::normal_distribution<float>(0, deviation)(generator);
    return values;
  };
  const auto exact = [](const std::vector<float>& values) { return Row(values.begin(), values.end()); };
  auto x = random(kPositions * kIn, 1), grad_y = random(kPositions * kHalf, 1), y = grad_y, grad_x = x;
  auto scale = random(kIn, 1), weight = random(kIn * kOut, 0.2f), bias = random(kOut, 1);
  std::vector<float> forwards(kIn * kOut), backwards(kIn * kOut), kept(kPositions * kOut);
  for (int64_t i = 0; i < kIn; ++i) {  // the two layouts that `Linear` reads
    for (int64_t j = 0; j < kOut; ++j) {
      forwards[(j / kGroup * kIn + i) * kGroup + j % kGroup] = weight[i * kOut + j];
      backwards[(i / kGroup * kOut + j) * kGroup + i % kGroup] = weight[i * kOut + j];
    }
  }
  Stage stages[] = {{StageKind::kLayerNorm, kIn, kIn, scale.data(), nullptr, 1e-5},
                    {StageKind::kGelu, kIn, kIn},
                    {StageKind::kLinear, kIn, kOut, forwards.data(), bias.data(), 0, 0, 0, kept.data()},
                    {StageKind::kGlu, kOut, kHalf},
                    {StageKind::kTanhGelu, kHalf, kHalf},
                    {StageKind::kDropout, kHalf, kHalf, nullptr, nullptr, 0.25, 12345, 1}};
  const Chain chain{x.data(), kPositions, 15, 6, stages};
  Schedule schedule{0, 0, 0, 2};
  std::vector<float> workspace(flashbutterfly_chain_workspace_bytes(&chain, &schedule) / 4);
  schedule.workspace = workspace.data();
  if (!flashbutterfly_chain_forward(&chain, &schedule, nullptr, y.data())) return false;
  stages[2].weight = backwards.data();
  if (!flashbutterfly_chain_backward(&chain, &schedule, grad_y.data(), grad_x.data())) return false;

  const auto is_near = [](double actual, double expected) { return std::abs(actual - expected) < 1e-4; };
  bool right = is_near(std::round(4.0 * std::count(y.begin(), y.end(), 0.0f) / y.size()), 1);  // a quarter is dropped
  for (int64_t p = 0; p < kPositions; ++p) {
    const auto moved = [&](int64_t feature, double by) {
      Row row(x.begin() + p * kIn, x.begin() + (p + 1) * kIn);
      row[feature] += by;
      row = chain_by_definition(row, exact(scale), exact(weight), exact(bias));
      for (int64_t j = 0; j < kHalf; ++j) row[j] *= y[p * kHalf + j] ? 4.0 / 3 : 0;
      return row;
    };
    const int64_t feature = p * 7 % kIn;
    const Row here = moved(feature, 0), above = moved(feature, 1e-5), below = moved(feature, -1e-5);
    double slope = 0;
    for (int64_t j = 0; j < kHalf; ++j) {
      right &= is_near(y[p * kHalf + j], here[j]);
      slope += grad_y[p * kHalf + j] * (above[j] - below[j]) / 2e-5;
    }
    right &= is_near(grad_x[p * kIn + feature], slope);
  }
  return right;
}

// Every value that is not a NaN comes back from float32 as it was, and 1.5 has its known bits.
template <class Format>
bool round_trips(uint16_t one_and_a_half) {
  for (uint32_t bits = 0; bits <= 0xffff; ++bits) {
    const Vec value = broadcast<Format>(uint16_t(bits));
    if (value[0] == value[0] && Format::narrow(value)[0] != bits) return false;
  }
  return broadcast<Format>(one_and_a_half)[0] == 1.5f;
}

}  // namespace

int main() {
  int cases = 3, failures = !chain_is_right() + !round_trips<Bfloat16>(0x3fc0) + !round_trips<Float16>(0x3e00);
  for (const std::vector<int64_t>& radices : {std::vector<int64_t>{2, 8}, {3, 2, 8}, {5, 2, 8}, {4, 8}, {8, 8}}) {
    for (Method method : {kWhole, kShortKernel, kWindows, kStaged, kDirect}) {
      for (int flags = 0; flags < 4; ++flags, ++cases) {
        failures += !is_right(radices, flags & 1 || method == kStaged, flags & 2, method);
      }
    }
  }
  std::printf("%d lanes: %d of %d checks failed\n", kLanes, failures, cases);
  return failures ? EXIT_FAILURE : EXIT_SUCCESS;
}
