#include <gtest/gtest.h>

#include <cmath>
#include <map>
#include <random>

#include "ensemble/weights.hpp"

namespace ipf::impl {
namespace {

using Shaper = double (*)(double);

/// The lowest value at which the running weight reaches the level, by sorting.
double sorted_quantile(const std::multimap<double, double>& weight_by_value, double level) {
  double total = 0;
  for (const auto& [value, weight] : weight_by_value) total += weight;
  double below = 0;
  for (const auto& [value, weight] : weight_by_value) {
    below += weight;
    if (below >= level * total) return value;
  }
  return not_a_number;
}

/// Shapes standard normals, each row by its own function, and passes each quantile to `check` with the sorted row.
template <class Check>
void for_each_quantile(const std::vector<Shaper>& shapes, std::size_t count, Check check) {
  std::mt19937_64 generator(count);
  std::normal_distribution<double> normal;
  Block log_weights(1, count, -infinity);
  Block values(shapes.size(), count, not_a_number);
  for (std::size_t i = 0; i < count; ++i) {
    if (i % 7 == 3) continue;  // a dead particle
    log_weights.row(0)[i] = 0.5 * normal(generator);
    for (std::size_t row = 0; row < shapes.size(); ++row) values.row(row)[i] = shapes[row](normal(generator));
  }
  Communicator alone;
  Weights weights(alone);
  weights.assign(log_weights.row(0), Partition{count, 1});
  Moments moments;
  weights.moments(values.view(), shapes.size(), moments);
  std::vector<double> found;
  weights.quantiles(values.view(), moments, found);
  ASSERT_EQ(found.size(), shapes.size() * quantile_levels.size());
  for (std::size_t row = 0; row < shapes.size(); ++row) {
    std::multimap<double, double> sorted;
    for (std::size_t i = 0; i < count; ++i) {
      if (weights.local()[i] > 0) sorted.emplace(values.row(row)[i], weights.local()[i]);
    }
    for (std::size_t k = 0; k < quantile_levels.size(); ++k) {
      SCOPED_TRACE(testing::Message() << count << " particles, row " << row << ", level " << quantile_levels[k]);
      check(found[row * quantile_levels.size() + k], quantile_levels[k], sorted);
    }
  }
}

TEST(Quantiles, AtomsAndExtremeRangesGiveTheVeryParticle) {
  const std::vector<Shaper> shapes{
      [](double z) { return z < 0 ? 0.0 : 1.0; },
      [](double z) { return std::round(3 * z) - 20; },
      [](double z) { return z < 2.5 ? -0.0 : z; },
      [](double) { return 7.25; },
      [](double z) { return std::pow(10, 30 * z); },
      [](double z) { return -std::pow(10, 60 * z); },
      [](double z) { return 1e-310 * z; },
      [](double z) { return 1.7e308 * std::tanh(z); },
      [](double z) { return z + (z < -0.3 ? -1e6 : 1e6); },
  };
  // None of these sizes is subsampled.
  for (const std::size_t count : {1, 1000, 8000}) {
    for_each_quantile(shapes, count, [](double found, double level, const auto& sorted) {
      EXPECT_EQ(found, sorted_quantile(sorted, level));
    });
  }
}

TEST(Quantiles, EveryShapeIsRightInRank) {
  const std::vector<Shaper> shapes{
      [](double z) { return 1e9 + z; },
      [](double z) { return std::exp(z); },
      [](double z) { return -std::exp(3 * z); },
      [](double z) { return std::tan(M_PI / 2 * std::erf(z / M_SQRT2)); },
      [](double z) { return std::max(z, -1.0); },
      [](double z) { return std::min(z, 1.0); },
      [](double z) { return std::abs(z) < 0.3 ? 0.1 : z; },
  };
  // No subsample is taken at this size, so the only error is that of interpolating within a bin.
  for_each_quantile(shapes, 8000, [](double found, double level, const auto& sorted) {
    EXPECT_GE(found, sorted_quantile(sorted, level - 0.003));
    EXPECT_LE(found, sorted_quantile(sorted, level + 0.003));
  });
}

}  // namespace
}  // namespace ipf::impl
