#pragma once

#include "inference/modes.hpp"

namespace ipf::impl {

/// Finds places worth maximising from. Each comes with its height, and the highest come first.
class Starts {
 public:
  Starts(const FitProblem& problem, Surface& surface) : problem_(problem), surface_(surface) {}

  /// New points, spread evenly over the bounds, on a log scale, round the user's start, and as changes to `best`.
  std::vector<Mode> scatter(const Point& best, std::size_t count, Fidelity fidelity);

  /// The other modes that are met when one parameter crosses its whole range. A line that proves rough, as a
  /// frequency's does, is crossed again in `fine` steps. A dip of less than `noise` parts no modes.
  std::vector<Mode> scan(const Point& maximum, std::size_t fine, double noise, Fidelity fidelity);

 private:
  double uniform() { return problem_.stream(0).uniform(drawn_++, 1); }
  [[nodiscard]] double evenly(Eigen::Index k, double share) const;
  [[nodiscard]] double on_log_scale(Eigen::Index k, double share) const;
  std::vector<Mode> measured(const std::vector<Point>& points, Fidelity fidelity);
  std::vector<Mode> line(const Point& maximum, Eigen::Index k, std::size_t count, Fidelity fidelity);

  const FitProblem& problem_;
  Surface& surface_;
  std::size_t drawn_ = 0;
};

}  // namespace ipf::impl
