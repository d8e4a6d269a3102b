#include "inference/twin.hpp"

#include "inference/increments.hpp"
#include "model/simulation.hpp"
#include "storage/checkpoint.hpp"

namespace ipf::impl {
namespace {

/// Every statistic of a result, in the order in which a repeat gives its numbers.
std::vector<RunningMoments*> statistics_of(TwinResult& result) {
  std::vector<RunningMoments*> all{&result.rmse, &result.ess_fraction, &result.distinct, &result.largest_weight,
                                   &result.discriminant};
  for (std::vector<RunningMoments>* list : {&result.error, &result.covered, &result.smoothed_error, &result.residual}) {
    for (RunningMoments& moments : *list) all.push_back(&moments);
  }
  return all;
}

TwinResult empty_result(const Setup& setup, std::size_t times) {
  TwinResult result;
  result.error.resize(times * setup.model->state_count());
  result.covered = result.error;
  if (setup.config.filter.lag > 0) result.smoothed_error = result.error;
  result.residual.resize(times * setup.model->channels().size());
  return result;
}

void add_residuals(Model& model, const Observation& observation, const Estimate& estimate,
                   std::span<RunningMoments> residuals) {
  if (observation.rows.empty()) return;
  Block state(model.state_count(), 1);
  for (std::size_t i = 0; i < state.rows(); ++i) *state.row(i) = estimate.mean[i];
  Block moments(2 * model.channels().size(), 1);
  model.predict(observation.time, observation.rows[0], state.view(), moments.view(), 1);
  for (std::size_t c = 0; const Channel& channel : model.channels()) {
    const double value = observation.rows[0][channel.position];
    residuals[c].add((channel.distribution.family == Family::lognormal ? apply(Op::log, value) : value) -
                     *moments.row(c));
    ++c;
  }
}

TwinResult one_repeat(Setup& setup, Filter& filter, std::vector<Observation> observations, std::size_t repeat) {
  const Config& config = setup.config;
  const auto truth =
      simulate_truth(setup, observations,
                     RandomStream(config.simulate.seed.value_or(config.filter.seed), Purpose::repeat, 0).bits(repeat));
  filter.restart(RandomStream(config.filter.seed, Purpose::repeat, 1).bits(repeat));
  std::optional<Discriminant> discriminant;
  if (config.fit.method == FitSettings::Method::discriminant)
    discriminant.emplace(filter, watched_rows(config.fit, *setup.model));
  RunRecord record;
  for (const Observation& observation : observations) {
    record.add(observation, filter.assimilate(observation));
    if (discriminant) discriminant->update();
  }
  record.set_smoothed(filter.unsettled());

  TwinResult result = empty_result(setup, observations.size());
  if (discriminant) result.discriminant.add(discriminant->value());
  const std::size_t m = setup.model->state_count();
  for (std::size_t t = 0; const Estimate& estimate : record.estimates) {
    double squares = 0;
    for (std::size_t i = 0; i < m; ++i) {
      const double error = truth[t][i] - estimate.mean[i];
      const auto band = std::span(estimate.quantiles).subspan(i * quantile_levels.size(), quantile_levels.size());
      squares += error * error;
      result.error[t * m + i].add(error);
      result.covered[t * m + i].add(truth[t][i] >= band.front() && truth[t][i] <= band.back() ? 1 : 0);
      if (config.filter.lag > 0) result.smoothed_error[t * m + i].add(truth[t][i] - estimate.smoothed_mean[i]);
    }
    add_residuals(*setup.model, observations[t], estimate,
                  std::span(result.residual).subspan(t * setup.model->channels().size()));
    result.rmse.add(std::sqrt(squares / static_cast<double>(m)));
    result.ess_fraction.add(estimate.ess / static_cast<double>(config.filter.particles));
    result.distinct.add(estimate.distinct);
    result.largest_weight.add(estimate.largest_weight);
    ++t;
  }
  return result;
}

}  // namespace

std::vector<std::vector<double>> simulate_truth(Setup& setup, std::span<Observation> observations, std::uint64_t seed) {
  Model& model = *setup.model;
  check_can_simulate(model);
  struct Restore {
    Model& model;
    std::vector<std::pair<std::size_t, double>> values;
    ~Restore() {
      for (const auto& [slot, value] : values) model.set_parameter(slot, value);
    }
  } restore{model};
  for (const NamedNumber& parameter : setup.config.simulate.parameters) {
    const std::size_t slot = model.parameter_slot(parameter.name, parameter.origin);
    restore.values.emplace_back(slot, model.parameter(slot));
    model.set_parameter(slot, parameter.value);
  }
  if (!restore.values.empty()) model.check_parameters();
  Block start(model.state_count(), 1);
  constexpr std::size_t places = 1U << 30U;  // a member of the initial ensemble, at random
  if (setup.initial) setup.initial(start, RandomStream(seed, Purpose::truth, 0).bits(0) % places, 1, places);
  return simulate(model, observations, seed, std::move(start));
}

TwinResult run_twin(Setup& setup, const std::vector<Observation>& times, std::size_t repeats,
                    Communicator& communicator, const std::function<void(std::size_t)>& progress) {
  FilterSettings settings = setup.config.filter;
  settings.quantiles = true;
  settings.predictions = false;
  Communicator alone;
  std::optional<Filter> filter;
  communicator.collectively([&] { filter.emplace(*setup.model, settings, alone, setup.initial); });
  TwinResult total = empty_result(setup, times.size());
  const std::vector<RunningMoments*> statistics = statistics_of(total);

  // In rounds, whose numbers are added in the order of the repeats.
  const std::size_t each_rank = std::clamp<std::size_t>(repeats / communicator.size() / 50, 1, 16);
  std::string last_failure;
  for (std::size_t done = 0; done < repeats;) {
    const Partition round{std::min(repeats - done, each_rank * communicator.size()), communicator.size()};
    std::vector<double> numbers;
    communicator.collectively([&] {
      for (std::size_t k = round.first(communicator.rank()); k < round.first(communicator.rank() + 1); ++k) {
        try {
          TwinResult result = one_repeat(setup, *filter, times, done + k);
          for (const RunningMoments* statistic : statistics_of(result)) numbers.push_back(statistic->mean());
        } catch (const RunError& error) {
          last_failure = error.what();
          numbers.insert(numbers.end(), statistics.size(), infinity);
        }
      }
    });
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
  return total;
}

}  // namespace ipf::impl
