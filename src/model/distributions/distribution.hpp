#pragma once

#include "core/random.hpp"
#include "model/language/scope.hpp"

namespace ipf::impl {

enum class Family : std::uint8_t {
  normal,
  lognormal,
  student_t,
  poisson,
  negative_binomial,
  uniform,
  log_density,
  binomial,
  gamma,
  beta,
  laplace
};

/// Whether the values are whole numbers.
constexpr bool is_count(Family family) {
  return family == Family::poisson || family == Family::negative_binomial || family == Family::binomial;
}

struct Distribution {
  Family family;
  Exprs arguments;
};

bool names_a_distribution(const Formula& formula);

/// `may_be_sharp` admits a spread of zero, which an initial value or a draw may have and an observation may not.
/// Rules on arguments that change go to the scope's requirements.
Distribution lower_distribution(const Formula& formula, const Indices& indices, Scope& scope, bool may_be_sharp);
/// The mean of a multivariate normal.
Expr lower_mean(const Formula& formula, const Indices& indices, Scope& scope);

/// Why no member of the family can produce `value`, or nothing.
std::string impossible_value(Family family, double value);

/// A draw from the distribution, as a rising function of a standard normal `noise`.
Expr draw_from(const Distribution& distribution, const Formula& formula, Expr noise);

/// A random value. `index` tells apart the draws that share a stream.
double sample(Family family, std::span<const double> arguments, const RandomStream& stream, std::size_t index);

/// The logarithm of the probability of a value at or below `limit`; or if `above`, at or above it.
Expr log_probability_past(const Distribution& distribution, Expr limit, bool above);

}  // namespace ipf::impl
