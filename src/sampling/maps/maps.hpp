#pragma once

// The maps, for `make_map`, and the two that others build on.

#include "sampling/maps/map.hpp"

namespace ipf::impl {

/// The share of the draws of `auto` that come from the model itself. It bounds every weight.
constexpr double least_model_share = 0.02;
/// Drawing is cheap beside minimising. With this many tries each particle draws from the model at least once.
constexpr std::size_t tries_on_rough_terrain = 8;

std::unique_ptr<Map> make_linear_map(PathProblem& problem);
std::unique_ptr<Map> make_mixture_map(PathProblem& problem);
std::unique_ptr<Map> make_rotation_map(PathProblem& problem);
std::unique_ptr<Map> make_random_map(PathProblem& problem);
std::unique_ptr<Map> make_substitute_map(PathProblem& problem);
std::unique_ptr<Map> make_isotropic_map(PathProblem& problem);

/// Algorithm A of Chorin, Morzfeld and Tu (2010): the fixed point of w = m(w) + L(w) xi, where m and L L' are the
/// mean and covariance of the problem linearised at w. Since L moves with w, the Jacobian is
/// det L / det(I - d(m + L xi)/dw), not det L.
class IteratedMap : public Map {
 public:
  using Map::Map;
  std::string objection() override;
  void sample(const Reference& reference, Draw& draw) override;

 protected:
  /// m + L xi - w, for a plan factored at w.
  virtual void residual(const FeedbackGains& plan, View reference, Block& result) {
    problem_.respond(plan, reference, Lanes(1), result);
  }

 private:
  void relinearise(View reference, Block& result);
  void iterate(View reference, const Lanes& usable, SolveNotes& notes);
  Lanes log_contraction(View reference);

  Block residual_, previous_, derivative_;
};

/// A map that looks for its sample on the ray w = minimum + lambda L eta, with eta = xi / |xi|.
class RayMap : public Map {
 public:
  using Map::Map;

 protected:
  /// Sets the members below, for a plan factored at the minimum.
  void aim(const Reference& reference);
  void move_to(const Lanes& lambda, Path& path);

  Block direction_;
  Lanes squared_radius_;   ///< rho = xi'xi
  Lanes log_determinant_;  ///< of L
};

}  // namespace ipf::impl
