#pragma once

#include "model/distributions/covariance.hpp"

namespace ipf::impl {

/// The uniforms of an event, which are zero unless it comes. There is a set for each time that it may come at once:
/// each element's value, whether each comes, and whether any does.
struct EventSlots {
  const ForcingSpec* spec;
  std::size_t first, size, room;

  [[nodiscard]] std::size_t values(std::size_t turn) const { return first + turn * (2 * size + 1); }
  [[nodiscard]] std::size_t flags(std::size_t turn) const { return values(turn) + size; }
  [[nodiscard]] std::size_t any(std::size_t turn) const { return flags(turn) + size; }
};

/// A state that the stiff scheme solves for. Its drift reads a trial solution from the external inputs, and after those
/// the share of the step that has passed.
struct StiffEquation {
  std::size_t first_row;
  ArrayId start, drift;
};

/// The new states as arrays, from the old ones and independent standard normal noises: one time step, or the initial
/// draw.
struct Dynamics {
  std::vector<ArrayId> next;  ///< for each of the spec's states
  std::size_t noise_count = 0;
  bool has_bounds = false, draws_counts = false;
  bool every_state_has_own_noise = true;
  std::vector<Requirement> requirements;  ///< on the arguments of draws, and on indices, that change from step to step
  std::vector<EventSlots> events;
  std::vector<StiffEquation> stiff;
  const StateSpec* without_dt = nullptr;        ///< one that changes as much in a short step as in a whole one
  const StateSpec* noise_without_dt = nullptr;  ///< one of which only the noise does

  /// Whether the new states are smooth in the noises. If not, `RoughSlopes` are far from the true derivatives.
  [[nodiscard]] bool is_smooth() const { return !has_bounds && !draws_counts; }
};

class Stationary;

/// The given states are the initial ensemble's values, for those without a formula.
Dynamics initial_dynamics(Symbols& symbols, std::vector<Covariance>& covariances, const Stationary& stationary);

/// The given states, moved within their bounds, for a filter that moves the states by itself.
std::vector<ArrayId> states_within_bounds(Symbols& symbols);

/// With a plug-in or the stiff scheme, the external inputs are its deterministic step. `room_for` says how many times
/// an event may come at once.
Dynamics step_dynamics(Symbols& symbols, const std::function<std::size_t(const ForcingSpec&)>& room_for);

}  // namespace ipf::impl
