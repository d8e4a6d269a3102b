#pragma once

#include "filter/particles/population/diversity.hpp"
#include "filter/particles/rejuvenation/moves.hpp"

namespace ipf::impl {

struct RefreshTally {
  static constexpr const char* name = "refresh";
  double work = 0;    ///< instructions for each particle
  double stages = 0;  ///< numbers their random streams
  double approximate = 0;
  double for_good = 0;
  double failures = 0;  ///< the latest moves, in a row, that changed almost nothing
  double strains = 0;   ///< 1 when one is found, and 2 once that is told
  double scouted = 0;   ///< the number of the window at which scouts were last sent
};

/// How much renewing may cost. The work is counted, not timed, so that no result depends on a clock.
class Budget {
 public:
  Budget(FilterParts& parts, Moves& moves) : parts_(parts), moves_(moves) {}

  /// Whether more particles would serve better than moves, wherever the noise gives them the chance.
  [[nodiscard]] bool is_dear() const;
  [[nodiscard]] bool is_worth_beginning(const std::optional<Diversity::Shortage>& shortage,
                                        bool has_few_ancestors) const;

  /// Whether the generous part is spent.
  bool is_thrifty();
  /// The past's share of the nearest limit on time or memory.
  double fullness(const Past::Extent& extent);
  bool is_too_full();
  bool is_too_long_to_keep(const Window& window);
  Moves::Effort effort_for(const Past& past, double sweep_cost);

 private:
  FilterParts& parts_;
  Moves& moves_;
};

}  // namespace ipf::impl
