#pragma once

#include <array>
#include <string>
#include <vector>

#include "core/block.hpp"
#include "core/error.hpp"
#include "core/warnings.hpp"

namespace ipf::impl {

/// What the filter knows at one time, or a rank's `Ownership` of that. Counts are doubles, so that a run's estimates
/// are one table of numbers.
struct Estimate {
  double time = 0;
  double ess = 0;
  double log_likelihood = 0;  ///< the running total
  double assimilated = 0;     ///< 1 if anything was observed
  double largest_weight = 0;
  double distinct = not_a_number;  ///< ancestors, if the ensemble was resampled
  double steered_steps = 0;
  double iterations = 0;  ///< for each particle
  double nan_particles = 0, unconverged = 0, fell_back = 0, diverged = 0, heavy_tailed = 0;
  double backward_acceptance = not_a_number;
  double log_likelihood_se = not_a_number;                 ///< the Monte Carlo standard error of the running total
  double refresh_sweeps = 0;                               ///< Metropolis moves for each particle
  double approximate = 0;                                  ///< 1 once more particles would no longer remove the error
  double inflation = not_a_number, passes = not_a_number;  ///< of the local filter
  double failed_runs = 0;                                  ///< of a program, with those that were then retried

  std::vector<double> mean, sd;
  std::vector<double> mean_se;    ///< Monte Carlo standard errors
  std::vector<double> quantiles;  ///< by state, then by level
  std::vector<double> smoothed_mean, smoothed_sd;
  std::vector<double> observed, predicted, predicted_sd;  ///< by channel; of the first row, where there are several
  /// Those three for every row, by row and then by channel. Empty unless there are several rows, or `places`.
  std::vector<double> observed_rows, predicted_rows, predicted_sd_rows;
  std::vector<double> places;  ///< by row, the columns that say where its values were taken
  /// Forecasts within the gap before this time: by state, then by their time, then by level. Those not made are NaN.
  std::vector<double> between_time, between_mean, between_sd, between_quantiles;

  /// Checkpoints store the fields in the order of these two lists, so new ones go at the end.
  static constexpr std::array<std::pair<const char*, double Estimate::*>, 20> scalars{{
      {"time", &Estimate::time},
      {"ess", &Estimate::ess},
      {"log_likelihood", &Estimate::log_likelihood},
      {"assimilated", &Estimate::assimilated},
      {"largest_weight", &Estimate::largest_weight},
      {"distinct", &Estimate::distinct},
      {"steered_steps", &Estimate::steered_steps},
      {"iterations", &Estimate::iterations},
      {"nan_particles", &Estimate::nan_particles},
      {"unconverged", &Estimate::unconverged},
      {"fell_back", &Estimate::fell_back},
      {"diverged", &Estimate::diverged},
      {"heavy_tailed", &Estimate::heavy_tailed},
      {"backward_acceptance", &Estimate::backward_acceptance},
      {"log_likelihood_se", &Estimate::log_likelihood_se},
      {"refresh_sweeps", &Estimate::refresh_sweeps},
      {"approximate", &Estimate::approximate},
      {"inflation", &Estimate::inflation},
      {"passes", &Estimate::passes},
      {"failed_runs", &Estimate::failed_runs},
  }};
  static constexpr std::array<std::vector<double> Estimate::*, 17> vectors{&Estimate::mean,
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
  /// The mean square of the values' distances from their predictions, in standard deviations, each cut off at 12.
  double surprise = not_a_number;
  /// For each of this rank's channels, the mean of those distances with their signs, each cut off at 3; NaN if it has
  /// no values.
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
