#pragma once

#include <cstdint>
#include <span>
#include <vector>

#include "model/graph/graph.hpp"

namespace ipf::impl {

struct SparseEntry {
  std::size_t index;
  Expr value;
};

/// A vector of expressions without its zeros, in order of index.
using SparseVector = std::vector<SparseEntry>;

/// Sorts terms by index, adds those with equal index in the order given, and drops zeros.
SparseVector collected(SparseVector terms);

/// terms += factor * vector, to be `collected` later.
void add_scaled(SparseVector& terms, Expr factor, const SparseVector& vector);

/// Zero if the vector has none at that index.
Expr entry_at(Graph& graph, const SparseVector& vector, std::size_t index);

/// start + vector . dense
Expr add_dot(Expr start, const SparseVector& vector, std::span<const Expr> dense);

/// A long sum, added pairwise as its terms come. The gradients along a plain chain would take quadratic space.
class LongSum {
 public:
  explicit LongSum(Graph& graph) : partial_sums_{graph.constant(0)} {}

  void add(Expr term);
  [[nodiscard]] Expr total() const;

 private:
  Exprs partial_sums_;
  std::size_t count_ = 0;
};

/// A variable that stands for an outside function of the others, and that function's gradient.
struct KnownGradient {
  Expr variable;
  SparseVector gradient;
};

/// Slopes that are good for steering, and are NOT true derivatives: a score must not use them. They look through a
/// state's bounds, treat a draw as mean + sd z, take that of sqrt at zero to be zero, and difference lgamma and the
/// tails. They are exact for other arithmetic and elementary functions, and so for whatever is affine.
class RoughSlopes {
 public:
  /// The slopes of each output by the variables, by sparse forward differentiation.
  RoughSlopes(std::span<const Expr> outputs, std::span<const Expr> variables,
              std::span<const KnownGradient> known = {});

  const SparseVector& operator[](std::size_t output) const { return rows_[output]; }
  [[nodiscard]] std::size_t size() const { return rows_.size(); }
  [[nodiscard]] auto begin() const { return rows_.begin(); }
  [[nodiscard]] auto end() const { return rows_.end(); }

 private:
  std::vector<SparseVector> rows_;
};

/// `expr` with the node `old` replaced.
Expr substituted(Expr expr, Expr old, Expr replacement);

/// How outputs depend on some variables, judged by their form.
enum class Dependence : std::uint8_t { none, affine, nonlinear };
Dependence dependence(std::span<const Expr> outputs, std::span<const Expr> variables);

}  // namespace ipf::impl
