#pragma once

// inference/ runs the filter many times to learn what one run cannot. To a fit, a run is a function, often a noisy one,
// from the parameters to log p(data); twins and bridges use the same model in other ways.

#include "filter/filter.hpp"
#include "inference/setup.hpp"

namespace ipf::impl {

/// One run of the filter at some values of the fitted parameters.
struct Trial {
  std::vector<double> values;
  std::uint64_t seed;
  bool rough = false;      ///< with few particles
  std::uint64_t data = 0;  ///< tells apart the parts of the data that a measure may use; 0 is all, as they were read
};

/// What a run with the user's own settings has to say.
struct Inspection {
  std::vector<Diagnostic> diagnostics;
  /// The rejected values, as the indices of their times, rows and channels.
  std::vector<std::array<std::size_t, 3>> rejected;
  Estimate last;
  std::size_t steered = 0;  ///< how many times were steered
  std::string failure;      ///< why it did not reach the end
};

/// Runs the filter for a fit, and keeps a journal of the outcomes. A fit is a deterministic function of those, so the
/// journal is its whole checkpoint: on resuming, the fit starts over and the journal answers until it runs out.
class Trials {
 public:
  /// Turns a restarted filter into a number.
  using Measure = std::function<double(Filter&)>;

  /// `at_safe_point` is collective. It is called after new outcomes, and may throw to stop the fit.
  Trials(Setup& setup, Communicator& communicator, std::function<void(bool has_advanced)> at_safe_point);

  /// Several trials are spread over the ranks; for one, its particles are. A run that fails gives minus infinity.
  std::vector<double> run(std::span<const Trial> trials, const Measure& measure);

  /// Runs the filter as `ipf run` would, but for smoothing. It is not in the journal, so resuming repeats it.
  Inspection inspect(const std::vector<double>& values, std::span<const Observation> observations);

  /// A small ensemble always steers, which is dear. So rough trials steer only if a full run at these values often
  /// does.
  void prepare_rough(const std::vector<double>& values, std::span<const Observation> observations);

  /// Whether the outcomes are free of random numbers.
  [[nodiscard]] bool is_exact() const;
  /// About what a rough trial costs, as a share of a full one.
  [[nodiscard]] double rough_cost() const;
  /// About how many instructions an exact trial needs.
  [[nodiscard]] double exact_cost(std::span<const Observation> observations) const;

  /// Pairs of a trial's digest and its outcome.
  std::vector<double> journal;
  std::size_t unused_runs = 0;        ///< dropped from the journal, because the fit asked for others
  std::size_t journal_unchanged = 0;  ///< how much of the journal is as it was when the caller last set this

  /// Why a run last failed on this rank.
  [[nodiscard]] const std::string& last_failure() const { return last_failure_; }

 private:
  [[nodiscard]] FilterSettings settings_for(bool rough) const;
  [[nodiscard]] Parameters parameters_with(const std::vector<double>& values) const;
  /// Checks the parameters and calls `run`. Returns why either failed, or nothing, and notes a request to stop.
  std::string failure_of(const Parameters& parameters, const std::function<void()>& run);
  double run_one(const Trial& trial, const Measure& measure, bool alone);

  Setup& setup_;
  Communicator& communicator_;
  Communicator alone_;
  std::function<void(bool)> at_safe_point_;
  std::vector<std::size_t> numbers_;  ///< of the fitted parameters
  std::optional<Filter> shared_filter_, own_filter_, rough_filter_;
  bool rough_steers_ = true;
  std::size_t next_ = 0;
  std::string last_failure_;
  bool was_stopped_ = false;
};

}  // namespace ipf::impl
