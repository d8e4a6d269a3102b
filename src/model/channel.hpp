#pragma once

#include "model/derivative.hpp"
#include "model/distribution.hpp"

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
  std::string name;
  const ObserveSpec* spec;
  Distribution distribution;
  std::optional<Expr> source;  ///< the `value` expression
  std::optional<Expr> period;
  std::vector<std::size_t> source_columns;
  std::vector<std::size_t> distribution_columns;
  std::size_t position;              ///< of its value in a row
  Expr value;                        ///< the input that holds the observed value, or NaN
  std::optional<Expr> below, above;  ///< the limits at which it is censored; NaN is none
  std::vector<std::size_t> limit_columns;

  /// Whether its error, or that of its logarithm, is plainly normal.
  [[nodiscard]] bool has_normal_error() const {
    return (distribution.family == Family::normal || distribution.family == Family::lognormal) && !period && !below &&
           !above;
  }

  /// -log p(value | states), fully normalised; zero where the value is missing.
  [[nodiscard]] Expr misfit() const;

  /// The value's mean and variance given the states; those of its logarithm for a lognormal.
  [[nodiscard]] std::pair<Expr, Expr> moments() const;

 private:
  friend std::vector<CurvatureTerm> curvature(const std::vector<Channel>& channels, const Exprs& states);

  [[nodiscard]] Expr when_present(Expr expr) const;
  [[nodiscard]] Expr residual() const;
  [[nodiscard]] Expr uncensored_misfit() const;
  /// An argument of the distribution, the information that a value holds about it, and how far the argument lies
  /// above where the value would put it.
  struct Information {
    Expr argument, weight;
    std::optional<Expr> offset;
  };
  [[nodiscard]] std::vector<Information> information() const;
};

std::vector<Channel> lower_channels(Symbols& symbols, const Exprs& states);

/// The curvature of the summed misfit: Fisher information, or for a user's density its Hessian clipped at zero.
std::vector<CurvatureTerm> curvature(const std::vector<Channel>& channels, const Exprs& states);

}  // namespace ipf::impl
