#pragma once

// A user's log-density is often a function of the difference between the value and what the states predict, with a peak
// where that is zero.

#include "model/graph/graph.hpp"

namespace ipf::impl {

/// The sums in `density` that set a function of the value against a function of the states, and are then bent.
Exprs differences_in(Expr density, Expr value);

/// The density's curvature where the difference is zero; for a peak with a corner, that of a normal of equal height.
Expr precision_at_peak(Expr density, Expr difference);

/// What the curvature along the difference lacks for one Gauss-Newton step to reach the peak. In a heavy tail, and on
/// either side of a corner, the true curvature says nothing of where the peak is or how narrow.
Expr missing_curvature(Expr density, Expr difference);

}  // namespace ipf::impl
