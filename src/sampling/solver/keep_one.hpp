#pragma once

// One of several tries, chosen in proportion to its weight and given their mean weight, is itself a properly weighted
// sample.

#include "core/random.hpp"
#include "sampling/solver/lanes.hpp"

namespace ipf::impl {

/// Meets the next try: adds its weight to `kept`, the log of the sum so far, and returns the lanes in which it takes
/// over. The choice uses step `step` of the stream.
inline Lanes keep_one(double* kept, const double* other, std::size_t lanes, const RandomStream& stream,
                      std::size_t first_particle, std::size_t step) {
  Lanes lesser;  // relative to the greater
  for (std::size_t lane = 0; lane < lanes; ++lane)
    lesser[lane] = std::isfinite(kept[lane] + other[lane]) ? -std::abs(kept[lane] - other[lane]) : -infinity;
  Lanes sum = each(Op::exp, lesser, lanes);
  Lanes replaced;
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    const bool rival_is_greater = other[lane] > kept[lane] || std::isnan(kept[lane]);
    sum[lane] += 1;
    replaced[lane] = (stream.uniform(first_particle + lane, step) * sum[lane] < 1) == rival_is_greater ? 1 : 0;
    if (rival_is_greater) kept[lane] = other[lane];
  }
  add_scaled({kept}, Lanes(1), each(Op::log, sum, lanes).view(), {kept}, 1, lanes);
  return replaced;
}

}  // namespace ipf::impl
