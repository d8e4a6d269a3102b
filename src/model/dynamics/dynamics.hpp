#pragma once

#include "model/distributions/covariance.hpp"

namespace ipf::impl {

/// The new states as arrays, from the old ones and independent standard normal noises: one time step, or the initial
/// draw.
struct Dynamics {
  std::vector<ArrayId> next;  ///< for each of the spec's states
  std::size_t noise_count = 0;
  bool has_bounds = false, draws_counts = false;
  bool every_state_has_own_noise = true;
  std::vector<Requirement> requirements;  ///< on the arguments of draws, and on indices, that change from step to step

  /// Whether the new states are smooth in the noises. If not, `RoughSlopes` are far from the true derivatives.
  [[nodiscard]] bool is_smooth() const { return !has_bounds && !draws_counts; }
};

/// The given states are the initial ensemble's values, for those without a formula.
Dynamics initial_dynamics(Symbols& symbols, std::vector<Covariance>& covariances);

/// The given states, moved within their bounds, for a filter that moves the states by itself.
std::vector<ArrayId> states_within_bounds(Symbols& symbols);

/// With a plug-in, the external inputs are its deterministic step.
Dynamics step_dynamics(Symbols& symbols);

}  // namespace ipf::impl
