#pragma once

#include "sampling/proposer.hpp"

namespace ipf::impl {

/// How well a guide serves some particles. The numbers lie on a grid, so that they add up exactly over ranks.
struct GuideFindings {
  double particles = 0;
  double strays = 0;
  double squared_errors = 0;  ///< of the guide's quadratic, at a draw for each particle that is no stray
};

/// One plan for all the particles: the linear map about the cheapest path from the ensemble's centre. Its feedback
/// gains steer paths that start elsewhere, so one Riccati pass serves all. A *stray*, whose guided path has a far
/// higher F than the centre's, may have a better way to the data, and is left to the proposer.
class Guide {
 public:
  explicit Guide(Proposer& proposer) : proposer_(proposer), problem_(proposer.problem()), minimiser_(problem_) {}

  static constexpr std::size_t batch_lanes = 256;

  /// Whether the window that the proposer has prepared is of a kind that a guide may serve.
  [[nodiscard]] bool suits() const;

  /// Returns whether it found the cheapest path from there.
  bool plan(std::span<const double> centre);

  GuideFindings trial(const Batch& batch, const RandomStream& stream);

  /// As `Proposer::propose`. It adds the solves of the strays that have a weight to the counts.
  void propose(const Batch& batch, const RandomStream& stream, Terrain terrain, double* log_increments, View noises,
               const double* log_weights, SolveCounts& counts);

 private:
  /// Leaves the ends in `states_`, and fills the rows `likelihood` and `sum`. Without a stream the reference is zero.
  void follow(const Batch& batch, const RandomStream* stream, View noises);
  /// Fills the row `excess`: F on each particle's guided path without noise, less F on the centre's.
  void price_paths(const Batch& batch);
  [[nodiscard]] bool is_stray(std::size_t lane) const { return !(rows_.row(excess)[lane] < stray_excess); }
  void steer_strays(const Batch& batch, const RandomStream& stream, Terrain terrain, double* log_increments,
                    View noises, const double* log_weights, SolveCounts& counts);

  /// The probe searches for any other minimum whose cost is within 5, so a path that is dearer than this may hide one.
  static constexpr double stray_excess = 4;
  enum Rows : std::uint8_t { follows, likelihood, sum, excess, row_count };

  Proposer& proposer_;
  PathProblem& problem_;
  Minimiser minimiser_;
  FeedbackGains plan_;
  Tape* tape_ = nullptr;
  std::vector<std::vector<double>> numbers_;
  double cost_ = 0, log_determinant_ = 0;
  Block rows_, starts_, states_, next_, reference_, noises_;
};

}  // namespace ipf::impl
