#pragma once

// Finds the modes of a surface: one from a given start (optimisers.cpp), all that matter (modes.cpp), and the curvature
// at one (laplace.cpp).

#include "inference/surface.hpp"

namespace ipf::impl {

/// A local maximum of the surface, or a candidate for one.
struct Mode {
  Point point;
  double height;
};

/// The Gaussian that matches the surface at a maximum.
struct Laplace {
  Point point;
  Eigen::MatrixXd axes;  ///< a root of the covariance, which is the inverse of the curvature
  bool converged;        ///< whether the point and the axes have both settled
};

constexpr std::size_t most_modes = 16;           ///< a search keeps only the highest so many
constexpr double exact_height_tolerance = 1e-3;  ///< on an exact surface, heights closer than this count as equal

enum class Depth : std::uint8_t { brief, thorough };

/// Nelder-Mead with fixed random numbers, which also gets over steps and kinks, and off ground where the model fails.
/// The simplex's sides are at first `first_step` long.
Mode maximise_by_simplex(Surface& surface, const Point& from, Fidelity fidelity, Depth depth, double first_step);
/// Goes uphill by slopes if the surface is exact, and otherwise by `maximise_by_simplex`.
Mode maximise(Surface& surface, const Point& from, Fidelity fidelity, Depth depth, double first_step = 0);

/// Newton's method with central differences, for an exact surface and from a point near the maximum.
Laplace laplace_by_differences(Surface& surface, const Point& near, std::size_t rounds);

/// Searches between the bounds, and settles on the way which values `filter.reject_above` leaves out. The modes have
/// valleys between them. The highest comes first; of equals, the one that the user's start is on. The trace gets the
/// start and each maximum that was the highest so far.
std::vector<Mode> find_modes(FitProblem& problem, Surface& surface, std::vector<FitResult::TraceRow>& trace);

}  // namespace ipf::impl
