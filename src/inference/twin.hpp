#pragma once

#include "inference/setup.hpp"
#include "inference/statistics.hpp"

namespace ipf::impl {

/// Runs the model with the parameters under [simulate], as `simulate` does, and puts the others back.
std::vector<std::vector<double>> simulate_truth(Setup& setup, std::span<Observation> observations, std::uint64_t seed,
                                                const std::function<bool()>& wants_stop = {});

/// Statistics over the repeats of a twin experiment. The lists run by time, then by state or channel.
struct TwinResult {
  std::vector<RunningMoments> error;           ///< truth minus mean
  std::vector<RunningMoments> covered;         ///< whether the truth lay between the 5% and 95% quantiles
  std::vector<RunningMoments> smoothed_error;  ///< empty without a lag
  std::vector<RunningMoments> residual;        ///< the observed value minus its mean at the estimated state
  std::vector<RunningMoments> coverage;        ///< by state only: the share of a repeat's times that were covered
  RunningMoments rmse, ess_fraction, distinct, largest_weight, discriminant;
  RunningMoments log_likelihood_se, approximate;  ///< at a repeat's last time
  RunningMoments doubtful, lost;                  ///< whether a repeat's verdict was at least that bad
  std::size_t failed = 0;
  std::vector<Diagnostic> diagnostics;
};

/// Whether all ranks work on one repeat at a time. Otherwise each repeat is on one rank.
bool shares_each_repeat(const Setup& setup, std::size_t repeats, std::size_t ranks);

/// Simulates and filters `repeats` times. The result is the root's, and does not depend on
/// the number of ranks. `progress` is told how many repeats are done.
TwinResult run_twin(Setup& setup, const std::vector<Observation>& times, std::size_t repeats,
                    Communicator& communicator, const std::function<void(std::size_t)>& progress,
                    const std::function<bool()>& wants_stop);

}  // namespace ipf::impl
