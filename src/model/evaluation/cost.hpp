#pragma once

// The cost model. Work is counted in a tape's instructions, and never timed, so that no result depends on a clock.

#include "model/evaluation/unrolled.hpp"
#include "model/graph/tape.hpp"
#include "model/observations/observation.hpp"

namespace ipf::impl {

/// What one particle costs.
struct StepCosts {
  Cost initial, step, row;
  double initial_noises, step_noises;  ///< the additions that drawing them takes the time of
  double upkeep;                       ///< the additions for each window, however its particles are drawn

  /// In additions, of running a step freely and weighing what is observed after it.
  [[nodiscard]] double of(const Step& taken) const;
};

/// From those of the model's tapes, with guesses for code that cannot be seen.
StepCosts step_costs(const Model& model, Cost initial, Cost step, Cost row);

// These two judge from the arrays, before anything is unrolled.

bool are_loops_better(const Model& model);
/// About how many instructions the implicit filter's slopes and eliminations would be.
double solver_size(const Model& model);

}  // namespace ipf::impl
