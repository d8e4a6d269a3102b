#pragma once

#include <cmath>
#include <span>
#include <utility>
#include <vector>

#include "core/digest.hpp"

namespace ipf::impl {

/// Shares `total` copies among some members, given the running sum of their weights, and returns the running sum of
/// their copies. Each gets its due, rounded up or down by ordered pivotal sampling: that spreads the copies as evenly
/// as fixed intervals do, but cannot fall in step with a pattern in the members' order. It always gives the same.
inline std::vector<std::size_t> apportion(std::span<const double> cumulative, std::size_t total) {
  constexpr std::uint64_t unit = 1U << 20U;  // dues are whole multiples of 1 / unit, so that they add up exactly
  std::vector<std::size_t> copies(cumulative.size());
  std::size_t holder = 0;  // of the fractions that have not yet made up a copy
  std::uint64_t held = 0;
  std::uint64_t before = 0;
  for (std::size_t member = 0; member < copies.size(); ++member) {
    const auto reach = static_cast<std::uint64_t>(
        std::llround(cumulative[member] / cumulative.back() * static_cast<double>(total * unit)));
    const std::uint64_t due = reach - std::exchange(before, reach);
    const std::uint64_t fraction = due % unit;
    const std::uint64_t chance = scrambled((member + 1) * golden_stride);
    copies[member] = due / unit;
    if (fraction == 0) continue;
    held += fraction;
    if (held < unit) {
      if (chance % held < fraction) holder = member;
      continue;
    }
    ++copies[chance % (2 * unit - held) < unit - fraction ? std::exchange(holder, member) : member];
    held -= unit;
  }
  for (std::size_t member = 1; member < copies.size(); ++member) copies[member] += copies[member - 1];
  return copies;
}

}  // namespace ipf::impl
