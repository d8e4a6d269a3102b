#include "filter/local/local_setup.hpp"

#include "core/text.hpp"
#include "filter/local/factors.hpp"

namespace ipf::impl {

std::vector<ObservationOperator> operators_for(Evaluator& evaluator, const FilterSettings& settings) {
  std::vector<ObservationOperator> all;
  for (const Observed& observed : evaluator.model().observed())
    all.emplace_back(evaluator.arrays(), observed, settings.method == Method::letkf);
  return all;
}

void accept_local(Stepper& stepper, const MethodRequest& request, FilterSettings& settings) {
  const std::string method = name_of(settings.method, method_names);
  const auto has_position = [](const StateSpec& state) {
    return !state.position.empty() || (!state.axes.empty() && !state.axes[0].labels);
  };
  if (!request.sets_radius && std::ranges::any_of(stepper.model().spec().states, has_position))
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

std::vector<std::array<std::string, 2>> local_settings(const FilterSettings& settings) {
  return {{"radius", round_trip(settings.radius)},
          {"inflation", settings.inflation ? round_trip(*settings.inflation) : "auto"},
          {"passes", settings.passes ? std::to_string(*settings.passes) : "auto"}};
}

ResourceEstimate local_resources(Stepper& stepper, const FilterSettings& settings,
                                 std::span<const Observation> observations, std::size_t ranks) {
  const Model& model = stepper.model();
  const Geometry geometry(stepper.evaluator());
  operators_for(stepper.evaluator(), settings);

  ResourceEstimate result{.method = fmt::format("{}, with a radius of {}{}",
                                                settings.method == Method::local ? "local implicit filter" : "LETKF",
                                                settings.radius, geometry.space().is_sphere() ? " km" : "")};
  if (!geometry.has_positions() && settings.radius < infinity)
    result.cautions.emplace_back(
        "filter.radius has no effect, because no state has a position; give the states a `position`, a `size` or the "
        "grid");
  if (const double finest = geometry.spacings().empty() ? 0 : std::ranges::min(geometry.spacings());
      settings.radius <= finest) {
    result.cautions.push_back(
        fmt::format("filter.radius is {} and the points are {:.4g}{} apart, so most states reach no observation but "
                    "their own; a radius is usually 5 to 25 times the spacing",
                    settings.radius, finest, geometry.space().is_sphere() ? " km" : ""));
  }
  if (settings.method == Method::letkf && settings.passes > 1)
    result.cautions.emplace_back(R"(filter.passes is not used, because "letkf" makes one pass)");
  std::size_t rows = 1;
  for (const Observation& observation : observations) rows = std::max(rows, observation.rows.size());
  const auto members = static_cast<double>(settings.particles);
  const auto states = static_cast<double>(model.state_count());
  const auto values = static_cast<double>(rows * model.channel_count());
  const double copies = settings.method == Method::local && settings.passes != 1 ? 3 : 1;
  constexpr double of_estimate = 16;
  constexpr double whole_vectors = 9;  // for running a member, and for a time's data
  result.bytes_per_rank =
      sizeof(double) * ((states * (copies * members + of_estimate) + values * (2 * members + Factor::head)) /
                            static_cast<double>(ranks) +
                        whole_vectors * std::max(states, values));
  return result;
}

}  // namespace ipf::impl
