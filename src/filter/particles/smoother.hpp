#pragma once

#include "filter/analysis/state.hpp"
#include "sampling/proposer.hpp"

namespace ipf::impl {

/// Backward sampling. Each move proposes new noises for a block of the past by the linear map, and accepts them by
/// the Metropolis-Hastings rule, so the weights stay as they are and the distribution stays exact. (Weighing the
/// redrawn states, as the papers do, counts the evidence twice.) For a linear model every move is accepted.
///
/// Where the step has a density, each earlier state is redrawn between its two neighbours, the newest first.
/// Otherwise (states without noise, floors, shared noise) a fixed end cannot be met, and the block runs from the
/// oldest state kept up to the present.
class BackwardSampler {
 public:
  explicit BackwardSampler(PathProblem& problem);

  /// Whether the model is small or separable enough for blocks of several steps.
  [[nodiscard]] bool is_possible() const { return problem_.tapes().can_couple(); }

  struct Tally {
    double proposed = 0, accepted = 0;
  };

  /// This rank's particles are first ... first + count.
  Tally run(FilterState& state, std::uint64_t seed, std::size_t first, std::size_t count);

 private:
  struct Move {
    std::size_t first_window, end_window;
    std::size_t first_random_step;
  };

  void redraw(const Move& move, FilterState& state, std::uint64_t seed, std::size_t first, std::size_t count);
  Lanes acceptance(const RandomStream& stream, std::size_t first_particle, std::size_t label);
  Lanes log_weight(const Path& path);

  PathProblem& problem_;
  Minimiser minimiser_;
  bool pins_ends_;
  std::vector<Step> steps_;
  std::vector<std::size_t> window_ends_;
  FeedbackGains plan_;
  Path current_, proposed_;
  Block reference_, last_noises_;
  Tally tally_;
};

}  // namespace ipf::impl
