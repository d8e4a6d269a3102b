#pragma once

#include "ensemble/weights.hpp"
#include "filter/analysis/analysis.hpp"
#include "filter/particles/propagation/density_scores.hpp"
#include "filter/particles/propagation/steering.hpp"

namespace ipf::impl {

/// A fixed subsample of the ensemble that runs ahead with random numbers of its own. What it finds may therefore
/// decide how the real particles are drawn without biasing them.
class Pilot {
 public:
  /// This rank holds particles first ... first + count.
  Pilot(FilterParts& parts, std::size_t first, std::size_t count);

  /// Names the next window. The subsample crosses it once, when its findings are first asked for.
  void aim(std::span<const Step> steps);
  /// In place of `aim`: the whole ensemble has crossed the window freely, and predicts by itself.
  void follow_ensemble(Weights& weights);

  void predict(const Observation& observation, Predictions& predictions);

  /// What survives the observation in free runs. Each further call for a window doubles them.
  Survival survival();

  /// Probes the window that the proposer has prepared. The rarity is the mean over the particles.
  ProbeFindings probe(Proposer& proposer);

  /// Has the guide plan from the subsample's mean, and tries it on them. Nothing if it has no plan.
  std::optional<GuideFindings> try_guide(Guide& guide);

 private:
  /// This rank's members of `total` evenly spaced particles.
  struct Subsample {
    Subsample(std::size_t wanted, std::size_t particles, std::size_t first_particle, std::size_t particle_count);
    void copy(const Block& from, Block& to, double padding) const;
    std::size_t total, stride, first, count, first_lane;
  };

  /// Returns whether any of the subsample is alive.
  bool cross_window();
  /// Leaves the subsample at its end, and returns the log-likelihoods there.
  const double* run(const RandomStream& stream);
  /// Notes the latest run in a new row of `outcomes_`.
  void keep_outcome(const double* increments);
  Weights& predicting_weights() { return ensemble_weights_ != nullptr ? *ensemble_weights_ : weights_; }
  /// Pools a row of means in `moments_` with their variances. An angle is predicted on the turn nearest its value.
  Predictions::Value prediction(std::size_t row, double period, double value);
  /// The mean and standard deviation round the circle of the angles in a row of `moments_`.
  Predictions::Value circular_moments(std::size_t row, double period);

  /// Adds the normal scores of the values that have a user's own density.
  void score_densities(const Observation& observation, Predictions& predictions);

  FilterParts& parts_;
  FreeRun free_run_;
  std::span<const Step> steps_;
  Subsample runners_, probes_;
  Subsample scorers_;                               ///< of the runners
  std::map<std::size_t, DensityScores> densities_;  ///< by channel
  Weights* ensemble_weights_ = nullptr;
  Weights weights_;
  std::optional<bool> alive_;  ///< known once the window is crossed
  Block states_, log_weights_, increments_, moments_;
  /// The log-weights after the observation, with a row for each run; and as plain numbers.
  Block outcomes_, relative_;
  std::array<double, 2> extremes_{};  ///< the largest outcome, and 1 if any run went NaN
  Moments summary_;
  std::optional<bool> has_heavy_tails_;
};

}  // namespace ipf::impl
