#pragma once

#include <string>
#include <vector>

#include "model/observations/row.hpp"

namespace ipf::impl {

/// A reset that the data call for.
struct Reset {
  double time;
  std::size_t rule;  ///< its place among the `reset_rules`
};

/// Everything observed at one time.
struct Observation {
  double time = 0;
  std::string label;      ///< the time as the user writes it
  std::vector<Row> rows;  ///< none makes this time a forecast; a rank's share of one may be empty
  /// Those after the time before, up to this one, in order. The first rule's at this time goes without saying.
  std::vector<Reset> resets;

  /// Appends the time and the rule of each to a log of them.
  void log_resets(std::vector<double>& log) const {
    for (const auto& [when, rule] : resets) log.insert(log.end(), {when, static_cast<double>(rule)});
  }

  /// How many values the rows have at these positions.
  [[nodiscard]] std::size_t count_at(const Positions& positions) const {
    std::size_t count = 0;
    for (const Row& row : rows) count += row.count_at(positions);
    return count;
  }
};

/// One transition of the model.
struct Step {
  double time = 0;  ///< at its beginning
  double length = 0;
  bool initial = false;                   ///< the draw of the initial state, not a step in time
  const Observation* observed = nullptr;  ///< at its end, if anything is
  // What happens at its beginning, in this order.
  std::uint64_t resets = 0;                                    ///< a bit for each of the `reset_rules`
  std::pair<double, double> event_times{infinity, -infinity};  ///< the first and the last
};

}  // namespace ipf::impl
