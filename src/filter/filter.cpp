#include "filter/filter.hpp"

#include <cmath>
#include <utility>

#include "core/stopwatch.hpp"
#include "filter/analysis/review.hpp"
#include "model/evaluation/rows.hpp"

namespace ipf::impl {

Filter::Filter(Stepper& stepper, const FilterSettings& settings, Communicator& communicator, InitialEnsemble initial,
               const Parameters* parameters)
    : parts_{stepper, settings, communicator, std::move(initial),
             parameters != nullptr ? *parameters : stepper.model().parameters()} {
  parts_.evaluator.enter_parameters(parts_.parameters);
  analysis_ = settings.traits().make(parts_);
  Estimate blank;
  for (const Output& output : settings.outputs(true)) blank.set(output, output.blank);
  blank_outputs_ = blank.outputs;
  restart(settings.seed);
}

void Filter::restart(std::uint64_t seed, const Parameters* parameters) {
  if (parameters != nullptr) parts_.parameters = *parameters;
  parts_.evaluator.enter_parameters(parts_.parameters);
  parts_.settings.seed = seed;
  parts_.state = {};
  analysis_->start();
}

Report Filter::assimilate(const Observation& observation, bool may_resample) {
  if (!observation.resets.empty()) {
    std::vector<double>& log = state().shared[FilterState::resets_name];
    while (!log.empty() && log.end()[-2] > state().time) log.resize(log.size() - 2);  // of a window that was given up
    observation.log_resets(log);
  }
  Estimate between = settings().between > 0 ? forecast_between(observation.time) : Estimate();
  Report report = whole_cycle(observation, may_resample);
  for (const auto part :
       {&Estimate::between_time, &Estimate::between_mean, &Estimate::between_sd, &Estimate::between_quantiles})
    report.estimate.*part = std::move(between.*part);
  return report;
}

Estimate Filter::forecast_between(double end) {
  const std::size_t count = settings().between;
  const double begin = state().time.value_or(model().spec().start);
  const bool needs_whole_steps = model().times().needs_whole_steps();
  // On the filter's own steps if there are several, since shorter ones would have another error.
  const std::size_t steps = model().times().equal_steps(begin, end);
  const std::size_t parts = steps == 1 && !needs_whole_steps ? count + 1 : steps;
  std::vector<Observation> times;
  for (std::size_t k = 1, wanted = std::min(count + 1, parts); k < wanted; ++k) {
    const std::size_t part = k * parts / wanted;
    times.push_back({needs_whole_steps
                         ? model().times().nominal(begin) + static_cast<double>(part) * model().spec().step
                         : begin + (end - begin) * static_cast<double>(part) / static_cast<double>(parts)});
  }
  const std::vector<Estimate> found = forecast(times, false).estimates;
  Estimate result{.between_time = std::vector(count, not_a_number)};
  for (std::size_t k = 0; k < found.size(); ++k) result.between_time[k] = found[k].time;
  const auto interleave = [&](std::vector<double> Estimate::*part, std::size_t levels) {
    std::vector<double> all(model().state_count() * count * levels, not_a_number);
    for (std::size_t k = 0; k < found.size(); ++k) {
      for (std::size_t at = 0; at < (found[k].*part).size(); ++at)
        all[(at / levels * count + k) * levels + at % levels] = (found[k].*part)[at];
    }
    return all;
  };
  result.between_mean = interleave(&Estimate::mean, 1);
  result.between_sd = interleave(&Estimate::sd, 1);
  if (settings().quantiles) result.between_quantiles = interleave(&Estimate::quantiles, quantile_levels.size());
  return result;
}

/// If the window is given up, the state is put back.
Report Filter::whole_cycle(const Observation& observation, bool may_resample) {
  parts_.evaluator.enter_parameters(parts_.parameters);
  if (!parts_.stepper.traits().may_give_up) return cycle(observation, may_resample);
  before_ = state();
  const auto heed_refusal = [&] {
    if (parts_.communicator.max(parts_.stepper.take_refusal() ? 1 : 0) == 0) return;
    std::swap(state(), before_);
    throw WindowGivenUp("the model's step failed on the way to time " + observation.label, true);
  };
  Report report;
  try {
    report = cycle(observation, may_resample);
  } catch (const WindowGivenUp&) {
    std::swap(state(), before_);
    throw;
  } catch (const RunError&) {
    heed_refusal();
    throw;
  }
  heed_refusal();
  before_.restarts.clear();
  return report;
}

Report Filter::cycle(const Observation& observation, bool may_resample) {
  Report report = open_window(observation);
  analysis_->forecast(window_);
  screen_values(report);
  remember_window();
  analysis_->update(window_, report);
  const bool smooths = window_.is_observed() && settings().lag > 0;
  if (window_.is_observed() && may_resample) analysis_->resample(window_, report);
  if (smooths) analysis_->revise_past(report);
  close_window();
  if (smooths) report.settled = settle();
  review(parts_, window_, report);
  if (report.estimate.approximate != 0 &&
      settings().traits().has_weights) {  // they would leave out the approximation's
    report.estimate.log_likelihood_se = not_a_number;
    std::ranges::fill(report.estimate.mean_se, not_a_number);
  }
  for (const auto part : {&Estimate::mean, &Estimate::sd, &Estimate::mean_se, &Estimate::quantiles})
    blank_land(report.estimate.*part);
  if (!keeps_owned_) report.estimate = ownership().whole(std::move(report.estimate));
  return report;
}

void Filter::blank_land(std::vector<double>& values) const {
  std::span<double> left(values);
  for (const auto& [first, count] : ownership().states()) {
    const std::size_t length = values.size() / ownership().state_count() * count;
    model().blank_land(left.first(length), first, count);
    left = left.subspan(length);
  }
}

Report Filter::open_window(const Observation& observation) {
  window_.observation = observation;
  window_.steps.clear();
  model().times().append_steps(state().time, window_.observation, window_.steps, state().resets(), follows_data_);

  Report report;
  Estimate& estimate = report.estimate;
  estimate.time = observation.time;
  estimate.outputs = blank_outputs_;
  const Positions& positions = ownership().positions();
  estimate.observed.assign(positions.size(), not_a_number);
  for (const Row& row : observation.rows) {
    for (double* value = estimate.observed.data(); const std::size_t position : positions) {
      if (std::isnan(*value)) *value = row[position];
      ++value;
    }
  }
  const std::vector<const Column*> places = place_columns(model().symbols());
  for (const Row& row : std::span(observation.rows)
                            .first(observation.rows.size() > 1 || !places.empty() ? observation.rows.size() : 0)) {
    for (const std::size_t position : positions) estimate.observed_rows.push_back(row[position]);
    for (const Column* column : places) estimate.places.push_back(row[column->positions[0]]);
  }
  estimate.predicted_rows.assign(estimate.observed_rows.size(), not_a_number);
  estimate.predicted_sd_rows = estimate.predicted_rows;
  estimate.predicted.assign(positions.size(), not_a_number);
  estimate.predicted_sd = estimate.predicted;
  if (settings().lag > 0)
    estimate.smoothed_sd = estimate.smoothed_mean = std::vector(model().state_count(), not_a_number);
  return report;
}

void Filter::screen_values(Report& report) {
  if (window_.is_observed() && (settings().predictions || settings().reject_above < infinity)) {
    const Stopwatch watch;
    predictions_.can_judge = false;
    predictions_.values.assign(window_.observation.rows.size() * ownership().channels().count, {});
    analysis_->predict(window_, predictions_);
    screen(window_.observation, predictions_, parts_, report);
    if (!window_.is_observed()) window_.steps.back().observed = nullptr;
    times().solve += watch.seconds();
  }
  report.estimate.assimilated = window_.is_observed() ? 1 : 0;
}

void Filter::remember_window() {
  if (settings().lag > 0) state().history.push_back({state().time, window_.observation});
}

void Filter::close_window() {
  if (has_totals(model().spec())) {
    std::vector<double>& recent = state().shared[FilterState::recent_times_name];
    if (recent.size() == FilterState::most_recent_times) recent.erase(recent.begin());
    recent.push_back(window_.observation.time);
  }
  state().time = window_.observation.time;
  ++state().index;
}

/// Takes the windows that have had all their `lag` observations out of the history.
std::vector<Smoothed> Filter::settle() {
  const Stopwatch watch;
  std::deque<PastWindow>& history = state().history;
  std::size_t count = history.size();
  for (std::size_t later = 0; count > 0 && later < settings().lag;)
    later += history[--count].observation.rows.empty() ? 0 : 1;
  std::vector<Smoothed> settled = oldest_smoothed(count);
  history.erase(history.begin(), history.begin() + static_cast<long>(count));
  times().gather += watch.seconds();
  return settled;
}

std::vector<Smoothed> Filter::oldest_smoothed(std::size_t count) {
  if (count == 0) return {};
  std::vector<Smoothed> result = analysis_->smoothed(count);
  for (std::size_t k = 0; k < count; ++k) {
    result[k].index = state().index - state().history.size() + k;
    blank_land(result[k].mean);
    blank_land(result[k].sd);
  }
  return result;
}

std::size_t Filter::local_particles() const {
  return Partition{settings().particles, parts_.communicator.size()}.count(parts_.communicator.rank());
}

Moments Filter::moments(const Block& values, bool weighted) {
  Block log_weights = state().log_weights;
  for (double& log_weight : std::span(log_weights.row(0), weighted ? 0 : local_particles())) {
    if (log_weight > -infinity) log_weight = 0;
  }
  Weights weights(parts_.communicator);
  weights.assign(log_weights.row(0), {settings().particles, parts_.communicator.size()});
  Moments result;
  weights.moments(values.view(), values.rows(), result);
  return result;
}

Forecast Filter::forecast(std::span<const Observation> times, bool count_as_data) {
  Forecast forecast;
  if (times.empty()) return forecast;
  std::deque<PastWindow> history = std::exchange(state().history, {});
  FilterState saved = state();
  saved.history = std::move(history);
  const std::size_t lag = std::exchange(parts_.settings.lag, 0);
  const auto put_back = [&] {
    parts_.settings.lag = lag;
    follows_data_ = true;
    state() = std::move(saved);
  };
  try {
    for (const Observation& time : times) {
      if (!time.resets.empty()) time.log_resets(state().shared[FilterState::resets_name]);
      Report report = whole_cycle(time, true);
      follows_data_ = count_as_data;
      forecast.estimates.push_back(std::move(report.estimate));
      for (const Diagnostic& diagnostic : report.diagnostics)
        forecast.diagnostics.push_back({"forecast " + diagnostic.kind, "in the forecast, " + diagnostic.message,
                                        std::min(diagnostic.trust, Trust::doubtful)});
    }
  } catch (const RunError& error) {
    // The filtered results stand.
    const auto* given_up = dynamic_cast<const WindowGivenUp*>(&error);
    forecast.was_stopped = given_up != nullptr && given_up->was_asked;
    forecast.diagnostics.push_back(
        {"forecast",
         fmt::format("the forecast ends after {} times, because {}", forecast.estimates.size(), error.what()),
         Trust::doubtful});
  } catch (...) {
    put_back();
    throw;
  }
  put_back();
  return forecast;
}

}  // namespace ipf::impl
