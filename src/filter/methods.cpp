#include "filter/methods.hpp"

#include "filter/kalman/linearity.hpp"

namespace ipf::impl {

// Each is defined beside its analysis.
// NOLINTNEXTLINE(readability-redundant-declaration): a unity build may have seen the definition
extern const MethodTraits implicit_traits, bootstrap_traits, kalman_traits, local_traits;

namespace {

/// Why the Kalman filter is too dear to be chosen unasked, or nothing. The machine has no say, since a run may move.
std::string excess_for_kalman(const Model& model, const FilterSettings& settings) {
  constexpr std::size_t most_states = 2000;
  constexpr std::size_t most_states_with_any_lag = 500;  // up to here the history is smaller than an ensemble's
  constexpr std::size_t most_lagged_entries = 100'000'000;
  const std::size_t size = model.state_count();
  if (size > most_states) return fmt::format("the model has more than {} states", most_states);
  if (size > most_states_with_any_lag && !model.dynamics(false).stiff.empty())
    return fmt::format("a stiff step has more than {} states", most_states_with_any_lag);
  if (size > most_states_with_any_lag && settings.lag * size * size > most_lagged_entries)
    return fmt::format("an exact smoother of {} states would need too much memory for this lag", size);
  return "";
}

}  // namespace

const MethodTraits& traits_of(Method method) {
  // In the order of `Method`.
  static constexpr std::array all{&implicit_traits, &bootstrap_traits, &kalman_traits, &local_traits, &local_traits};
  static_assert(all.size() == method_names.size());
  return *all.at(static_cast<std::size_t>(method));
}

std::vector<Output> FilterSettings::outputs(bool has_program) const {
  using namespace output;
  std::vector<Output> all{largest_weight, distinct, steered_steps, iterations,          nan_particles, unconverged,
                          fell_back,      diverged, heavy_tailed,  backward_acceptance, refresh_sweeps};
  if (has_program) all.push_back(failed_runs);
  all.insert(all.end(), traits().outputs.begin(), traits().outputs.end());
  return all;
}

std::string choose_method(Stepper& stepper, const MethodRequest& request, FilterSettings& settings) {
  settings.method = request.method.value_or(request.sets_radius ? Method::local : Method::implicit);
  if (const auto accept = settings.traits().accept) accept(stepper, request, settings);
  if (request.method) return "filter.method asks for it";
  if (request.sets_radius) return "filter.radius is set";
  if (request.local_key) request.local_key->refuse("this serves the local filter; set filter.radius too");
  if (std::string excess = excess_for_kalman(stepper.model(), settings); !excess.empty()) return excess;
  if (const std::optional<Obstacle> obstacle = obstacle_to_kalman(stepper, request))
    return fmt::format("of {}: {}", obstacle->origin.key, obstacle->cause);
  if (!request.particle_key.empty()) {
    return fmt::format(R"({} is set, which concerns particles; filter.method = "kalman" would be exact)",
                       request.particle_key);
  }
  settings.method = Method::kalman;
  return "the problem is linear and Gaussian";
}

bool adopt_method(Stepper& stepper, const MethodRequest& request, const FilterSettings& stored,
                  FilterSettings& settings) {
  if (!request.sets_refresh && stored.traits().steers) settings.refresh = stored.refresh;
  if (request.method || stored.method == settings.method ||
      stored.traits().splits_states != settings.traits().splits_states)
    return false;
  if (stored.method == Method::kalman && obstacle_to_kalman(stepper, request)) return false;
  settings.method = stored.method;
  return true;
}

}  // namespace ipf::impl
