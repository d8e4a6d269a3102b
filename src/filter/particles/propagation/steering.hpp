#pragma once

// The policy of the `auto` map for a nonlinear window, as docs/methods.md states it. A *variance* here is that of the
// weights over their squared mean, which is about what a window adds to the log-likelihood's, times the particles. A
// *cost* is counted in simple instructions for each particle, so that no result depends on a clock.

#include <functional>
#include <optional>

#include "filter/analysis/settings.hpp"
#include "sampling/guide.hpp"

namespace ipf::impl {

/// What free runs of the pilot show.
struct Survival {
  double runs = 0;
  double survivors = 0;  ///< their effective number
  double variance = infinity;
  /// The part of the variance that comes from where the particles stand, which no proposal removes. It takes repeats to
  /// tell.
  double from_starts = 0;
  double log_likelihood = -infinity;
  bool has_nan = false;
  /// Heavy tails let every particle survive a datum that none comes near, so a low variance proves nothing.
  bool may_mislead = false;
};

/// The small trials that the choice may ask for.
struct SteeringTrials {
  /// Each call after the first doubles the runs.
  std::function<Survival()> run_pilot;
  std::function<ProbeFindings()> probe;
  std::function<std::optional<GuideFindings>()> try_guide;  ///< empty if none suits the window
};

struct Costs {
  double upkeep = 0;  ///< of a window, however it is crossed
  double free_run = 0;
  double unsteered = 0;    ///< the part of a free run before the steps that may be steered
  double sweep = 0;        ///< one Gauss-Newton step
  double steered_try = 0;  ///< one steered draw, with its density

  [[nodiscard]] double of_steering(Terrain terrain) const;
};

struct Circumstances {
  Costs costs;
  bool has_floors = false;
  bool was_steered = false;       ///< the last window
  double variance = 0, cost = 0;  ///< of all the earlier windows
};

struct Effort {
  std::optional<Terrain> terrain;  ///< to steer for
  std::size_t draws = 1;           ///< the free runs of each particle, if it is not steered
  bool is_guided = false;

  [[nodiscard]] double cost(const Costs& costs) const {
    if (is_guided) return costs.upkeep + 2 * costs.steered_try;
    return costs.upkeep + (terrain ? costs.of_steering(*terrain) : static_cast<double>(draws) * costs.free_run);
  }
};

Effort choose_effort(const FilterSettings& settings, const Circumstances& circumstances, const SteeringTrials& trials);

/// Why the solver is not built for this model, or nothing. Refuses one that is asked to be steered and cannot be.
std::string excess_for_solver(const Model& model, const FilterSettings& settings);

}  // namespace ipf::impl
