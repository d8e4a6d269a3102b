#pragma once

#include "filter/particles/population/diversity.hpp"
#include "filter/particles/rejuvenation/moves.hpp"

namespace ipf::impl {

struct RejuvenationState {
  static constexpr const char* name = "refresh";
  /// Whether later data have picked out a small part of a rough fitted prior.
  enum class Strain : std::uint8_t { none, found, told };

  double work = 0;          ///< instructions for each particle
  std::size_t streams = 0;  ///< of random numbers, that have been used
  bool is_approximate = false;
  bool is_for_good = false;  ///< the moves go on even if the noise comes to be enough
  std::size_t failures = 0;  ///< the latest moves, in a row, that changed almost nothing
  Strain strain = Strain::none;
  std::size_t last_defended = 0;  ///< the number of the window that last had defensive draws
  std::size_t recovers_until =
      0;  ///< if not 0, the moves serve only to follow data that pull, and end after this window
  auto fields() {
    return std::tie(work, streams, is_approximate, is_for_good, failures, strain, last_defended, recovers_until);
  }
};

/// How much rejuvenation may cost. The work is counted, not timed, so that no result depends on a clock.
class Budget {
 public:
  Budget(FilterParts& parts, Moves& moves) : parts_(parts), moves_(moves) {}

  /// Whether more particles would serve better than moves, wherever the noise gives them the chance.
  [[nodiscard]] bool is_dear() const;
  [[nodiscard]] bool is_worth_beginning(const std::optional<Diversity::Shortage>& shortage,
                                        bool has_few_ancestors) const;

  /// Whether the past is short enough to be run again and moved, on the mere chance that the ensemble lags.
  [[nodiscard]] bool can_afford_recovery() const;
  /// Whether a run with exact moves would end in a bearable time, so that it is worth advising.
  [[nodiscard]] bool may_advise_exact() const;

  /// Whether the work that may be spent generously is used up.
  bool is_thrifty();
  /// The past's share of the nearest limit on time or memory.
  double fullness(const Past::Extent& extent);
  bool is_too_full();
  bool is_too_long_to_keep(const Window& window);
  Moves::Effort effort_for(const Past& past, double sweep_cost);

 private:
  /// What one particle's whole past costs.
  [[nodiscard]] double past_additions() const;

  FilterParts& parts_;
  Moves& moves_;
};

}  // namespace ipf::impl
