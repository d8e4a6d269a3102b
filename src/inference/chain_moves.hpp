#pragma once

#include "inference/modes.hpp"

namespace ipf::impl {

/// Metropolis-Hastings proposals for a posterior with one mode or several. Each mode is approximated by a Gaussian, and
/// a point belongs to the one that is densest there. A move is a random step in the shape of the point's mode, or a
/// jump to the matching place on another.
class ChainMoves {
 public:
  /// Modes of negligible mass are left out.
  ChainMoves(Surface& surface, const std::vector<Mode>& modes);

  /// The chains take the modes in turn, and start twice as far out as a draw would lie.
  [[nodiscard]] Point start(std::size_t chain, const Point& normals) const;
  /// Returns the proposal, and what to add to the rise in height: the log odds of the way back, and the log Jacobian.
  [[nodiscard]] std::pair<Point, double> propose(const Point& from, double uniform, const Point& normals) const;
  /// Fits each mode's Gaussian to the points that belong to it. For the warm-up only.
  void adapt(const std::vector<Point>& recent);

  [[nodiscard]] std::size_t mode_count() const { return components_.size(); }
  /// The centres of the modes with more than about a hundredth of the mass.
  [[nodiscard]] std::vector<Point> heavy_centres() const;

 private:
  struct Component {
    Point centre;
    Eigen::MatrixXd root;  ///< of the covariance; lower triangular
    double log_mass;       ///< less the heaviest's
    double chance = 0;     ///< that a move aims at it

    [[nodiscard]] Point standardised(const Point& offset) const {
      return root.triangularView<Eigen::Lower>().solve(offset);
    }
    [[nodiscard]] double log_volume() const;
    [[nodiscard]] double log_density(const Point& offset, double stretch = 1) const {
      return -standardised(offset / stretch).squaredNorm() / 2 - log_volume();
    }
  };

  [[nodiscard]] const Component& component_at(const Point& point) const;

  std::vector<Component> components_;
};

}  // namespace ipf::impl
