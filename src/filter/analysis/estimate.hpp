#pragma once

#include <array>
#include <cmath>
#include <string>
#include <vector>

#include "core/error.hpp"
#include "core/warnings.hpp"
#include "filter/analysis/traits.hpp"

namespace ipf::impl {

/// What the filter knows at one time. Its lists hold all the states and channels, or those of a rank's `Ownership`.
struct Estimate {
  double time = 0;
  double ess = 0;
  double log_likelihood = 0;                ///< the running total
  double assimilated = 0;                   ///< 1 if anything was observed
  double log_likelihood_se = not_a_number;  ///< the Monte Carlo standard error of the running total
  double approximate = 0;                   ///< 1 once more particles would no longer remove the error

  std::vector<double> mean, sd;
  std::vector<double> mean_se;    ///< Monte Carlo standard errors
  std::vector<double> quantiles;  ///< by state, then by level
  std::vector<double> smoothed_mean, smoothed_sd;
  std::vector<double> observed, predicted, predicted_sd;  ///< by channel; of the first row, where there are several
  /// The observed values and their predictions for every row, by row and then by channel. Empty unless there are
  /// several rows, or `places`.
  std::vector<double> observed_rows, predicted_rows, predicted_sd_rows;
  std::vector<double> places;  ///< by row, the columns that say where its values were taken
  /// Forecasts within the gap before this time: by state, then by their time, then by level. Those not made are NaN.
  std::vector<double> between_time, between_mean, between_sd, between_quantiles;

  std::vector<double> outputs;  ///< the analysis's own numbers, by their slots

  [[nodiscard]] double operator[](const Output& output) const {
    return output.slot < outputs.size() && !std::isnan(outputs[output.slot]) ? outputs[output.slot] : output.blank;
  }
  void set(const Output& output, double value) {
    if (outputs.size() <= output.slot) outputs.resize(output.slot + 1, not_a_number);
    outputs[output.slot] = value;
  }
  void add(const Output& output, double value) { set(output, (*this)[output] + value); }

  /// The fields that are single numbers, with their names and slots.
  static constexpr std::array<std::pair<Output, double Estimate::*>, 6> scalars{{
      {{"time", 0}, &Estimate::time},
      {{"ess", 1}, &Estimate::ess},
      {{"log_likelihood", 2}, &Estimate::log_likelihood},
      {{"assimilated", 3}, &Estimate::assimilated},
      {{"log_likelihood_se", 14, not_a_number}, &Estimate::log_likelihood_se},
      {{"approximate", 16}, &Estimate::approximate},
  }};
  /// Checkpoints store the lists in this order, so new ones go at the end.
  static constexpr std::array vectors{&Estimate::mean,
                                      &Estimate::sd,
                                      &Estimate::quantiles,
                                      &Estimate::smoothed_mean,
                                      &Estimate::smoothed_sd,
                                      &Estimate::observed,
                                      &Estimate::predicted,
                                      &Estimate::predicted_sd,
                                      &Estimate::mean_se,
                                      &Estimate::observed_rows,
                                      &Estimate::predicted_rows,
                                      &Estimate::predicted_sd_rows,
                                      &Estimate::places,
                                      &Estimate::between_time,
                                      &Estimate::between_mean,
                                      &Estimate::between_sd,
                                      &Estimate::between_quantiles};

  /// The fields and the outputs together, by slot, as checkpoints store them.
  [[nodiscard]] std::vector<double> stored_scalars() const {
    constexpr std::size_t fewest = 20;
    std::vector<double> all = outputs;
    all.resize(std::max(all.size(), fewest), not_a_number);
    for (const auto& [output, field] : scalars) all[output.slot] = this->*field;
    return all;
  }
  void restore_scalars(std::span<const double> all) {
    outputs.assign(all.begin(), all.end());
    for (const auto& [output, field] : scalars) this->*field = (*this)[output];
  }
};

/// The estimate of an earlier time, given later observations.
struct Smoothed {
  std::size_t index;  ///< of that time
  std::vector<double> mean, sd;
  double distinct = infinity;  ///< about how many different particles it rests on
};

struct Outlier {
  std::size_t channel;
  double value, predicted, deviations;
  bool rejected;
  std::string place;  ///< as a phrase, if the row names one
};

/// The outcome of one cycle.
struct Report {
  Estimate estimate;
  std::vector<Smoothed> settled;  ///< the times that have now had all their `lag` observations
  std::vector<Outlier> outliers;
  /// How many values were judged against their predictions, on all ranks.
  double judged = 0;
  /// The mean of -log |score| over the values whose spread depends on a state. A right model gives about 0.6.
  double nearness = not_a_number;
  /// The mean square of their normal scores, each cut off at 12.
  double squared_innovation = not_a_number;
  /// For each of this rank's channels, the mean of its values' normal scores, each cut off at 3; NaN if it has none.
  std::vector<double> offsets;
  std::vector<Diagnostic> diagnostics;
};

/// The estimates at later times, without observations. They end early if the model blows up.
struct Forecast {
  std::vector<Estimate> estimates;
  std::vector<Diagnostic> diagnostics;
  bool was_stopped = false;
};

/// A window was given up, because too many members failed or the job was asked to stop. The filter is as it was before.
struct WindowGivenUp : RunError {
  WindowGivenUp(const std::string& message, bool asked) : RunError(message), was_asked(asked) {}
  bool was_asked;
};

}  // namespace ipf::impl
