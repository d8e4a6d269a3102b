#pragma once

#include "model/arrays/loops.hpp"
#include "model/language/scope.hpp"

namespace ipf::impl {

/// The matrix of a multivariate normal. Its factors are worked out as numbers, into uniforms that formulas read.
class Covariance {
 public:
  /// The matrix is `formula`'s second argument. For an observation, `value_slot` is where its values are entered.
  Covariance(const Formula& formula, const Axis& axis, Scope& scope, Symbols& symbols,
             std::optional<std::size_t> value_slot);

  [[nodiscard]] Expr variance(Expr index) const;
  /// Without observed values: an element's departure from its mean, made of these independent normals.
  /// With them: the departure that the earlier ones, in this array, lead one to expect.
  [[nodiscard]] Expr weighted_sum(ArrayId array, Expr index) const;
  /// An element's sd, given the earlier values that are present.
  [[nodiscard]] Expr conditional_sd(Expr index) const;

  struct Factored {
    std::vector<double> matrix, factors;
    std::vector<std::size_t> present;
    std::string objection;  ///< why the factors are NaN, if they are
  };
  /// The latest factorings, since the rows of one time come round for each batch. The last is in the uniforms.
  using Recent = std::deque<Factored>;
  /// Brings the factors up to date with the other uniforms.
  void update(Loops& loops, std::span<double> uniforms, Recent& recent) const;
  /// Refuses a matrix of parameters that is not a covariance.
  void check(Loops& loops, std::span<const double> uniforms) const;

  [[nodiscard]] bool is_observed() const { return value_slot_.has_value(); }
  [[nodiscard]] Expr entry() const { return entry_; }

 private:
  /// Factors the matrix of the `present` elements. Returns why that cannot be done, or nothing.
  std::string factor(std::span<const double> matrix, const std::vector<std::size_t>& present,
                     std::span<double> factors) const;
  std::string take_root(std::span<const double> matrix, std::span<double> factors) const;
  std::string regress(std::span<const double> matrix, const std::vector<std::size_t>& present,
                      std::span<double> factors) const;

  const Formula* formula_;
  Arrays* arrays_;
  std::size_t size_;
  Exprs indices_;
  Expr entry_;
  std::optional<std::size_t> value_slot_;
  std::size_t first_slot_;
  ArrayId factors_;  ///< a square matrix, then for an observation the conditional sds
};

/// Standard normals on some axes, made from noises that are added to `noise_count`. Two at a distance d have the
/// correlation exp(-d^2 / (2 length^2)), and with a length of 0 they are independent.
ArrayId normal_field(Arrays& arrays, const Axes& axes, double length, std::size_t& noise_count);

}  // namespace ipf::impl
