#include "inference/twin.hpp"

#include "filter/analysis/review.hpp"
#include "inference/increments.hpp"
#include "inference/twin_review.hpp"
#include "model/evaluation/simulation.hpp"
#include "storage/checkpoints/record.hpp"

namespace ipf::impl {
namespace {

/// Every statistic of a result, in the order in which a repeat gives its numbers.
std::vector<RunningMoments*> statistics_of(TwinResult& result) {
  std::vector<RunningMoments*> all{&result.rmse,           &result.ess_fraction, &result.distinct,
                                   &result.largest_weight, &result.discriminant, &result.log_likelihood_se,
                                   &result.approximate,    &result.doubtful,     &result.lost};
  for (std::vector<RunningMoments>* list :
       {&result.error, &result.covered, &result.smoothed_error, &result.residual, &result.coverage}) {
    for (RunningMoments& moments : *list) all.push_back(&moments);
  }
  return all;
}

TwinResult empty_result(const Setup& setup, std::size_t times) {
  TwinResult result;
  result.error.resize(times * setup.model->state_count());
  result.covered = result.error;
  result.coverage.resize(setup.model->state_count());
  if (setup.config.filter.lag > 0) result.smoothed_error = result.error;
  result.residual.resize(times * setup.model->channel_count());
  return result;
}

/// The period of each row of the states; infinite for one that is no angle.
std::vector<double> periods_of_states(const Model& model) {
  std::vector<double> periods;
  for (const StateSpec& state : model.spec().states)
    periods.insert(periods.end(), state.size(), state.period.value_or(infinity));
  return periods;
}

/// An angle's band runs upward from its first edge to its last. `size` is that of the numbers that were rounded.
bool is_covered(double truth, std::span<const double> band, double period, double size) {
  constexpr double rounding = 1e-12;  // a state without spread must count as covered
  const double slack = rounding * size;
  if (period == infinity) return truth >= band.front() - slack && truth <= band.back() + slack;
  const double half = (band.back() - band.front() + (band.back() < band.front() ? period : 0)) / 2;
  return std::abs(std::remainder(truth - band.front() - half, period)) <= half + slack;
}

void add_residuals(Stepper& stepper, const Observation& observation, const Estimate& estimate,
                   std::span<RunningMoments> residuals) {
  if (observation.rows.empty()) return;
  const Model& model = stepper.model();
  Block state(model.state_count(), 1);
  for (std::size_t i = 0; i < state.rows(); ++i) *state.row(i) = estimate.mean[i];
  Block moments(2 * model.channel_count(), 1);
  stepper.predict(observation.time, observation.rows[0], state.view(), moments.view(), 1, 0, model.channel_count());
  const std::vector<double> periods = stepper.evaluator().periods();
  for (std::size_t c = 0; const Observed& observed : model.observed()) {
    for (const std::size_t position : observed.values.positions) {
      const double value = observation.rows[0][position];
      const double residual =
          (observed.family() == Family::lognormal ? apply(Op::log, value) : value) - *moments.row(c);
      residuals[c].add(std::remainder(residual, periods[c]));
      ++c;
    }
  }
}

TwinResult one_repeat(Setup& setup, Filter& filter, std::vector<Observation> observations, std::size_t repeat,
                      WarningTally& tally, Communicator& ranks, const std::function<bool()>& wants_stop) {
  const Config& config = setup.config;
  const std::uint64_t seed =
      RandomStream(config.simulate.seed.value_or(config.filter.seed), Purpose::repeat, 0).bits(repeat);
  std::vector<std::vector<double>> truth;
  ranks.on_root([&] { truth = simulate_truth(setup, observations, seed, wants_stop); });
  share(observations, *setup.model, config.axis, true, ranks);
  filter.restart(RandomStream(config.filter.seed, Purpose::repeat, 1).bits(repeat));
  std::optional<Discriminant> discriminant;
  if (config.fit.method == FitSettings::Method::discriminant)
    discriminant.emplace(filter, watched_rows(config.fit, *setup.model));
  RunRecord record;
  Warnings warnings;
  for (const Observation& observation : observations) {
    if (ranks.max(wants_stop() ? 1 : 0) != 0) throw RunError("it was asked to stop");
    Report report = filter.assimilate(observation);
    for (const Diagnostic& diagnostic : report.diagnostics) warnings.add(diagnostic);
    if (discriminant) discriminant->update();
    if (!ranks.is_root()) continue;
    record.add(std::move(report.estimate));
    record.set_smoothed(std::move(report.settled));
  }
  const std::vector<Smoothed> unsettled = filter.unsettled();
  if (const std::optional<Diagnostic> diagnostic = review_smoothed(unsettled, filter.settings()))
    warnings.add(*diagnostic);
  if (const std::optional<Diagnostic> diagnostic = review_outliers(filter.state())) warnings.add(*diagnostic);
  if (!ranks.is_root()) return {};
  record.set_smoothed(unsettled);
  const std::span<const Estimate> estimates = record.unsettled();  // all, since none was settled
  tally.add(repeat, warnings);

  TwinResult result = empty_result(setup, observations.size());
  if (discriminant) result.discriminant.add(discriminant->value());
  result.doubtful.add(warnings.trust() >= Trust::doubtful ? 1 : 0);
  result.lost.add(warnings.trust() == Trust::lost ? 1 : 0);
  if (!estimates.empty()) {
    result.log_likelihood_se.add(estimates.back().log_likelihood_se);
    result.approximate.add(estimates.back().approximate);
  }
  const std::vector<double> periods = periods_of_states(*setup.model);
  const std::size_t m = setup.model->state_count();
  for (std::size_t t = 0; const Estimate& estimate : estimates) {
    double squares = 0;
    double counted = 0;
    for (std::size_t i = 0; i < m; ++i) {
      if (std::isnan(truth[t][i])) continue;  // on land
      ++counted;
      const double error = std::remainder(truth[t][i] - estimate.mean[i], periods[i]);
      const auto band = std::span(estimate.quantiles).subspan(i * quantile_levels.size(), quantile_levels.size());
      squares += error * error;
      result.error[t * m + i].add(error);
      const double size = std::max(std::abs(truth[t][i]), std::abs(truth[t > 0 ? t - 1 : 0][i]));
      const double covered = is_covered(truth[t][i], band, periods[i], size) ? 1 : 0;
      result.covered[t * m + i].add(covered);
      result.coverage[i].add(covered);
      if (config.filter.lag > 0)
        result.smoothed_error[t * m + i].add(std::remainder(truth[t][i] - estimate.smoothed_mean[i], periods[i]));
    }
    add_residuals(*setup.stepper, observations[t], estimate,
                  std::span(result.residual).subspan(t * setup.model->channel_count()));
    result.rmse.add(std::sqrt(squares / counted));
    result.ess_fraction.add(estimate.ess / static_cast<double>(config.filter.particles));
    result.distinct.add(estimate[output::distinct]);
    result.largest_weight.add(estimate[output::largest_weight]);
    ++t;
  }
  return result;
}

}  // namespace

std::vector<std::vector<double>> simulate_truth(Setup& setup, std::span<Observation> observations, std::uint64_t seed,
                                                const std::function<bool()>& wants_stop) {
  const Model& model = *setup.model;
  check_can_simulate(model);
  Parameters parameters = model.parameters();
  for (const NamedNumber& given : setup.config.simulate.parameters)
    parameters[model.parameter_number(given.name, given.origin)] = given.value;
  if (parameters != model.parameters()) setup.stepper->evaluator().check_parameters(parameters);
  Block start(model.state_count(), 1);
  constexpr std::size_t places = 1U << 30U;  // a member of the initial ensemble, at random
  const std::size_t place = RandomStream(seed, Purpose::truth, 0).bits(0) % places;
  if (setup.initial) setup.initial(start, place, 1, places);
  return simulate(
      *setup.stepper, parameters, observations, seed, std::move(start),
      setup.stepper->program() != nullptr ? setup.stepper->program()->first_restart(place, places) : nullptr,
      wants_stop);
}

bool shares_each_repeat(const Setup& setup, std::size_t repeats, std::size_t ranks) {
  return (setup.config.filter.traits().splits_states || setup.config.model.program) && 2 * repeats <= ranks;
}

TwinResult run_twin(Setup& setup, const std::vector<Observation>& times, std::size_t repeats,
                    Communicator& communicator, const std::function<void(std::size_t)>& progress,
                    const std::function<bool()>& wants_stop) {
  FilterSettings settings = setup.config.filter;
  settings.quantiles = true;
  if (setup.config.fit.method == FitSettings::Method::discriminant)
    settings.refresh = Refresh::withheld;  // it would bend the paths
  Communicator alone;
  const bool is_shared = shares_each_repeat(setup, repeats, communicator.size());
  Communicator& ranks = is_shared ? communicator : alone;
  const std::size_t teams = is_shared ? 1 : communicator.size();
  const std::size_t team = is_shared ? 0 : communicator.rank();
  std::optional<Filter> filter;
  communicator.collectively([&] { filter.emplace(*setup.stepper, settings, ranks, setup.initial); });
  TwinResult total = empty_result(setup, times.size());
  const std::vector<RunningMoments*> statistics = statistics_of(total);

  // In rounds, whose numbers are added in the order of the repeats.
  constexpr std::size_t rounds = 50, most_each = 16;  // progress is reported after each round
  const std::size_t each_rank = std::clamp<std::size_t>(repeats / communicator.size() / rounds, 1, most_each);
  std::string last_failure;
  WarningTally tally;
  for (std::size_t done = 0; done < repeats;) {
    const Partition round{std::min(repeats - done, each_rank * teams), teams};
    std::vector<double> numbers;
    communicator.collectively([&] {
      for (std::size_t k = round.first(team); k < round.first(team + 1); ++k) {
        try {
          TwinResult result = one_repeat(setup, *filter, times, done + k, tally, ranks, wants_stop);
          for (const RunningMoments* statistic : statistics_of(result)) numbers.push_back(statistic->mean());
        } catch (const RunError& error) {
          last_failure = error.what();
          numbers.insert(numbers.end(), statistics.size(), infinity);
        }
      }
    });
    if (communicator.max(wants_stop() ? 1 : 0) != 0) throw RunError("the twin was asked to stop");
    if (!ranks.is_root()) numbers.clear();
    const std::vector<double> all = communicator.gather_everywhere(numbers);
    for (auto next = all.begin(); next != all.end(); next += static_cast<long>(statistics.size())) {
      if (*next == infinity) ++total.failed;
      for (std::size_t k = 0; k < statistics.size() && *next != infinity; ++k)
        statistics[k]->add(next[static_cast<long>(k)]);
    }
    progress(done += round.total);
  }
  communicator.on_root([&] {
    if (total.failed == repeats) throw RunError("every repeat failed, for example so: " + last_failure);
  });
  tally.gather(communicator);
  total.diagnostics = tally.diagnostics(total);
  if (const std::optional<Diagnostic> diagnostic = review_coverage(total, setup))
    total.diagnostics.push_back(*diagnostic);
  return total;
}

}  // namespace ipf::impl
