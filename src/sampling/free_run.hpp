#pragma once

#include "core/random.hpp"
#include "model/evaluation/stepper.hpp"

namespace ipf::impl {

/// Some consecutive particles.
struct Batch {
  View states;
  std::size_t first;  ///< the global index of the first
  std::size_t lanes;
};

/// The noises that some steps take.
std::size_t noise_count(const Model& model, std::span<const Step> steps);

/// Moves batches of particles by the model's own noise, without regard to the data.
class FreeRun {
 public:
  explicit FreeRun(Stepper& stepper) : stepper_(stepper) {}

  [[nodiscard]] std::size_t batch_lanes() const { return stepper_.traits().batch_lanes; }

  /// Returns the states after the steps, and leaves the batch's own alone. `noises`, if it has data, receives the
  /// noises and is moved on past them.
  View run(std::span<const Step> steps, const Batch& batch, const RandomStream& stream, View& noises);

  /// Replaces the batch's states, and gives the log-likelihoods of what is observed after the last step.
  void propose(std::span<const Step> steps, const Batch& batch, const RandomStream& stream, double* log_increments,
               View noises = {});
  /// Runs each particle several times, and keeps one of the runs. It needs no slopes, and costs only those runs.
  void propose_several(std::span<const Step> steps, std::size_t draws, const Batch& batch, const RandomStream& stream,
                       double* log_increments, View noises);

 private:
  [[nodiscard]] bool runs_one_by_one() const {
    return stepper_.traits().is_large && !stepper_.traits().prefers_batches;
  }

  Stepper& stepper_;
  const Model& model_ = stepper_.model();
  Block noises_, states_, other_states_;
  Block starts_, rival_, rival_noises_, increments_;  ///< for several draws
};

}  // namespace ipf::impl
