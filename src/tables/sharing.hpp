#pragma once

// One rank reads the data, so that all agree, even on a file that is growing. This is collective.

#include "ensemble/communicator.hpp"
#include "model/model.hpp"
#include "tables/time/calendar.hpp"

namespace ipf::impl {

/// Gives the other ranks the root's observations. Without `with_numbers` they learn only
/// whether each time has rows, and wait for a `DataScatter`.
void share(std::vector<Observation>& observations, const Model& model, const TimeAxis& axis, bool with_numbers,
           Communicator& communicator);

}  // namespace ipf::impl
