#include "filter/methods.hpp"

#include "filter/kalman/kalman_analysis.hpp"
#include "filter/kalman/linearity.hpp"
#include "filter/local/local_analysis.hpp"
#include "filter/particles/particle_analysis.hpp"
#include "filter/particles/resources.hpp"

namespace ipf::impl {
namespace {

struct MethodEntry {
  std::unique_ptr<Analysis> (*make)(FilterParts&);
  decltype(&impl::estimate_resources) estimate_resources;
};

/// In the order of `Method`.
constexpr std::array<MethodEntry, method_names.size()> methods{{
    {make_particle_analysis, particle_resources},
    {make_particle_analysis, particle_resources},
    {make_kalman_analysis, kalman_resources},
    {make_local_analysis, local_resources},
    {make_local_analysis, local_resources},
}};

const MethodEntry& entry_for(const FilterSettings& settings) {
  return methods.at(static_cast<std::size_t>(settings.method));
}

std::optional<Obstacle> obstacle_in_problem(Stepper& stepper, const MethodRequest& request) {
  if (request.initial_ensemble) return Obstacle{*request.initial_ensemble, "an ensemble is not a normal distribution"};
  if (request.needs_particles) return Obstacle{*request.needs_particles, "this follows the paths of particles"};
  return obstacle_to_kalman(stepper);
}

/// Why the Kalman filter is too dear to be chosen unasked, or nothing. The machine has no say, since a run may move.
std::string excess_for_kalman(const Model& model, const FilterSettings& settings) {
  constexpr std::size_t most_states = 2000;
  constexpr std::size_t most_states_with_any_lag = 500;  // up to here the history is smaller than an ensemble's
  constexpr std::size_t most_lagged_entries = 100'000'000;
  const std::size_t size = model.state_count();
  if (size > most_states) return fmt::format("the model has more than {} states", most_states);
  if (size > most_states_with_any_lag && settings.lag * size * size > most_lagged_entries)
    return fmt::format("an exact smoother of {} states would need too much memory for this lag", size);
  return "";
}

void settle_local(const Model& model, const MethodRequest& request, FilterSettings& settings) {
  const std::string method = name_of(settings.method, method_names);
  const auto has_position = [](const StateSpec& state) {
    return !state.position.empty() || (!state.axes.empty() && !state.axes[0].labels);
  };
  if (!request.sets_radius && std::ranges::any_of(model.spec().states, has_position))
    request.origin.refuse(
        R"(method "{}" needs filter.radius, the distance at which an observation's influence ends; inf is no localisation)",
        method);
  if (settings.lag > 0) request.lag_origin.refuse(R"(method "{}" has no smoother; remove smoother.lag)", method);
  if (request.needs_particles)
    request.needs_particles->refuse(R"(this follows the paths of particles, which method "{}" has not)", method);
  constexpr std::size_t usual_members = 40;
  if (!request.sets_particles) settings.particles = usual_members;
  if (settings.particles < 2)
    request.particles_origin.refuse(R"(method "{}" needs at least 2 members, and usually 20 or more)", method);
}

}  // namespace

std::string choose_method(Stepper& stepper, const MethodRequest& request, FilterSettings& settings) {
  if (request.method == Method::kalman) {
    if (const std::optional<Obstacle> obstacle = obstacle_in_problem(stepper, request)) {
      obstacle->origin.refuse(R"({}, so method "kalman" cannot give the exact answer; use filter.method = "auto")",
                              obstacle->cause);
    }
  }
  settings.method = request.method.value_or(request.sets_radius ? Method::local : Method::implicit);
  if (settings.is_local()) settle_local(stepper.model(), request, settings);
  if (request.method) return "filter.method asks for it";
  if (request.sets_radius) return "filter.radius is set";
  if (request.local_key) request.local_key->refuse("this serves the local filter; set filter.radius too");
  if (std::string excess = excess_for_kalman(stepper.model(), settings); !excess.empty()) return excess;
  if (const std::optional<Obstacle> obstacle = obstacle_in_problem(stepper, request))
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
  if (!request.sets_refresh && stored.method == Method::implicit) settings.refresh = stored.refresh;
  if (request.method || stored.method == settings.method || stored.is_local() != settings.is_local()) return false;
  if (stored.method == Method::kalman && obstacle_in_problem(stepper, request)) return false;
  settings.method = stored.method;
  return true;
}

std::unique_ptr<Analysis> make_analysis(FilterParts& parts) { return entry_for(parts.settings).make(parts); }

ResourceEstimate estimate_resources(Stepper& stepper, const FilterSettings& settings,
                                    std::span<const Observation> observations, std::size_t ranks) {
  return entry_for(settings).estimate_resources(stepper, settings, observations, ranks);
}

}  // namespace ipf::impl
