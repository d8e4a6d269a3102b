#pragma once

// inference/ runs the filter many times to learn what one run cannot. To a fit, a run is a noisy function from the
// parameters to log p(data); twins and bridges use the same model in other ways.

#include "filter/filter.hpp"
#include "inference/setup.hpp"

namespace ipf::impl {

/// One run of the filter at some values of the fitted parameters.
struct Trial {
  std::vector<double> values;
  std::uint64_t seed;
};

/// Runs the filter for a fit, and keeps a journal of the outcomes. A fit is a deterministic function of those, so the
/// journal is its whole checkpoint: on resuming, the fit starts over and the journal answers until it runs out.
class Trials {
 public:
  /// Turns a restarted filter into a number.
  using Measure = std::function<double(Filter&)>;

  /// `at_safe_point` is collective. It is called after new outcomes, and may throw to stop the fit.
  Trials(Setup& setup, Communicator& communicator, std::function<void()> at_safe_point);

  /// Several trials are spread over the ranks; for one, its particles are. A run that fails gives minus infinity.
  std::vector<double> run(std::span<const Trial> trials, const Measure& measure);

  /// Pairs of a trial's digest and its outcome.
  std::vector<double> journal;

  /// Why a run last failed on this rank.
  [[nodiscard]] const std::string& last_failure() const { return last_failure_; }

 private:
  double run_one(const Trial& trial, const Measure& measure, bool alone);

  Setup& setup_;
  Communicator& communicator_;
  Communicator alone_;
  std::function<void()> at_safe_point_;
  std::vector<std::size_t> slots_;
  std::optional<Filter> shared_filter_, own_filter_;
  std::size_t next_ = 0;
  std::string last_failure_;
};

}  // namespace ipf::impl
