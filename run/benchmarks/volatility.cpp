// The limit: a bootstrap filter for the volatility model alone, as one fused vector loop that gives just the mean and
// the likelihood. It has ipf's random numbers and exp, but may fuse multiplies and sum in any order.
//   hand_written_volatility PARTICLES < returns      prints seconds, log-likelihood and the last mean
#if defined(__AVX512F__)
#define IPF_FOR_avx512
#elif defined(__AVX2__)
#define IPF_FOR_avx2
#endif
#define IPF_ISA native

#include <array>
#include <chrono>
#include <cmath>
#include <iostream>
#include <random>
#include <vector>

#include "core/pack.hpp"

using namespace ipf::impl::native;

namespace {

constexpr double mu = -0.918312;
constexpr double rho = 0.974324;
constexpr double sigma = 0.169728;
constexpr std::size_t chunk = 8 * width;

double total(Pack pack) {
  double sum = 0;
  for (std::size_t i = 0; i < width; ++i) sum += lane(pack, i);
  return sum;
}

void draw_normals(std::size_t first, std::size_t time, Pack* normals) {
  PhiloxWords words[2];
  for (std::size_t k = 0; k < 2; ++k) words[k] = {lane_numbers() + (first + k * width), Bits{} + time, Bits{}, Bits{}};
  for (std::uint32_t round = 0; round < 10; ++round) {
    for (PhiloxWords& word : words) word.round(1, round);
  }
  for (const PhiloxWords& word : words) {
    for (const auto& [for_radius, for_direction] : {std::array{word.a, word.b}, std::array{word.c, word.d}}) {
      const Pack radius = normal_radius(for_radius);
      const Direction direction = random_direction(for_direction);
      *normals++ = radius * direction.x;
      *normals++ = radius * direction.y;
    }
  }
}

void resample(std::vector<double>& x, std::vector<double>& weights, double sum, double offset) {
  static std::vector<std::uint32_t> marks;
  marks.assign(x.size() + 2, 0);
  double cumulative = 0;
  for (std::uint32_t i = 0; i < x.size(); ++i) {
    marks[static_cast<std::uint32_t>(cumulative * (static_cast<double>(x.size()) / sum) + offset)] = i;
    cumulative += weights[i];
  }
  for (std::uint32_t i = 0, ancestor = 0; i < x.size(); ++i) weights[i] = x[ancestor = std::max(ancestor, marks[i])];
  x.swap(weights);
  weights.assign(x.size(), 1);
}

}  // namespace

int main(int argc, char** argv) {
  const std::size_t count = (argc > 1 ? std::stoul(argv[1]) : 100000) / chunk * chunk;
  std::vector<double> returns;
  for (double value = 0; std::cin >> value;) returns.push_back(value);
  std::vector<double> x(count, mu);
  std::vector<double> weights(count, 1);
  std::mt19937_64 engine(1);
  auto sum = static_cast<double>(count);
  double log_likelihood = 0;
  double mean = 0;

  const auto start = std::chrono::steady_clock::now();
  for (std::size_t time = 0; time < returns.size(); ++time) {
    const double spread = time == 0 ? sigma / std::sqrt(1 - rho * rho) : sigma;
    const double half_square = returns[time] * returns[time] / 2;
    const double scale = 1 / (sum * std::sqrt(2 * M_PI));
    Pack sums[3]{};
    for (std::size_t first = 0; first < count; first += chunk) {
      Pack values[8];
      Pack factors[8];
      draw_normals(first, time, values);
      for (std::size_t k = 0; k < 8; ++k)
        values[k] = mu + rho * (load(&x[first + k * width]) - mu) + spread * values[k];
      for (std::size_t k = 0; k < 8; ++k) factors[k] = exp_of_moderate(-values[k]);
      for (std::size_t k = 0; k < 8; ++k) factors[k] = exp(-0.5 * values[k] - half_square * factors[k]);
      for (std::size_t k = 0; k < 8; ++k) {
        const Pack weight = load(&weights[first + k * width]) * scale * factors[k];
        store(&x[first + k * width], values[k]);
        store(&weights[first + k * width], weight);
        sums[0] += weight;
        sums[1] += weight * weight;
        sums[2] += weight * values[k];
      }
    }
    sum = total(sums[0]);
    log_likelihood += std::log(sum);
    mean = total(sums[2]) / sum;
    if (2 * sum * sum > static_cast<double>(count) * total(sums[1])) continue;
    resample(x, weights, sum, std::uniform_real_distribution()(engine));
    sum = static_cast<double>(count);
  }
  const std::chrono::duration<double> seconds = std::chrono::steady_clock::now() - start;
  std::cout << seconds.count() << ' ' << log_likelihood << ' ' << mean << '\n';
}
