#pragma once

#include <string>
#include <vector>

#include "model/observations/row.hpp"

namespace ipf::impl {

/// Everything observed at one time.
struct Observation {
  double time = 0;
  std::string label;      ///< the time as the user writes it
  std::vector<Row> rows;  ///< none makes this time a forecast; a rank's share of one may be empty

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
  bool follows_data = false;              ///< whether it begins at a time in the data
};

}  // namespace ipf::impl
