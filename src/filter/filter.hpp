#pragma once

#include "filter/pilot.hpp"
#include "filter/resampler.hpp"
#include "filter/smoother.hpp"

namespace ipf::impl {

/// The cycle: propose, weigh, resample, smooth. It opens no file. Every call is collective, and every rank gets the
/// same results, which do not depend on the number of ranks.
class Filter {
 public:
  Filter(Model& model, const FilterSettings& settings, Communicator& communicator, InitialEnsemble initial = {});

  /// Back to before the first observation, keeping the compiled programs.
  void restart(std::uint64_t seed);

  /// Times must increase. Throws RunError if no particle survives, and the state is then spoilt.
  Report assimilate(const Observation& observation, bool may_resample = true);

  /// The estimates of the times that still wait for some of their `lag` observations.
  std::vector<Smoothed> unsettled();

  /// The estimates at later times, without observations. The filter is left as it was.
  std::vector<Estimate> forecast(std::span<const Observation> times);

  /// Of any rows of values that belong to this rank's particles, with the present weights or with equal ones.
  Moments moments(const Block& values, bool weighted = true);

  [[nodiscard]] Model& model() const { return proposer_.model(); }
  [[nodiscard]] Communicator& communicator() const { return communicator_; }
  [[nodiscard]] const FilterSettings& settings() const { return settings_; }
  [[nodiscard]] std::size_t first_particle() const { return first_; }
  [[nodiscard]] std::size_t local_particles() const { return count_; }
  [[nodiscard]] FilterState& state() { return state_; }
  [[nodiscard]] PhaseTimes& times() { return times_; }
  [[nodiscard]] Proposer& proposer() { return proposer_; }
  [[nodiscard]] std::size_t most_steered() const { return settings_.method == Method::implicit ? settings_.window : 0; }

 private:
  struct Weighing {
    double largest = -infinity;
    std::size_t newly_dead = 0;
    SolveCounts counts;
  };

  Report blank_report(const Observation& observation) const;
  RandomStream stream(Purpose purpose) const { return {settings_.seed, purpose, state_.index}; }
  void lay_out_steps(const Observation& observation);
  Terrain choose_proposal();
  Weighing propose(Terrain terrain, View noises);
  void gather(const Weighing& weighing, const Observation& observation, Estimate& estimate);
  void smooth(Report& report);
  Smoothed smoothed(std::size_t window);

  FilterSettings settings_;
  Communicator& communicator_;
  InitialEnsemble initial_;
  Partition partition_;
  std::size_t first_, count_;
  Proposer proposer_;
  Pilot pilot_;
  Weights weights_;
  Resampler resampler_;
  std::optional<BackwardSampler> backward_;
  FilterState state_;
  PhaseTimes times_;
  std::vector<Step> steps_;
  Block increments_;
  Moments moments_;
};

}  // namespace ipf::impl
