#pragma once

// Special functions as expressions, written to keep their digits where the textbook formulas cancel.

#include "model/graph/graph.hpp"

namespace ipf::impl {

constexpr double log_root_two_pi = 0.91893853320467274178;

/// log(1 + x)
Expr log_one_plus(Expr x);

Expr exp_minus_one(Expr x);

/// The probability that a standard normal number is below z, and its logarithm.
Expr normal_cdf(Expr z);
Expr log_normal_cdf(Expr z);

/// count * log(mean / count), and zero for a count of zero. `excess` is mean - count, worked out without cancelling.
Expr count_times_log_ratio(Expr count, Expr mean, Expr excess);

/// log(count!) - count * log(count) + count, which stays small however large the count (Loader 2000).
Expr stirling_remainder(Expr count);

/// -log of the density at `residual` of a normal that is wrapped round a circle, given that of the plain
/// normal. The residual is within half a period of zero.
Expr wrapped_normal_neg_log_density(Expr unwrapped, Expr residual, Expr sd, Expr period);

/// How much of a normal's information is left after wrapping.
Expr wrapped_information_share(Expr sd, Expr period);

/// -log of the density of Student's t.
Expr student_neg_log_density(Expr dof, Expr residual, Expr scale);
Expr wrapped_student_neg_log_density(Expr dof, Expr residual, Expr scale, Expr period);

/// The value of Student's t that has the same rank as a standard normal `noise`.
Expr student_from_normal(Expr dof, Expr noise);

}  // namespace ipf::impl
