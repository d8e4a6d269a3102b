#pragma once

#include "core/memory.hpp"
#include "model/dynamics.hpp"
#include "model/observation.hpp"
#include "model/observed.hpp"

namespace ipf::impl {

/// A model as arrays, with the present values of its uniforms. Building one checks the whole spec, at a cost that
/// hardly grows with the arrays' sizes.
struct Equations {
  explicit Equations(ModelSpec given);

  void enter_time(double time, double length);
  void enter_step(const Step& entered);
  void enter_row(double time, const Row& row);

  /// A formula's elements for one particle, or for none if it does not vary.
  std::vector<double> evaluate(Expr formula, std::span<const Expr> indices, Strided states = {});
  /// `count` of them from `first`, for a formula that does not vary.
  std::vector<double> evaluate(Expr formula, std::span<const Expr> indices, std::size_t first, std::size_t count);
  /// Why an element breaks the rule, for the inputs that the loops were last given; or nothing.
  std::string objection_to(const Requirement& requirement);
  void check_parameters();

  /// For each state, an array of its given values kept within its bounds; none if no state has any.
  const std::vector<ArrayId>& bounded_states();

  /// About how many operations there would be if all the arrays were unrolled.
  [[nodiscard]] double unrolled_operations() const { return unrolled_operations_; }
  /// The same with the implicit filter's derivatives and eliminations.
  [[nodiscard]] double solver_operations() const;

  ModelSpec spec;
  Symbols symbols;
  Loops loops;
  std::vector<Covariance> covariances;
  Exprs plugin_parameters;
  Dynamics step, initial;
  RowLayout layout;
  std::vector<Observed> observed;
  Positions positions;  ///< of each channel's value in a row
  LazyZeros uniforms;
  std::map<const Formula*, Expr> positions_of_states;

 private:
  [[nodiscard]] double widest_reading(const Exprs& formulas) const;

  std::optional<std::vector<ArrayId>> bounded_states_;
  double unrolled_operations_ = 0;
  std::vector<std::size_t> forcing_slots_;
  std::optional<std::pair<double, double>> entered_;  ///< time and length
};

}  // namespace ipf::impl
