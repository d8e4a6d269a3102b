#pragma once

// sampling/ draws paths from exp(-F), where F = |noises|^2 / 2 - log p(observations | path), for a batch of particles
// at a time. A map takes a standard normal sample to a path where F is low, and its Jacobian gives the weight.

#include "sampling/free_run.hpp"
#include "sampling/split.hpp"

namespace ipf::impl {

/// SolveNotes, summed over the living particles.
struct SolveCounts {
  double iterations = 0, unconverged = 0, fell_back = 0, diverged = 0, heavy_tailed = 0;

  void add(const SolveNotes& notes, const double* log_weights, std::size_t lanes);
};

/// Moves batches of particles across the window between two times: freely at first, then by a map for as many of
/// the last steps as it may steer. The bootstrap filter is the case of none.
class Proposer {
 public:
  Proposer(Stepper& stepper, MapKind kind);

  [[nodiscard]] const Unrolled& model() const { return problem_.model(); }
  [[nodiscard]] PathProblem& problem() { return problem_; }

  /// Sets the steps, and poses the problem of the last `most_steered` of them, or as many as are affordable.
  void prepare(const Stretch& window, std::size_t most_steered);

  /// Lets the prepared window run freely after all.
  void steer_none();

  [[nodiscard]] std::size_t free_steps() const { return free_steps_; }
  [[nodiscard]] std::size_t steered_steps() const { return window_.steps.size() - free_steps_; }
  [[nodiscard]] std::size_t batch_lanes() const { return batch_lanes_; }
  [[nodiscard]] std::string objection() { return steered_steps() > 0 ? map_->objection() : ""; }

  /// Replaces the batch's states, and gives the logs of the factors by which their weights change. `noises`, if it
  /// has data, receives the noises of all steps. `target` is for a pinned window.
  void propose(const Batch& batch, const RandomStream& stream, Terrain terrain, double* log_increments,
               View noises = {}, View target = {});

  /// The steered part of the last proposal.
  [[nodiscard]] const Draw& last_draw() const { return draw_; }

  /// Looks at F for a few particles, after their free steps.
  ProbeFindings probe(const Batch& batch, const RandomStream& stream);

 private:
  void draw_steered(std::size_t first_particle, const RandomStream& stream, Terrain terrain);

  PathProblem problem_;
  std::unique_ptr<Map> map_;
  Probe probe_;
  std::optional<SplitSampler> split_;
  FreeRun free_run_;
  Stretch window_;
  std::size_t free_steps_ = 0;
  std::size_t batch_lanes_ = 0;
  Reference reference_;
  Draw draw_;
};

/// Uniform in [0, 1) for a random offset, but evenly spread over the particles, so each part of a mixture gets its
/// share.
double even_place(std::uint64_t offset, std::size_t particle);

/// The lanes of a batch whose workspace has this many rows.
std::size_t lanes_for_workspace(std::size_t rows);

}  // namespace ipf::impl
