#pragma once

#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

/// A part of a config that keeps the Kalman filter from being exact.
struct Obstacle {
  Origin origin;
  std::string cause;  ///< a clause that follows the key, such as `"x^2" is not linear in the states`
};

/// The first obstacle, or nothing if the model is linear and Gaussian for all values of its parameters.
std::optional<Obstacle> obstacle_to_kalman(Stepper& stepper, const MethodRequest& request);

}  // namespace ipf::impl
