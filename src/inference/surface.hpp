#pragma once

#include <Eigen/Core>

#include "inference/fit.hpp"
#include "inference/statistics.hpp"

namespace ipf::impl {

using Point = Eigen::VectorXd;  ///< in the coordinates of a `Surface`

/// How closely the surface is looked at. The default is in full.
struct Fidelity {
  std::size_t times = FilterSettings::unlimited;  ///< only so many of the first are used
  bool rough = false;                             ///< with few particles
};

/// The log-likelihood over unbounded coordinates: each is the logit of a parameter's place between its bounds. Its
/// *height* at a point is the log-likelihood there, or the log posterior density; minus infinity where the run fails.
class Surface {
 public:
  static constexpr double farthest = 30;  ///< no coordinate need go beyond this

  /// As a `posterior` it includes the priors and the coordinates' Jacobian.
  Surface(FitProblem& problem, bool posterior);

  [[nodiscard]] bool is_exact() const { return problem_.trials.is_exact(); }
  [[nodiscard]] const FitParameter& parameter(Eigen::Index k) const {
    return problem_.settings.parameters[static_cast<std::size_t>(k)];
  }
  [[nodiscard]] std::vector<double> values(const Point& point) const;
  [[nodiscard]] double coordinate(Eigen::Index k, double value) const;
  [[nodiscard]] Point start() const;  ///< the values under [parameters]
  /// Names and values, for a message.
  [[nodiscard]] std::string describe(const Point& point) const;
  /// d value / d coordinate
  [[nodiscard]] Point slopes(const Point& point) const;
  /// What a posterior adds to the log-likelihood.
  [[nodiscard]] double log_prior_at(const Point& point) const;

  /// Runs each point with new random numbers.
  std::vector<double> heights(const std::vector<Point>& points) { return measure(points, {}, true); }
  RunningMoments repeated_height(const Point& point, std::size_t runs, Fidelity fidelity = {});
  /// Runs each point with the same random numbers every time.
  std::vector<double> fixed_heights(const std::vector<Point>& points, Fidelity fidelity = {}) {
    return measure(points, fidelity, false);
  }
  double height(const Point& point, Fidelity fidelity = {}) { return fixed_heights({point}, fidelity)[0]; }

  /// The work so far, counted in full runs.
  [[nodiscard]] double spent() const { return spent_; }

  /// Along each axis, about one standard deviation: the distance over which the height falls by a half.
  Point widths(const Point& maximum);

  /// Standard normals; `label` tells draws apart.
  [[nodiscard]] Point random_direction(std::size_t label, std::size_t index) const;

 private:
  [[nodiscard]] double range(Eigen::Index k) const { return parameter(k).max - parameter(k).min; }
  [[nodiscard]] Point each_axis(const auto& value) const {
    return Point::NullaryExpr(std::ssize(problem_.start), value);
  }
  std::vector<double> measure(const std::vector<Point>& points, Fidelity fidelity, bool fresh);

  FitProblem& problem_;
  std::vector<std::function<double(double)>> priors_;
  std::size_t seeds_used_ = 0;
  double spent_ = 0;
};

}  // namespace ipf::impl
