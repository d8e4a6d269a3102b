#pragma once

// A value's *normal score* is the standard normal number that has the same predicted probability below it. If the model
// is right, the scores are standard normal whatever the values' own distribution. Half of a count's own probability is
// taken to lie below it.

#include "model/distributions/distribution.hpp"

namespace ipf::impl {

/// From the logarithms of the masses below and above a value, which need not add up to 1.
double normal_score(double log_below, double log_above);

/// Takes the prediction to be of the observation's own family, with this mean and sd; for counts it is negative
/// binomial or binomial, and for a lognormal all three numbers are of the logarithm. `shape` is the degrees of freedom
/// of a Student's t or the trials of a binomial, or NaN if those are not known.
double normal_score(Family family, double value, double mean, double sd, double shape);

}  // namespace ipf::impl
