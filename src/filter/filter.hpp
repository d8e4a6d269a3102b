#pragma once

// filter/ carries p(state | the data so far) from one time to the next, and adds up log p(data). Bayes' rule is the
// same cycle for every method; an `Analysis` supplies its steps.

#include <memory>

#include "ensemble/weights.hpp"
#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

/// The cycle. It opens no file. Every call is collective, and every rank gets the same results, which do not depend
/// on the number of ranks.
class Filter {
 public:
  /// Without `parameters` it takes the model's own. Several filters may share a stepper.
  Filter(Stepper& stepper, const FilterSettings& settings, Communicator& communicator, InitialEnsemble initial = {},
         const Parameters* parameters = nullptr);

  /// Back to before the first observation, keeping the compiled tapes, and the parameters unless others are given.
  void restart(std::uint64_t seed, const Parameters* parameters = nullptr);

  /// Times must increase. Throws RunError if no particle survives, and the state is then spoilt; or WindowGivenUp.
  Report assimilate(const Observation& observation, bool may_resample = true);

  /// From now on the estimates hold only what this rank owns.
  void keep_owned() { keeps_owned_ = true; }
  [[nodiscard]] const Ownership& ownership() const { return parts_.ownership; }

  /// The estimates of the times that still wait for some of their `lag` observations.
  std::vector<Smoothed> unsettled() { return oldest_smoothed(parts_.state.history.size()); }

  /// The filter is left as it was. States that reset do so after each of the times, if those `count_as_data`.
  Forecast forecast(std::span<const Observation> times, bool count_as_data = true);

  Particles particles() { return analysis_->particles(); }

  /// The moments of any values that belong to this rank's particles, with the present weights or with equal ones.
  Moments moments(const Block& values, bool weighted = true);

  [[nodiscard]] const Model& model() const { return parts_.model; }
  [[nodiscard]] const FilterSettings& settings() const { return parts_.settings; }
  [[nodiscard]] std::size_t local_particles() const;
  [[nodiscard]] FilterState& state() { return parts_.state; }
  [[nodiscard]] PhaseTimes& times() { return parts_.times; }

 private:
  Estimate forecast_between(double end);
  Report whole_cycle(const Observation& observation, bool may_resample);
  Report cycle(const Observation& observation, bool may_resample);
  Report open_window(const Observation& observation);
  void screen_values(Report& report);
  void blank_land(std::vector<double>& values) const;
  void remember_window();
  void close_window();
  std::vector<Smoothed> settle();
  std::vector<Smoothed> oldest_smoothed(std::size_t count);

  FilterParts parts_;
  std::unique_ptr<Analysis> analysis_;
  std::vector<double> blank_outputs_;
  Window window_;
  Predictions predictions_;
  FilterState before_;  ///< of a window that may be given up; kept for its memory
  bool follows_data_ = true;
  bool keeps_owned_ = false;
};

}  // namespace ipf::impl
