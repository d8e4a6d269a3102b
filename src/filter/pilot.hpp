#pragma once

#include "ensemble/weights.hpp"
#include "filter/estimate.hpp"
#include "filter/state.hpp"
#include "sampling/proposer.hpp"

namespace ipf::impl {

/// A fixed subsample of the ensemble that runs ahead with random numbers of its own. What it finds may therefore
/// decide how the real particles are drawn without biasing them.
class Pilot {
 public:
  Pilot(Proposer& proposer, Communicator& communicator, std::size_t particles, std::size_t first, std::size_t count);

  /// Runs the subsample freely across the window.
  void run(const FilterState& state, std::span<const Step> steps, const RandomStream& stream);

  /// Fills in the predictions, and finds the values that lie more than `threshold` deviations from them.
  /// With `reject`, returns the observation without those.
  std::optional<Observation> judge(const Observation& observation, double threshold, bool reject, Report& report);

  /// The share of the effective sample size that survives the observation in a free run.
  double surviving_share();

  /// Of the window that the proposer has prepared.
  ProbeFindings probe(const FilterState& state, const RandomStream& stream);

 private:
  /// This rank's members of `total` evenly spaced particles.
  struct Subsample {
    Subsample(std::size_t wanted, std::size_t particles, std::size_t first_particle, std::size_t particle_count);
    void copy(const Block& from, Block& to, double padding) const;
    std::size_t total, stride, first, count, first_lane;
  };

  bool weigh(const double* increments);

  Proposer& proposer_;
  Communicator& communicator_;
  Subsample runners_, probes_;
  Weights weights_;
  bool alive_ = false;
  Block states_, log_weights_, increments_, moments_;
  Moments summary_;
};

}  // namespace ipf::impl
