#pragma once

#include "inference/climb.hpp"

namespace ipf::impl {

/// Metropolis-Hastings proposals for a posterior with one hill or several. Each hill is pictured as a Gaussian, and a
/// point belongs to the one that is densest there. A move is a random step in the shape of the point's hill, or a jump
/// to the matching place on another.
class ChainMoves {
 public:
  using Point = Surface::Point;
  struct Move {
    Point to;
    double log_correction;  ///< to add to the rise in height: the odds of the way back, and the Jacobian
  };

  /// Hills of negligible mass are left out.
  ChainMoves(Surface& surface, const std::vector<Hill>& hills);

  /// The chains take the hills in turn, and start twice as far out as a draw would lie.
  [[nodiscard]] Point start(std::size_t chain, const Point& normals) const;
  [[nodiscard]] Move propose(const Point& from, double uniform, const Point& normals) const;
  /// Fits each hill's picture to the points that belong to it. For the warm-up only.
  void adapt(const std::vector<Point>& recent);

  [[nodiscard]] std::size_t hill_count() const { return bells_.size(); }
  /// Of the hills with more than about a hundredth of the mass.
  [[nodiscard]] std::vector<Point> heavy_centres() const;

 private:
  struct Bell {
    Point centre;
    Eigen::MatrixXd root;  ///< of the covariance; lower triangular
    double log_mass;       ///< less the heaviest's
    double chance = 0;     ///< that a move aims at it

    [[nodiscard]] Point standardised(const Point& offset) const;
    [[nodiscard]] double log_volume() const;
    [[nodiscard]] double log_density(const Point& offset, double stretch = 1) const;
  };

  [[nodiscard]] const Bell& bell_at(const Point& point) const;

  std::vector<Bell> bells_;
};

}  // namespace ipf::impl
