#pragma once

#include "filter/analysis/analysis.hpp"
#include "sampling/free_run.hpp"

namespace ipf::impl {

/// Names the states, or else the observation, that are NaN or infinite for some of this rank's `count` particles or
/// another rank's, with a cure. Collective.
std::string find_nan_source(FilterParts& parts, const Observation& observation, std::size_t count);

/// Runs a batch's `starts` freely through the steps, and says which draw had impossible arguments for the first
/// particle whose `states` are now NaN; or nothing. Not collective.
std::string find_impossible_draw(Stepper& stepper, std::span<const Step> steps, Block starts, const Batch& batch,
                                 const RandomStream& stream);

}  // namespace ipf::impl
