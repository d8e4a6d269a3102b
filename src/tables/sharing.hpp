#pragma once

// One rank reads the data, so that all agree, even on a file that is growing. These calls are collective.

#include "ensemble/communicator.hpp"
#include "model/model.hpp"
#include "tables/calendar.hpp"

namespace ipf::impl {

/// Gives the other ranks the root's observations. Without `with_numbers` their rows are empty, and wait for a `Dealer`.
void share(std::vector<Observation>& observations, const Model& model, const TimeAxis& axis, bool with_numbers,
           Communicator& communicator);

/// Hands out one time's data for the local filter. Of a row that is alone, a rank gets its own share of the channels,
/// and whatever running a member may read. The other values are NaN there.
class Dealer {
 public:
  Dealer(const Model& model, Communicator& communicator);

  /// The result lasts until the next call.
  const Observation& deal(const Observation& observation);

 private:
  void deal_channels(const Observation& observation);

  const Model& model_;
  Communicator& communicator_;
  std::vector<std::uint32_t> common_;  ///< positions
  Observation dealt_;
};

}  // namespace ipf::impl
