#pragma once

#include <span>
#include <vector>

#include "core/block.hpp"
#include "core/numbers.hpp"

namespace ipf::impl {

/// Some weighted points that every rank holds alike, one to a lane.
struct Sample {
  Block points;
  std::vector<double> weights;
  std::vector<std::size_t> particles;  ///< where each came from

  [[nodiscard]] std::size_t size() const { return weights.size(); }
  [[nodiscard]] double effective_size() const;
};

/// A mean, and the lower triangular root L of a covariance L L'.
struct FittedGaussian {
  std::vector<double> mean;
  std::vector<double> root;  ///< by rows, with the zeros above the diagonal

  /// Of the points with these weights. A coordinate that the earlier ones fix, to rounding, gets a column of zeros.
  static FittedGaussian fit(const Block& points, std::span<const double> weights);

  [[nodiscard]] std::size_t dimensions() const { return mean.size(); }
  [[nodiscard]] double at(std::size_t row, std::size_t column) const { return root[row * dimensions() + column]; }
  [[nodiscard]] double variance(std::size_t row) const;
  /// Kullback and Leibler's, from the standard normal distribution.
  [[nodiscard]] double divergence() const;

  /// standard = L^-1 (points - mean), with zero where L has no pivot.
  void whiten(View points, View standard, std::size_t lanes) const;
  /// points = mean + L standard
  void colour(View standard, View points, std::size_t lanes) const;
};

/// The sum of a[k] b[k], in an order that never varies.
double dot_product(const double* a, const double* b, std::size_t count);

}  // namespace ipf::impl
