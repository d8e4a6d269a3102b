#include "filter/particles/resources.hpp"

#include <cmath>

#include "core/limits.hpp"
#include "filter/filter.hpp"
#include "sampling/proposer.hpp"

namespace ipf::impl {

namespace {

constexpr const char* unsteered = "bootstrap filter: particles are drawn from the model and weighed";

bool is_observed(const Observation& observation) { return !observation.rows.empty(); }

std::string describe_method(const FilterSettings& settings, const PathProblem& problem) {
  if (settings.method == Method::bootstrap) return unsteered;
  std::string head = "implicit filter, map " + name_of(settings.map, map_names);
  if (settings.map != MapKind::automatic) return head;
  if (!problem.stepper().traits().can_replay)
    return head + ": it steers the noise that is added after each run of the program";
  head +=
      problem.has_linear_model() ? ": the problem is linear and Gaussian" : ": the problem is not linear and Gaussian";
  if (problem.model().noise_count(false) == 0) return head + ", and its steps have no noise to steer";
  if (problem.has_linear_model())
    return head + ", so the linear map steers each particle's noises from where it stands; Monte Carlo error remains";
  return head +
         ", so where the noises act nonlinearly the linear map is used at each minimum found, in a mixture with wider "
         "draws" +
         (settings.always_steer ? "" : ", or particles run freely if enough of them would survive");
}

/// The most rows that the smoother's history holds at once.
double history_rows(const Model& model, std::size_t lag, std::span<const Observation> observations,
                    const std::vector<std::size_t>& step_counts) {
  const auto rows = [&](std::size_t steps) {
    return static_cast<double>(model.state_count() + steps * model.noise_count(false));
  };
  if (observations.empty()) return static_cast<double>(lag) * rows(1);  // a service, whose data are yet to come
  double most = 0;
  double held = 0;
  for (std::size_t newest = 0, oldest = 0, observed_after_oldest = 0; newest < observations.size(); ++newest) {
    most = std::max(most, held += rows(step_counts[newest]));
    if (newest > oldest && is_observed(observations[newest])) ++observed_after_oldest;
    while (observed_after_oldest >= lag) {
      held -= rows(step_counts[oldest++]);
      if (is_observed(observations[oldest])) --observed_after_oldest;
    }
  }
  return most;
}

/// Returns the numbers in its workspace.
double solver_resources(Stepper& stepper, const FilterSettings& settings, std::span<const Observation> observations,
                        const std::vector<std::size_t>& step_counts, std::size_t longest, ResourceEstimate& result) {
  const Model& model = stepper.model();
  // The first window and the longest stand for all. Without data, a window of one step does.
  const Observation stand_in{model.spec().start + model.spec().step, "", {Row(model.row_size())}};
  Proposer proposer(stepper, settings.map);
  double workspace = 0;
  for (const std::size_t k : {std::size_t{0}, longest}) {
    std::vector<Step> steps;
    model.times().append_steps(k == 0 ? std::nullopt : std::optional(observations[k - 1].time),
                               observations.empty() ? stand_in : observations[k], steps);
    proposer.prepare({steps}, settings.most_steered());
    if (proposer.steered_steps() == 0) continue;
    if (result.objection.empty()) result.objection = proposer.objection();
    const double plans = proposer.problem().is_linear() ? 3 : 8;
    workspace =
        std::max(workspace, plans * static_cast<double>(proposer.problem().plan_rows() *
                                                        padded(std::min(proposer.batch_lanes(), settings.particles))));
    if (k == longest && !observations.empty() && stepper.traits().can_replay &&
        proposer.steered_steps() < std::min(settings.window, step_counts[k])) {
      result.cautions.push_back(
          fmt::format("only the last {} of up to {} steps between observations are steered, because {}",
                      proposer.steered_steps(), step_counts[k],
                      stepper.traits().lacks_slopes != nullptr ? stepper.traits().lacks_slopes
                      : proposer.steered_steps() == 1          ? "more than 64 states are coupled"
                                                               : "more would not fit in the solver's memory"));
    }
  }
  if (settings.lag > 0 && settings.backward &&
      (!proposer.problem().sweeps().can_couple() || !stepper.traits().can_replay)) {
    result.cautions.emplace_back(
        "the smoother only follows ancestors: backward sampling needs the step's derivatives, and at most 64 coupled "
        "states");
  }
  result.method = describe_method(settings, proposer.problem());
  return workspace;
}

}  // namespace

std::string excess_for_solver(const Model& model, const FilterSettings& settings) {
  constexpr double affordable = 8e6;  // about a gigabyte and some seconds on each rank
  const double operations = solver_size(model);
  const bool is_asked = settings.most_steered() > 0 && (settings.always_steer || settings.map != MapKind::automatic);
  if (is_asked && operations > 1.5 * limits::operations) {
    Origin{.key = "filter"}.refuse(
        "steering this model needs about {:.0f} million operations, and the limit is {} million; use shorter arrays, "
        "or filter.method = \"bootstrap\"",
        operations / 1e6, limits::operations / 1'000'000);
  }
  if (is_asked || operations <= affordable) return "";
  return fmt::format(
      "the particles are not steered, and a smoother only follows their ancestors, because the solver would need about "
      "{:.0f} million operations; filter.always_steer = true builds it, up to {} million",
      operations / 1e6, limits::operations / 1'000'000);
}

ResourceEstimate particle_resources(Stepper& stepper, const FilterSettings& settings,
                                    std::span<const Observation> observations, std::size_t ranks) {
  const Model& model = stepper.model();
  ResourceEstimate result;
  std::vector<std::size_t> step_counts;
  std::size_t longest = 0;
  for (std::size_t k = 0; k < observations.size(); ++k) {
    step_counts.push_back(
        model.times().step_count(k == 0 ? model.spec().start : observations[k - 1].time, observations[k].time));
    if (is_observed(observations[k]) && (step_counts[k] >= step_counts[longest] || !is_observed(observations[longest])))
      longest = k;
  }

  const std::string excess = excess_for_solver(model, settings);
  const bool needs_solver = settings.most_steered() > 0 || (settings.lag > 0 && settings.backward);
  double workspace = 0;
  result.method = unsteered;
  if (needs_solver && excess.empty())
    workspace = solver_resources(stepper, settings, observations, step_counts, longest, result);
  if (needs_solver && !excess.empty()) result.cautions.push_back(excess);

  const double local = std::ceil(static_cast<double>(settings.particles) / static_cast<double>(ranks));
  const double history = settings.lag > 0 ? history_rows(model, settings.lag, observations, step_counts) : 0;
  const double migrating = ranks > 1 ? 1.5 : 1;
  constexpr double bookkeeping_rows = 4;
  result.history_bytes_per_rank = sizeof(double) * local * migrating * history;
  result.bytes_per_rank =
      result.history_bytes_per_rank +
      sizeof(double) * (local * (migrating * static_cast<double>(model.state_count()) + bookkeeping_rows) + workspace);
  return result;
}

std::string forecast_of_collapse(Stepper& stepper, const FilterSettings& settings,
                                 std::span<const Observation> observations, Communicator& communicator,
                                 const InitialEnsemble& initial) {
  const Model& model = stepper.model();
  constexpr std::size_t many = 10;
  std::size_t values = observations.empty() ? model.channel_count() : 0;
  for (const Observation& observation : observations) values = std::max(values, model.values_in(observation));
  if (settings.is_local() || settings.method == Method::kalman || std::min(values, model.state_count()) < many)
    return "";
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
  const auto first = std::ranges::find_if(observations, is_observed);
  if (settings.method != Method::implicit || settings.map == MapKind::automatic || first == observations.end() ||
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
  if (agrees && estimates[1].diverged == 0 && estimates[1].ess > estimates[0].ess / 10) return "";
  return fmt::format(
      "map \"{}\" cannot be trusted on this problem. In a trial on the first observation it gave a log-likelihood of "
      "{:.3f} with {:.0f} effective particles and {} diverged; \"auto\" gave {:.3f} with {:.0f}. Use filter.map = "
      "\"auto\"",
      name_of(settings.map, map_names), estimates[1].log_likelihood, estimates[1].ess, estimates[1].diverged,
      estimates[0].log_likelihood, estimates[0].ess);
}

}  // namespace ipf::impl
