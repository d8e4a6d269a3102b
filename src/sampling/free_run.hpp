#pragma once

#include "core/random.hpp"
#include "model/model.hpp"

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
  explicit FreeRun(Model& model) : model_(model) {}

  [[nodiscard]] std::size_t batch_lanes() const;

  /// Returns the states after the steps, and leaves the batch's own alone. `noises`, if it has data, receives the
  /// noises and is moved on past them.
  View run(std::span<const Step> steps, const Batch& batch, const RandomStream& stream, View& noises);

  /// Replaces the batch's states, and gives the log-likelihoods of what is observed after the last step.
  void propose(std::span<const Step> steps, const Batch& batch, const RandomStream& stream, double* log_increments,
               View noises = {});

 private:
  [[nodiscard]] bool runs_one_by_one() const { return model_.runs_as_loops() && !model_.has_step_function(); }

  Model& model_;
  Block noises_, states_, other_states_;
};

}  // namespace ipf::impl
