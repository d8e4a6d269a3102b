#pragma once

#include "filter/analysis/estimate.hpp"
#include "inference/setup.hpp"

namespace ipf::impl {

/// Weighted paths from the initial state to a fixed end.
struct Bridge {
  Block paths;  ///< this rank's, by time and then by state
  Block log_weights;
  std::vector<Estimate> estimates;  ///< at each step; the likelihood is the density of reaching the end
};

Bridge sample_bridge(Setup& setup, const BridgeSettings& settings, Communicator& communicator);

}  // namespace ipf::impl
