#include "filter/particles/rejuvenation/budget.hpp"

namespace ipf::impl {
namespace {

// In instructions for each particle.
constexpr double generous_work = 4e7;  // in all; after that the past is kept short and the moves few
constexpr double generous_sweep = 1e6;
constexpr double thrifty_sweep = 3e4;
constexpr double work_for_few_unknowns = 8e5;  // in one round of moves
constexpr double generous_passes = 4000;  // over the past, more, if it has no noise: moves then thin out as data come

}  // namespace

// Across floors and counts a path's moves must be tiny.
bool Budget::is_dear() const {
  return parts_.settings.refresh != Refresh::exact && parts_.model.noise_count(false) > 0 &&
         !parts_.model.dynamics(false).is_smooth();
}

// Waiting loses nothing for good, since rejuvenation begins by running the past again.
bool Budget::is_worth_beginning(const std::optional<Diversity::Shortage>& shortage, bool has_few_ancestors) const {
  if (!is_dear()) return shortage || has_few_ancestors;
  return shortage &&
         (!shortage->has_noise || (!shortage->had_enough_noise && shortage->is_severe(parts_.settings.particles)));
}

double Budget::past_additions() const {
  const StepCosts costs = parts_.stepper.unrolled().costs();
  const auto extent = parts_.state.recall<Past::Extent>();
  return extent.first_index > 0
             ? infinity
             : extent.steps * (costs.step.additions + costs.step_noises) + extent.rows * costs.row.additions;
}

bool Budget::can_afford_recovery() const {
  constexpr double most_additions = 3e4;  // a recovery of 1,000 particles then takes about a second
  return parts_.settings.refresh == Refresh::exact || past_additions() < most_additions;
}

bool Budget::may_advise_exact() const {
  constexpr double most_additions = 2e6;  // and this about a minute
  return parts_.settings.refresh != Refresh::exact && past_additions() < most_additions;
}

bool Budget::is_thrifty() {
  if (parts_.settings.refresh == Refresh::exact) return false;
  const auto extent = parts_.state.recall<Past::Extent>();
  const bool thins_out = extent.first_index == 0 && parts_.model.noise_count(false) == 0;
  return parts_.state.recall<RejuvenationState>().work >
         generous_work + (thins_out ? generous_passes * moves_.sweep_cost(extent) : 0);
}

double Budget::fullness(const Past::Extent& extent) {
  if (parts_.settings.refresh == Refresh::exact) return 0;
  // Limits on the numbers that are stored.
  constexpr double particle_noises = 2048, ensemble_noises = 0x1p25, most_data = 0x1p20, most_path_states = 0x1p17;
  const double most_noises =
      std::min(particle_noises, ensemble_noises / static_cast<double>(parts_.settings.particles));
  const auto row_size = static_cast<double>(parts_.model.row_size());
  const auto m = static_cast<double>(parts_.model.state_count());
  return std::max({moves_.sweep_cost(extent) / (is_thrifty() ? thrifty_sweep : generous_sweep),
                   extent.noises / most_noises, extent.rows * row_size / most_data,
                   extent.steps * m / most_path_states});
}

bool Budget::is_too_long_to_keep(const Window& window) {
  const Past::Extent alone{.steps = static_cast<double>(window.steps.size()),
                           .noises = static_cast<double>(noise_count(parts_.model, window.steps))};
  constexpr double most_pasts = 2;  // of the generous kind
  return fullness(alone) > (is_thrifty() ? generous_sweep / thrifty_sweep : most_pasts);
}

bool Budget::is_too_full() {
  constexpr double most_fullness = 3;
  return fullness(parts_.state.recall<Past::Extent>()) > most_fullness;
}

// With few unknowns a sweep is cheap, and the posterior often has funnels and tails that take many to fill.
Moves::Effort Budget::effort_for(const Past& past, double sweep_cost) {
  if (is_thrifty()) return {.correlation = 0.3, .margin = 1, .most_sweeps = 20};
  if (noise_count(parts_.model, past.steps()) > past.origin_rows())
    return {.correlation = 0.2, .margin = 1.5, .most_sweeps = 60};
  return {.correlation = 0.2,
          .margin = 8,
          .most_sweeps = static_cast<std::size_t>(std::clamp(work_for_few_unknowns / sweep_cost, 20.0, 200.0))};
}

}  // namespace ipf::impl
