#pragma once

#include "filter/particles/population/population.hpp"
#include "sampling/free_run.hpp"

namespace ipf::impl {

/// Follows how many independent values the ensemble holds of its slowest state. Selection lowers that number, and only
/// the model's noise, or a move, raises it. The effective sample size does not show it: copies have equal weights.
/// Every call is collective, and comes after the weights are measured and before resampling.
class Diversity {
 public:
  Diversity(FilterParts& parts, Population& population)
      : parts_(parts), population_(population), free_run_(parts.stepper) {}

  void restart() { mark({.row = recalled().row}, 0); }

  /// The state that the noise diversifies too slowly, and about how many independent values of it are left.
  struct Shortage {
    std::size_t row;
    double families;
    bool has_noise = false;
    bool had_enough_noise = false;  ///< at an earlier look, as in an epidemic that is now over

    /// Whether there are fewer than a share of the families that so many particles should have.
    [[nodiscard]] bool is_severe(std::size_t particles, double share = 1) const {
      constexpr double enough_families = 15;
      return families < share * std::min(enough_families, static_cast<double>(particles) / 4);
    }
  };

  /// Looks only when selection has taken a good part of the ensemble since the last look.
  std::optional<Shortage> look(const Window& window);

  /// Which particles of about five observations ago carry the weight. Chaos, many values at each time, or data that
  /// pull away can let selection outrun a noise that would be enough in a free run.
  struct RecentAncestors {
    double count;
    bool may_lag;   ///< fewer than ordinary selection leaves
    bool are_thin;  ///< so few that the ensemble may not reach where the data have gone
    bool are_few;   ///< too few to stand for the distribution at all
  };
  /// Not collective.
  RecentAncestors recent_ancestors(bool is_rejuvenating);

  /// Whether the noise would diversify every state within a few windows.
  bool is_fast(const Window& window);

  /// Whether the noise has failed to diversify the ensemble since the last move.
  bool is_slow_since_last_move(const Window& window);

  /// One over the number of families, if none has been added since the last look or move.
  [[nodiscard]] double loss() const;

  /// After moves that left this `correlation` between the states and what they were.
  void moved(double correlation) { mark(recalled(), loss() * correlation * correlation); }

  /// The shortage that the last moves left, for an ensemble that is being rejuvenated.
  std::optional<Shortage> shortage_after_moves();

 private:
  struct Memory {
    static constexpr const char* name = "diversity";
    double loss = 0;                  ///< one over the families, at the last look
    double selection = 0, index = 0;  ///< at the last look
    double quiet_looks = 0;
    std::size_t row = 0;  ///< of the slowest state
    bool has_had_enough = false;
    auto fields() { return std::tie(loss, selection, index, quiet_looks, row, has_had_enough); }
  };

  struct Ancestry {
    static constexpr const char* name = "ancestry";
    double variance = 0;  ///< of the log-likelihood, at the last observation
    double recent = 0;    ///< what about the last five added to it
    auto fields() { return std::tie(variance, recent); }
  };

  struct NoiseShare {
    double share = 1;  ///< of a state's variance that is due to new noise
    std::size_t row = 0;
  };

  [[nodiscard]] Memory recalled() const { return parts_.state.recall<Memory>(); }
  [[nodiscard]] double few_windows() const;
  NoiseShare least_noise_share(const Window& window, double windows);
  [[nodiscard]] double lost_since(const Memory& memory) const;
  void mark(Memory memory, double loss);

  FilterParts& parts_;
  Population& population_;
  FreeRun free_run_;
};

}  // namespace ipf::impl
