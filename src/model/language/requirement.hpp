#pragma once

#include "model/graph/graph.hpp"
#include "model/language/syntax.hpp"

namespace ipf::impl {

/// What must hold of an expression, at each of its elements.
struct Requirement {
  enum class Rule : std::uint8_t {
    finite,
    not_negative,
    positive,
    inexact,  ///< not zero, unless the method takes values without error
    whole,
    probability,
    integer,
    index,    ///< a whole number from `low` to `high`
    on_grid,  ///< from `low` to `high`, but for rounding
  };
  Expr value;
  Rule rule;
  std::string what;
  const Formula* formula;
  double low = 0, high = 0;

  /// Why `number` breaks the rule, or nothing.
  [[nodiscard]] std::string objection(double number) const;
  /// How far past the grid's edge a position may be, as if written with six digits.
  [[nodiscard]] double slack() const { return 1e-6 * (high - low); }
};

}  // namespace ipf::impl
