#include "filter/filter.hpp"
#include "filter/methods.hpp"
#include "sampling/proposer.hpp"

namespace ipf::impl {

std::string forecast_of_collapse(Stepper& stepper, const FilterSettings& settings,
                                 std::span<const Observation> observations, Communicator& communicator,
                                 const InitialEnsemble& initial) {
  const Model& model = stepper.model();
  constexpr std::size_t many = 10;
  std::size_t values = observations.empty() ? model.channel_count() : 0;
  for (const Observation& observation : observations) values = std::max(values, model.values_in(observation));
  if (!settings.traits().has_weights || std::min(values, model.state_count()) < many) return "";
  const std::string advice =
      R"(; the local filter is made for such problems: set filter.radius, with filter.method = "local" and 20 to 40 particles)";
  if (observations.empty() || stepper.traits().is_large || !stepper.traits().can_replay) {
    const bool is_hopeless = std::min(values, model.state_count()) >= 5 * many;
    return is_hopeless ? fmt::format("the weights will probably collapse, with {} values at a time{}", values, advice)
                       : "";
  }
  const FilterSettings trial{.method = settings.method,
                             .window = 1,
                             .particles = std::min<std::size_t>(settings.particles, 256),
                             .refresh = Refresh::off,
                             .quantiles = false,
                             .predictions = false};
  Filter filter(stepper, trial, communicator, initial);
  double fewest = infinity;
  double error = 0;  // it also counts what repeated resampling loses, which the effective size hides
  try {
    for (const Observation& observation : observations.first(std::min<std::size_t>(observations.size(), 100))) {
      const Estimate estimate = filter.assimilate(observation).estimate;
      fewest = std::min(fewest, estimate.ess);
      if ((error = estimate.log_likelihood_se) > 2.5) break;
    }
  } catch (const RunError&) {
    return "";  // the run itself will say so
  }
  if (error <= 2.5 && fewest > 2) return "";
  return fmt::format(
      "the weights will probably collapse: with {} values at a time, a trial of {} particles fell to about {:.0f} "
      "effective ones{}",
      values, trial.particles, fewest, advice);
}

std::string trial_of_map(Stepper& stepper, const FilterSettings& settings, std::span<const Observation> observations,
                         Communicator& communicator, const InitialEnsemble& initial) {
  const Model& model = stepper.model();
  const auto first = std::ranges::find_if(observations, [](const Observation& each) { return !each.rows.empty(); });
  if (!settings.traits().steers || settings.map == MapKind::automatic || first == observations.end() ||
      !stepper.traits().can_replay)
    return "";
  const std::size_t size = (model.times().step_count(model.spec().start, first->time) + 1) * model.state_count();
  const bool differenced = settings.map == MapKind::iterated || settings.map == MapKind::rotation;
  FilterSettings trial{.always_steer = true,
                       .window = settings.window,
                       .particles = std::min<std::size_t>(16384, 100'000 / (differenced ? size * size : size)),
                       .resample_below = 0,
                       .quantiles = false,
                       .predictions = false};
  if (trial.particles < 256) return "";
  std::vector<Step> steps;
  model.times().append_steps(first == observations.begin() ? std::nullopt : std::optional(first[-1].time), *first,
                             steps);
  Proposer proposer(stepper, settings.map);
  proposer.prepare({steps}, settings.most_steered());
  if (proposer.steered_steps() == 0 || proposer.problem().is_linear()) return "";

  std::array<Estimate, 2> estimates;
  double variance = 0;
  for (std::size_t k = 0; k < 2; ++k) {
    trial.map = k == 0 ? MapKind::automatic : settings.map;
    Filter filter(stepper, trial, communicator, initial);
    try {
      for (auto observation = observations.begin(); observation <= first; ++observation)
        estimates[k] = filter.assimilate(*observation).estimate;
    } catch (const RunError&) {
      return "";  // the run itself will say so
    }
    variance += std::max(0.0, 1 / estimates[k].ess - 1 / static_cast<double>(trial.particles));
  }
  const double gap = estimates[0].log_likelihood - estimates[1].log_likelihood;
  const bool agrees = std::abs(gap) < 0.01 + 4 * std::sqrt(variance);
  if (agrees && estimates[1][output::diverged] == 0 && estimates[1].ess > estimates[0].ess / 10) return "";
  return fmt::format(
      "map \"{}\" cannot be trusted on this problem. In a trial on the first observation it gave a log-likelihood of "
      "{:.3f} with {:.0f} effective particles and {} diverged; \"auto\" gave {:.3f} with {:.0f}. Use filter.map = "
      "\"auto\"",
      name_of(settings.map, map_names), estimates[1].log_likelihood, estimates[1].ess, estimates[1][output::diverged],
      estimates[0].log_likelihood, estimates[0].ess);
}

}  // namespace ipf::impl
