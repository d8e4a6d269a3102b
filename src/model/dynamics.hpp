#pragma once

#include "model/symbols.hpp"

namespace ipf::impl {

/// next = g(states, noises), with independent standard normal noises: one time step, or the initial draw.
struct Transition {
  Exprs noises;
  Exprs next;
  bool has_bounds = false;  ///< or counts: whatever the derivatives look through
  bool every_state_has_own_noise = true;
  std::vector<Requirement> draw_requirements;  ///< on arguments that may change from step to step
};

/// `given` holds the initial ensemble's values for states without a formula.
Transition initial_transition(Symbols& symbols, const Exprs& given);

/// `external` stands for a plug-in's deterministic step of `states`, and is empty without one.
Transition step_transition(Symbols& symbols, const Exprs& states, const Exprs& external);

}  // namespace ipf::impl
