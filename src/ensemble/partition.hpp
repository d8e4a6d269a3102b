#pragma once

#include <algorithm>
#include <cstddef>

namespace ipf::impl {

/// Consecutive runs of particles, one for each rank, whose lengths differ by at most one. Some may be empty.
struct Partition {
  std::size_t total = 0;
  std::size_t ranks = 1;

  [[nodiscard]] std::size_t first(std::size_t rank) const {
    return rank * (total / ranks) + std::min(rank, total % ranks);
  }
  [[nodiscard]] std::size_t count(std::size_t rank) const { return first(rank + 1) - first(rank); }

  [[nodiscard]] std::size_t owner(std::size_t particle) const {
    const std::size_t longer = total % ranks;
    const std::size_t in_longer = first(longer);
    return particle < in_longer ? particle / (total / ranks + 1) : longer + (particle - in_longer) / (total / ranks);
  }
};

}  // namespace ipf::impl
