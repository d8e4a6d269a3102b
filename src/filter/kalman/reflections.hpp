#pragma once

#include <array>

#include "core/gaussian.hpp"

namespace ipf::impl {

/// Changes of the sources by Householder reflections. Every Gaussian over the same sources must take the same changes.
class Reflections {
 public:
  /// How many are gathered before they are applied, so that each row comes from memory once for all of them.
  static constexpr std::size_t batch = 16;

  /// Rewrites `root` with no more sources than its rank needs, and returns how many. They are its first columns, and
  /// the others become zero. `follower`, if given, is over the same sources.
  std::size_t concentrate(Matrix& root, Matrix* follower = nullptr);

  /// Conditions on a batch of values: each is a quantity of `expected` plus a normal error. Returns their log-density.
  double condition(Gaussian& expected, std::span<const double> values, std::span<const double> error_sds);
  /// Passes the last `condition` on to other quantities.
  void pass_on(Gaussian& gaussian) const;

 private:
  /// Exchanges the sources `from` and `pivot`, then reflects so that some row rests on `pivot` alone.
  struct Reflection {
    std::size_t from = 0, pivot = 0;
    std::size_t first = 0;  ///< the source at which `normal` begins
    std::vector<double> normal;
    std::vector<std::size_t> support;  ///< where it is not zero, if that is seldom
    double strength = 0;
    double image = 0;         ///< what that row then has at `pivot`
    double mean = 0, sd = 1;  ///< of the source `pivot`, given an observed value

    /// Looks at the row from `start` on, and returns false if it is zero there.
    bool aim(std::span<const double> row, std::size_t start, bool pivot_at_start);
    void reflect(std::span<double> row) const;
    void condition(double& row_mean, std::span<double> row) const;
  };

  void reflect_rows(Matrix& matrix, std::size_t first) const;

  std::array<Reflection, batch> reflections_;
  std::size_t count_ = 0;
};

}  // namespace ipf::impl
