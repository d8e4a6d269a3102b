#include "inference/trials.hpp"

#include <cmath>

#include "inference/increments.hpp"

namespace ipf::impl {
namespace {

double digest_of(const Trial& trial) {
  Digest digest;
  for (const double value : trial.values) digest.add(value);
  if (trial.rough || trial.data != 0) digest.add(trial.data).add(std::uint64_t{trial.rough ? 1U : 0U});
  return static_cast<double>(digest.add(trial.seed).value() >> 12U);
}

/// An outlier's row is the one with its value and its prediction.
void note_rejected(const Report& report, const Observation& observation, std::size_t time, const Positions& positions,
                   Inspection& inspection) {
  const std::vector<double>& predicted = report.estimate.predicted_rows;
  for (std::size_t r = 0; r < observation.rows.size(); ++r) {
    for (std::size_t k = 0; k < positions.size() && !report.outliers.empty(); ++k) {
      const auto is_this = [&](const Outlier& outlier) {
        return outlier.rejected && outlier.channel == k && outlier.value == observation.rows[r][positions[k]] &&
               (predicted.empty() || !(std::abs(predicted[r * positions.size() + k] - outlier.predicted) > 0));
      };
      if (std::ranges::any_of(report.outliers, is_this)) inspection.rejected.push_back({time, r, k});
    }
  }
}

}  // namespace

Trials::Trials(Setup& setup, Communicator& communicator, std::function<void(bool)> at_safe_point)
    : setup_(setup), communicator_(communicator), at_safe_point_(std::move(at_safe_point)) {
  for (const FitParameter& parameter : setup.config.fit.parameters)
    numbers_.push_back(setup.model->parameter_number(parameter.name, parameter.origin));
}

bool Trials::is_exact() const {
  const Model& model = *setup_.model;
  const MethodTraits& traits = setup_.config.filter.traits();
  return traits.is_exact() ||
         (traits.has_weights && !setup_.initial && model.noise_count(true) == 0 && model.noise_count(false) == 0);
}

double Trials::rough_cost() const {
  constexpr double overhead = 100;  // of a cycle, in particles
  return (static_cast<double>(settings_for(true).particles) + overhead) /
         (static_cast<double>(settings_for(false).particles) + overhead);
}

double Trials::exact_cost(std::span<const Observation> observations) const {
  const Model& model = *setup_.model;
  const auto real = [](std::size_t count) { return static_cast<double>(count); };
  const StepCosts costs = setup_.stepper->unrolled().costs();
  const double m = real(model.state_count());
  const double matrices = setup_.config.filter.traits().is_exact() ? 500 + 4 * m * m * m : 0;
  const double steps = (observations.back().time - model.spec().start) / model.spec().step;
  double cost = std::max(steps, real(observations.size())) * (100 + 4 * costs.step.instructions + matrices);
  for (const Observation& observation : observations)
    cost += 1000 + real(observation.rows.size()) * (100 + 10 * costs.row.instructions);
  return cost;
}

FilterSettings Trials::settings_for(bool rough) const {
  FilterSettings settings = setup_.config.filter;
  settings.lag = 0;
  settings.quantiles = settings.predictions = false;
  if (!finds_noise_level(setup_.config.fit)) settings.reject_above = infinity;  // the fit decides that, once
  // Trial values far from the answer make any state look slow, and rejuvenation would take most of the fit's time.
  const bool all_have_noise = setup_.model->noise_count(false) >= setup_.model->state_count();
  if (follows_particles(setup_.config.fit) || (all_have_noise && settings.refresh == Refresh::automatic))
    settings.refresh = Refresh::withheld;
  if (!settings.traits().has_weights && !is_exact()) return settings;  // its few members cannot be made fewer
  if (is_exact()) {
    settings.particles = 1;
    if (settings.traits().steers) settings.method = Method::bootstrap;
  } else if (rough) {
    constexpr std::size_t thinning = 16, fewest = 32;  // enough particles to rank points that lie far apart
    settings.particles = std::max(settings.particles / thinning, std::min(settings.particles, fewest));
    if (!rough_steers_) settings.method = Method::bootstrap;
    settings.refresh = Refresh::withheld;
  }
  if (settings.particles < setup_.config.filter.particles) settings.subset = FilterSettings::unlimited;
  return settings;
}

Parameters Trials::parameters_with(const std::vector<double>& values) const {
  Parameters all = setup_.model->parameters();
  for (std::size_t k = 0; k < numbers_.size(); ++k) all[numbers_[k]] = values[k];
  return all;
}

std::string Trials::failure_of(const Parameters& parameters, const std::function<void()>& run) {
  try {
    setup_.stepper->evaluator().check_parameters(parameters);
    run();
    return "";
  } catch (const InputError& error) {
    return error.what();
  } catch (const WindowGivenUp& given_up) {
    was_stopped_ |= given_up.was_asked;
    return given_up.what();
  } catch (const RunError& error) {
    return error.what();
  }
}

Inspection Trials::inspect(const std::vector<double>& values, std::span<const Observation> observations) {
  FilterSettings settings = setup_.config.filter;
  settings.lag = 0;
  settings.predictions = true;
  const Parameters parameters = parameters_with(values);
  Inspection inspection;
  bool was_rejuvenated = false;
  inspection.failure = failure_of(parameters, [&] {
    Filter filter(*setup_.stepper, settings, communicator_, setup_.initial, &parameters);
    for (std::size_t t = 0; t < observations.size(); ++t) {
      Report report = filter.assimilate(observations[t]);
      note_rejected(report, observations[t], t, setup_.model->positions(), inspection);
      std::ranges::move(report.diagnostics, std::back_inserter(inspection.diagnostics));
      if (report.estimate[output::refresh_sweeps] > 0 && !std::exchange(was_rejuvenated, true) &&
          settings_for(false).refresh == Refresh::withheld)
        inspection.diagnostics.push_back(
            {"slow states",
             fmt::format(
                 "at these values a state is slow enough to need renewing, which the fit's own runs go without, "
                 "so their likelihood may be too low; repeat the fit with {}ten times the particles, and compare",
                 follows_particles(setup_.config.fit) ? "" : "filter.refresh = \"exact\", or with "),
             Trust::doubtful});
      inspection.steered += report.estimate[output::steered_steps] > 0 ? 1 : 0;
      inspection.last = std::move(report.estimate);
      at_safe_point_(false);
    }
  });
  if (was_stopped_) throw WindowGivenUp(inspection.failure, true);
  std::ranges::sort(inspection.rejected);
  return inspection;
}

void Trials::prepare_rough(const std::vector<double>& values, std::span<const Observation> observations) {
  if (is_exact()) return;
  const Inspection full = inspect(values, observations);
  constexpr std::size_t one_in = 4;  // of the times: more is often
  rough_steers_ = !full.failure.empty() || one_in * full.steered > observations.size();
  rough_filter_.reset();
}

double Trials::run_one(const Trial& trial, const Measure& measure, bool alone) {
  alone = alone || trial.rough || is_exact();  // too little work to share
  std::optional<Filter>& filter = trial.rough ? rough_filter_ : alone ? own_filter_ : shared_filter_;
  const Parameters parameters = parameters_with(trial.values);
  if (!filter)
    filter.emplace(*setup_.stepper, settings_for(trial.rough), alone ? alone_ : communicator_, setup_.initial,
                   &parameters);
  filter->restart(trial.seed, &parameters);
  double outcome = -infinity;
  const std::string failure = failure_of(parameters, [&] { outcome = measure(*filter); });
  if (!failure.empty()) last_failure_ = failure;
  return outcome;
}

std::vector<double> Trials::run(std::span<const Trial> trials, const Measure& measure) {
  std::vector<double> outcomes;
  while (!trials.empty()) {
    if (2 * next_ < journal.size() && journal[2 * next_] == digest_of(trials[0])) {
      outcomes.push_back(journal[2 * next_++ + 1]);
      trials = trials.subspan(1);
      continue;
    }
    unused_runs += journal.size() / 2 - next_;
    journal.resize(2 * next_);  // another version of the optimiser may ask other questions
    journal_unchanged = std::min(journal_unchanged, journal.size());
    constexpr std::size_t trials_per_rank = 4;  // in a round, between two safe points
    const bool spread = communicator_.size() > 1 && 2 * trials.size() > communicator_.size();
    const Partition round{spread ? std::min(trials.size(), trials_per_rank * communicator_.size()) : 1,
                          communicator_.size()};
    std::vector<double> fresh;
    if (spread) {
      communicator_.collectively([&] {
        for (const Trial& trial : trials.subspan(round.first(communicator_.rank()), round.count(communicator_.rank())))
          fresh.push_back(run_one(trial, measure, true));
      });
      fresh = communicator_.gather_everywhere(fresh);
    } else {
      fresh = {run_one(trials[0], measure, false)};
    }
    // A run that was cut short says nothing of its parameters, so it must not be kept.
    if (communicator_.max(was_stopped_ ? 1 : 0) != 0) throw WindowGivenUp("the job was asked to stop", true);
    for (std::size_t k = 0; k < fresh.size(); ++k) journal.insert(journal.end(), {digest_of(trials[k]), fresh[k]});
    at_safe_point_(true);
  }
  return outcomes;
}

}  // namespace ipf::impl
