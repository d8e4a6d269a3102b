#include "filter/particles/resources.hpp"

#include "filter/particles/propagation/steering.hpp"

namespace ipf::impl {

namespace {

constexpr const char* unsteered = "bootstrap filter: particles are drawn from the model and weighed";

bool is_observed(const Observation& observation) { return !observation.rows.empty(); }

std::string describe_method(const FilterSettings& settings, const PathProblem& problem) {
  if (!settings.traits().steers) return unsteered;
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

/// Returns the numbers in the solver's workspace.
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
      (!proposer.problem().tapes().can_couple() || !stepper.traits().can_replay)) {
    result.cautions.emplace_back(
        "the smoother only follows ancestors: backward sampling needs the step's derivatives, and at most 64 coupled "
        "states");
  }
  result.method = describe_method(settings, proposer.problem());
  return workspace;
}

}  // namespace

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

}  // namespace ipf::impl
