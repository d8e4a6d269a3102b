#pragma once

// One of several tries, chosen in proportion to its weight and given their mean weight, is itself a properly weighted
// sample.

#include "core/random.hpp"
#include "sampling/solver/lanes.hpp"

namespace ipf::impl {

/// Meets the next try: adds its weight to `kept`, the log of the sum so far, and returns the lanes in which it takes
/// over. The choice uses step `step` of the stream.
Lanes keep_one(double* kept, const double* other, std::size_t lanes, const RandomStream& stream,
               std::size_t first_particle, std::size_t step);

}  // namespace ipf::impl
