#pragma once

#include "model/distributions/distribution.hpp"

namespace ipf::impl {

/// The logarithm of the probability of a value at or below `limit`; or if `above`, at or above it.
Expr log_probability_past(const Distribution& distribution, Expr limit, bool above);

}  // namespace ipf::impl
