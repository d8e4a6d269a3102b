#pragma once

#include "core/random.hpp"
#include "ensemble/communicator.hpp"
#include "filter/analysis/estimate.hpp"
#include "filter/analysis/ownership.hpp"
#include "filter/analysis/settings.hpp"
#include "filter/analysis/state.hpp"
#include "model/evaluation/stepper.hpp"

namespace ipf::impl {

/// What the cycle and its analysis share.
struct FilterParts {
  Stepper& stepper;
  FilterSettings settings;
  Communicator& communicator;
  InitialEnsemble initial;
  Parameters parameters;
  const Model& model = stepper.model();
  Evaluator& evaluator = stepper.evaluator();
  FilterState state;
  PhaseTimes times;
  Ownership ownership{model};  ///< which an analysis may split when it is made

  /// Whether two particles can differ.
  [[nodiscard]] bool is_random() const {
    return initial || model.noise_count(true) > 0 || model.noise_count(false) > 0;
  }

  /// The random numbers of the present cycle.
  [[nodiscard]] RandomStream stream(Purpose purpose) const { return {settings.seed, purpose, state.index}; }
};

/// The model's steps from the last time to the next, and what is observed there.
struct Window {
  Observation observation;
  std::vector<Step> steps;  ///< the last points to `observation`

  [[nodiscard]] bool is_observed() const { return !observation.rows.empty(); }
};

/// The observed values as they were expected before they were seen; for a lognormal, their logarithms.
struct Predictions {
  struct Value {
    double mean = not_a_number, sd = not_a_number;
    double score = not_a_number;  ///< the value's normal score, for a density that has no known moments
  };
  std::vector<Value> values;  ///< by row, then by this rank's channels
  bool can_judge = false;     ///< whether they are good enough to call a value an outlier
};

struct Particles {
  const Block& states;
  const Block& log_weights;
};

/// One way to carry the state's distribution from time to time. `Filter::assimilate` calls these in order.
/// Every call is collective. Whatever must outlast a cycle belongs in `FilterParts::state`, which is all that
/// checkpoints store and that a forecast puts back.
class Analysis {
 public:
  Analysis() = default;
  Analysis(const Analysis&) = delete;
  Analysis& operator=(const Analysis&) = delete;
  virtual ~Analysis() = default;

  /// Fills a blank state.
  virtual void start() = 0;

  /// Does as much of crossing the window as needs no data: all of it, or none for a method that steers. It may
  /// take the steps that it has made out of the window.
  virtual void forecast(Window& window) = 0;

  /// Called only if predictions are wanted. `predictions` comes sized and blank.
  virtual void predict(const Window& window, Predictions& predictions) = 0;

  /// Takes in the values that are left after outliers, if any, and estimates the state at the window's end. With a lag,
  /// it also fills the newest entry of the state's history. Throws RunError if the data are impossible.
  virtual void update(const Window& window, Report& report) = 0;

  /// After data: makes the ensemble fit for the next window, as by resampling.
  virtual void resample(const Window& /*window*/, Report& /*report*/) {}

  /// After data, with a lag: lets them correct the windows in the history.
  virtual void revise_past(Report& /*report*/) {}

  /// The estimates at the ends of the oldest `count` windows in the history. The caller numbers them.
  virtual std::vector<Smoothed> smoothed(std::size_t /*count*/) { return {}; }

  /// This rank's part of a weighted sample of the present state, for those who ask for one. It lasts until the next
  /// call.
  virtual Particles particles() = 0;
};

/// For `MethodTraits::make`.
template <class Kind>
std::unique_ptr<Analysis> make_analysis(FilterParts& parts) {
  return std::make_unique<Kind>(parts);
}

}  // namespace ipf::impl
