#pragma once

#include <Eigen/Core>

#include "inference/fit.hpp"

namespace ipf::impl {

/// The noisy log-likelihood over unbounded coordinates: each is the logit of a parameter's place between its bounds.
class Surface {
 public:
  using Point = Eigen::VectorXd;

  /// As a `posterior` it includes the priors and the coordinates' Jacobian.
  Surface(FitProblem& problem, bool posterior);

  [[nodiscard]] std::vector<double> values(const Point& point) const;
  /// d value / d coordinate
  [[nodiscard]] Point slopes(const Point& point) const;
  /// What a posterior adds to the log-likelihood.
  [[nodiscard]] double log_prior_at(const Point& point) const;

  /// Each point with new random numbers, unless all are to have the same `fixed_seed`.
  std::vector<double> heights(const std::vector<Point>& points, std::optional<std::uint64_t> fixed_seed = {});

  /// Goes from the start to near the top with fixed random numbers, and adds each improvement to the trace.
  Point climb(std::vector<FitResult::TraceRow>& trace);

  /// Along each axis, about one standard deviation: the distance over which the height falls by a half.
  Point widths(const Point& top);

  /// Standard normals; `label` tells draws apart.
  [[nodiscard]] Point random_direction(std::size_t label, std::size_t index) const;

 private:
  FitProblem& problem_;
  std::vector<std::function<double(double)>> priors_;
  std::size_t seeds_used_ = 0;
};

}  // namespace ipf::impl
