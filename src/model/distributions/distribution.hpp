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
  laplace,
  categorical,
  rounded_normal,
  beta_binomial,
  inverse_gamma
};

/// Whether the first argument is a number of trials.
constexpr bool has_trials(Family family) { return family == Family::binomial || family == Family::beta_binomial; }

/// Whether the values are whole numbers.
constexpr bool is_count(Family family) {
  return family == Family::poisson || family == Family::negative_binomial || has_trials(family) ||
         family == Family::categorical || family == Family::rounded_normal;
}

/// Not so the lognormal, which is handled as a normal logarithm.
constexpr bool is_never_negative(Family family) {
  return is_count(family) || family == Family::gamma || family == Family::inverse_gamma || family == Family::beta;
}

struct Distribution {
  Family family;
  Exprs arguments;
};

bool names_a_distribution(const Formula& formula);

/// A draw or an initial value may have a spread of zero, and so may a normal observation that `may_be_exact`.
enum class Usage : std::uint8_t { draw, observation, may_be_exact };

/// Rules on arguments that change go to the scope's requirements.
Distribution lower_distribution(const Formula& formula, const Indices& indices, Scope& scope, Usage usage);
/// The mean of a multivariate normal.
Expr lower_mean(const Formula& formula, const Indices& indices, Scope& scope);

/// Why no member of the family can produce `value`, or nothing.
std::string impossible_value(Family family, double value);

/// A draw from the distribution, as a rising function of a standard normal noise. A few families ask for several.
Expr draw_from(const Distribution& distribution, const Formula& formula, const std::function<Expr()>& new_noise);

/// A categorical distribution's probabilities, divided by their sum. They are NaN if one is negative.
Exprs class_shares(const Exprs& probabilities);

/// A random value. `index` tells apart the draws that share a stream.
double sample(Family family, std::span<const double> arguments, const RandomStream& stream, std::size_t index);

/// The logarithm of the probability of a value at or below `limit`; or if `above`, at or above it.
Expr log_probability_past(const Distribution& distribution, Expr limit, bool above);

}  // namespace ipf::impl
