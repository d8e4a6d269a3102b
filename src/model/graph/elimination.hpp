#pragma once

#include "model/graph/derivative.hpp"

namespace ipf::impl {

/// A symmetric matrix of expressions: row i holds terms of the entries in columns i and up, not yet collected.
class SymmetricMatrix {
 public:
  explicit SymmetricMatrix(std::size_t size) : rows_(size) {}

  /// Row `row` += factor * vector, above the diagonal.
  void add_to_row(std::size_t row, Expr factor, const SparseVector& vector);
  void add(std::size_t row, std::size_t column, Expr value) { rows_[row].push_back({column, value}); }

  /// += weight * vector vector'
  void add_outer(Expr weight, const SparseVector& vector);

  const SparseVector& row(std::size_t index) { return rows_[index] = collected(std::move(rows_[index])); }

  /// One row of L' in the factorisation L D L', without its unit diagonal.
  struct Pivot {
    Expr value;
    Expr inverse;
    SparseVector multipliers;
  };

  /// Eliminates the first `count` variables and leaves their Schur complement in the other rows.
  /// With `clip`, a pivot that is not positive counts as zero.
  std::vector<Pivot> eliminate(Graph& graph, std::size_t count, bool clip = false);

 private:
  std::vector<SparseVector> rows_;
};

/// Solves a square system by Gaussian elimination on its diagonal, in an order that keeps it sparse (Markowitz 1957).
/// Also gives the least pivot.
std::pair<Exprs, Expr> solution_of(const std::vector<SparseVector>& matrix, Exprs right);

/// Numbers the groups that some links make of `count` things, in the order of their first members. Returns each
/// group's members.
std::vector<std::vector<std::size_t>> connected_groups(std::size_t count,
                                                       const std::vector<std::pair<std::size_t, std::size_t>>& links);

/// A sum of weighted squares, kept as L D L' and never multiplied out. Rotations without square roots (Gentleman 1973)
/// bring each new square in, so a small weight keeps its digits beside a huge one.
struct SumOfSquares {
  /// weight * (variable i + rest . the later variables)^2, for row i
  struct Square {
    Expr weight;
    SparseVector rest;
  };

  /// += weight * (vector . variables)^2. The variable after the last row stands for the number 1.
  void add(Expr weight, SparseVector vector);

  std::vector<Square> rows;
};

}  // namespace ipf::impl
