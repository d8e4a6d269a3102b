#pragma once

#include "inference/climb.hpp"

namespace ipf::impl {

/// Finds places worth climbing from. Each comes with its height, and the highest come first.
class Starts {
 public:
  Starts(const FitProblem& problem, Surface& surface) : problem_(problem), surface_(surface) {}

  /// New points, spread evenly over the bounds, on a log scale, round the user's start, and as changes to `best`.
  std::vector<Hill> scatter(const Surface::Point& best, std::size_t count, Detail detail);

  /// The other peaks that are met when one parameter crosses its whole range. A line that proves rough, as a
  /// frequency's does, is crossed again in `fine` steps. A dip of less than `noise` parts no peaks.
  std::vector<Hill> scan(const Surface::Point& top, std::size_t fine, double noise, Detail detail);

 private:
  double uniform();
  [[nodiscard]] double evenly(Eigen::Index k, double share) const;
  [[nodiscard]] double on_log_scale(Eigen::Index k, double share) const;
  std::vector<Hill> measured(const std::vector<Surface::Point>& points, Detail detail);
  std::vector<Hill> line(const Surface::Point& top, Eigen::Index k, std::size_t count, Detail detail);

  const FitProblem& problem_;
  Surface& surface_;
  std::size_t drawn_ = 0;
};

}  // namespace ipf::impl
