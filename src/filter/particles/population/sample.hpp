#pragma once

#include <numeric>

#include "core/gaussian.hpp"

namespace ipf::impl {

inline double sum_of(std::span<const double> values) { return std::accumulate(values.begin(), values.end(), 0.0); }

inline double effective_size(std::span<const double> weights) {
  const double total = sum_of(weights);
  return total > 0 ? total * total / dot_product(weights.data(), weights.data(), weights.size()) : 0;
}

/// Some weighted points that every rank holds alike, one to a lane.
struct Sample {
  Block points;
  std::vector<double> weights;
  std::vector<std::size_t> particles;  ///< where each came from

  [[nodiscard]] std::size_t size() const { return weights.size(); }
  [[nodiscard]] Gaussian gaussian() const { return Gaussian::fit(points.view(), points.rows(), weights); }
};

}  // namespace ipf::impl
