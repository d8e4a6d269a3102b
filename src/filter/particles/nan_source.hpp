#pragma once

#include "filter/analysis.hpp"

namespace ipf::impl {

/// Names the states, or else the observation, that are NaN or infinite for some of this rank's `count` particles or
/// another rank's, with a cure. Collective.
std::string find_nan_source(FilterParts& parts, const Observation& observation, std::size_t count);

}  // namespace ipf::impl
