#pragma once

#include "model/evaluation/unrolled.hpp"

namespace ipf::impl {

struct Interval {
  double low = -infinity, high = infinity;

  bool operator==(const Interval&) const = default;
};

/// For each state, an interval that it never leaves, found by interval arithmetic. It may be wider than it need be.
std::vector<Interval> state_ranges(const Unrolled& model, std::span<const double> parameters);

}  // namespace ipf::impl
