#pragma once

#include "model/covariance.hpp"

namespace ipf::impl {

/// The new states as arrays, from the old ones and independent standard normal noises: one time step, or the initial
/// draw.
struct Dynamics {
  std::vector<ArrayId> next;  ///< for each of the spec's states
  std::size_t noise_count = 0;
  bool has_bounds = false;  ///< or counts: whatever the derivatives look through
  bool every_state_has_own_noise = true;
  std::vector<Requirement> requirements;  ///< on the arguments of draws, and on indices, that change from step to step
};

/// The given states are the initial ensemble's values, for those without a formula.
Dynamics initial_dynamics(Symbols& symbols, std::vector<Covariance>& covariances);

/// For a filter that moves the states by itself. None if no state has a bound.
std::vector<ArrayId> states_within_bounds(Symbols& symbols);

/// With a plug-in, the external inputs are its deterministic step.
Dynamics step_dynamics(Symbols& symbols);

}  // namespace ipf::impl
