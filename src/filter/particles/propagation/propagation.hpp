#pragma once

#include "filter/particles/population/population.hpp"
#include "filter/particles/propagation/pilot.hpp"
#include "sampling/free_run.hpp"

namespace ipf::impl {

/// Takes the particles across one window, and weighs them. Every call is collective, and throws RunError if no particle
/// is left alive.
class Propagation {
 public:
  Propagation(FilterParts& parts, Population& population);

  [[nodiscard]] PathProblem& problem() { return proposer().problem(); }

  /// Names the next window. A large model that is not steered crosses it now, which spares the pilot's run.
  void aim(const Window& window);
  void predict(const Window& window, Predictions& predictions) { pilot_.predict(window.observation, predictions); }

  /// Steers, where the settings and the policy say so. `noises`, if it has data, receives those of all the steps.
  /// `upkeep` is the cost of what else the caller does for each particle in a window.
  void cross(const Window& window, View noises, Estimate& estimate, double upkeep = 0);

  // Crossing in parts, without steering, for tempering.
  void run_freely(const Window& window, View noises, Estimate& estimate);
  /// The log-likelihoods of the window's data, for the present states; minus infinity where it is NaN.
  const Block& log_likelihoods(const Window& window);
  /// Weighs by the last `log_likelihoods`, times a tempering exponent.
  void weigh(const Window& window, double exponent, Estimate& estimate);

  /// Where the latest particles that went NaN did so, and the mend.
  [[nodiscard]] const std::string& nan_source() const { return nan_source_; }

 private:
  struct Weighing {
    double largest = -infinity;
    std::size_t newly_dead = 0;
    SolveCounts counts;
    std::string impossible_draw;  ///< of this rank's first particle that had one
  };

  /// Made when it is first needed, since it unrolls the model.
  Proposer& proposer() { return proposer_ ? *proposer_ : proposer_.emplace(parts_.stepper, parts_.settings.map); }
  Guide& guide() { return guide_ ? *guide_ : guide_.emplace(proposer()); }
  Effort prepare_proposer(const Window& window, double upkeep);
  Costs costs_of(const Window& window, double upkeep);
  void propose(const Window& window, const Effort& effort, const Batch& batch, View noises, Weighing& weighing);
  void add_increments(const double* increments, std::size_t lane, std::size_t lanes, Weighing& weighing);
  void gather(const Weighing& weighing, const Window& window, Estimate& estimate);

  FilterParts& parts_;
  FilterState& state_;
  Population& population_;
  bool steers_, crosses_early_;
  FreeRun free_run_;

  std::optional<Proposer> proposer_;
  std::optional<Guide> guide_;
  Pilot pilot_;
  Block increments_, starts_;
  std::string nan_source_;
};

/// Names the states, or else the observation, that are NaN or infinite for some of this rank's `count` particles or
/// another rank's, with a cure. Collective.
std::string find_nan_source(FilterParts& parts, const Observation& observation, std::size_t count);

/// Runs a batch's `starts` freely through the steps, and says which draw had impossible arguments for the first
/// particle whose `states` are now NaN; or nothing. Not collective.
std::string find_impossible_draw(Stepper& stepper, std::span<const Step> steps, Block starts, const Batch& batch,
                                 const RandomStream& stream);

}  // namespace ipf::impl
