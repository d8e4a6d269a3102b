#pragma once

#include <functional>

#include "model/distributions/distribution.hpp"
#include "model/graph/derivative.hpp"

namespace ipf::impl {

/// One term, weight * direction direction', of a positive semidefinite stand-in for a Hessian.
struct CurvatureTerm {
  SparseVector direction;
  Expr weight;
  /// If known, the gradient's share is weight * offset * direction.
  std::optional<Expr> offset;
};

/// One observed number: a plain observation, or one element of an array of them.
struct Channel {
  const ObserveSpec* spec;
  Distribution distribution;
  std::optional<Expr> period;
  std::size_t position;              ///< of its value in a row, once it is unrolled
  Expr value;                        ///< the input that holds the observed value, or NaN
  std::optional<Expr> below, above;  ///< the limits at which it is censored; NaN is none
  /// Its mean and variance by itself, if the distribution is given the values before it.
  std::optional<std::pair<Expr, Expr>> marginal;

  /// Whether its error, or that of its logarithm, is plainly normal.
  [[nodiscard]] bool has_normal_error() const {
    return (distribution.family == Family::normal || distribution.family == Family::lognormal) && !period && !below &&
           !above;
  }

  /// With each of its expressions replaced.
  [[nodiscard]] Channel mapped(const std::function<Expr(Expr)>& image) const;

  /// -log p(value | states), fully normalised; zero where the value is missing.
  [[nodiscard]] Expr neg_log_density() const;

  /// The value's mean and variance given the states; those of its logarithm for a lognormal.
  [[nodiscard]] std::pair<Expr, Expr> moments() const;

 private:
  friend std::vector<CurvatureTerm> curvature(const std::vector<Channel>& channels, const Exprs& states);

  [[nodiscard]] Expr when_present(Expr expr) const;
  [[nodiscard]] Expr residual() const;
  [[nodiscard]] Expr uncensored_neg_log_density() const;
  /// An argument of the distribution, the information that a value holds about it, and how far the argument lies
  /// above where the value would put it.
  struct Information {
    Expr argument, weight;
    std::optional<Expr> offset;
  };
  [[nodiscard]] std::vector<Information> information() const;
};

/// The curvature of the summed `neg_log_density`: Fisher information, or for a user's density its Hessian clipped at
/// zero.
std::vector<CurvatureTerm> curvature(const std::vector<Channel>& channels, const Exprs& states);

}  // namespace ipf::impl
