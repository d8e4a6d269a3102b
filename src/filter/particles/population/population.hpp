#pragma once

#include "filter/particles/population/errors.hpp"
#include "filter/particles/population/resampler.hpp"
#include "sampling/solver/lanes.hpp"

namespace ipf::impl {

/// The weighted circular mean of some angles, one for each of the weights. Collective.
double mean_direction(Weights& weights, const double* angles, double period);

/// The weighted ensemble as a whole: its weights, its summaries and its resampling. Every call but the accessors is
/// collective.
class Population {
 public:
  explicit Population(FilterParts& parts);

  [[nodiscard]] const Partition& partition() const { return partition_; }
  /// This rank holds particles first ... first + count.
  [[nodiscard]] std::size_t first() const { return first_; }
  [[nodiscard]] std::size_t count() const { return count_; }
  /// Calls `work` with the first lane and the number of lanes of each batch of this rank's particles.
  template <class Work>
  void for_each_batch(Work work) const {
    for (std::size_t lane = 0; lane < count_; lane += solver_lanes) work(lane, std::min(solver_lanes, count_ - lane));
  }
  /// The weights as of the last call that took up the state's weights.
  [[nodiscard]] Weights& weights() { return weights_; }
  [[nodiscard]] MonteCarloErrors& errors() { return errors_; }

  /// Equal weights, and the states before the initial draw. `variance` is that of the log-likelihood so far.
  void start(double variance = 0);

  /// Equal weights for the present states.
  void start_equal(double variance);

  void take_up_weights() { weights_.assign(state_.log_weights.row(0), partition_); }
  /// After each weight has been multiplied by a factor: their mean goes into the likelihood if it `counts`.
  void take_up_new_weights(double largest, bool counts);

  void summarise(Estimate& estimate);
  Smoothed summarise_past(std::size_t window);

  bool is_due() { return resampler_.is_due(weights_, state_); }
  /// Returns the number of distinct ancestors.
  double resample(const RandomStream& stream);

  /// The ancestor of every particle on any rank, after resampling.
  std::vector<std::size_t> ancestors();

  /// The first `rows` values of about `wanted` evenly spaced living particles, on every rank. If `weighted`, copies
  /// that stand side by side become one point; if not, all count alike, however small their weights.
  Sample sample(const Block& values, std::size_t rows, std::size_t wanted, bool weighted);
  /// Some particles' values, on every rank.
  Block particles(const Block& values, const std::vector<std::size_t>& indices);

 private:
  View with_angles_unwrapped(const Block& states);
  double distinct_particles(const PastWindow& window);

  FilterParts& parts_;
  FilterState& state_;
  Partition partition_;
  std::size_t first_, count_;
  Weights weights_;
  Resampler resampler_;
  MonteCarloErrors errors_;
  Moments moments_;
  Block unwrapped_;
};

}  // namespace ipf::impl
