#pragma once

#include "core/block.hpp"
#include "core/matrix.hpp"

namespace ipf::impl {

/// The quantities mean + root z, where the sources z are independent standard normals, one for each column.
/// The covariance is root root'. It is never inverted, so the root may have any rank.
struct Gaussian {
  std::vector<double> mean;
  Matrix root;

  /// Has the moments of the first `rows` rows of some weighted points, one to a lane. Its root is square and lower
  /// triangular, and a coordinate that the earlier ones fix, to rounding, gets a column of zeros.
  static Gaussian fit(View points, std::size_t rows, std::span<const double> weights);

  [[nodiscard]] std::size_t dimensions() const { return mean.size(); }
  void set_zero(std::size_t size, std::size_t sources);
  /// Makes the quantities the sources themselves.
  void set_standard(std::size_t sources);
  /// points = mean + root standard
  void colour(View standard, View points, std::size_t lanes) const;
  /// Appends the root, with its shape, and the mean to a list.
  void pack(std::vector<double>& list) const;
  void unpack(std::span<const double>& list);

  // The rest need a square, lower triangular root, such as `fit` gives.
  [[nodiscard]] double variance(std::size_t i) const { return dot_product(root[i].data(), root[i].data(), i + 1); }
  /// Kullback and Leibler's divergence from the standard normal distribution.
  [[nodiscard]] double divergence() const;
  /// standard = root^-1 (points - mean), with zero where the root has no pivot.
  void whiten(View points, View standard, std::size_t lanes) const;
  /// Appends the mean and the root, without their shape, to a list.
  void pack_square(std::vector<double>& list) const;
  static Gaussian unpack_square(std::span<const double>& list, std::size_t size);
};

}  // namespace ipf::impl
