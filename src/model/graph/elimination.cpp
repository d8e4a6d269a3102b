#include "model/graph/elimination.hpp"

namespace ipf::impl {

void SymmetricMatrix::add_to_row(std::size_t row, Expr factor, const SparseVector& vector) {
  for (const auto& [column, value] : vector) {
    if (column >= row) add(row, column, factor * value);
  }
}

void SymmetricMatrix::add_outer(Expr weight, const SparseVector& vector) {
  for (const auto& [row, value] : vector) add_to_row(row, weight * value, vector);
}

std::vector<SymmetricMatrix::Pivot> SymmetricMatrix::eliminate(Graph& graph, std::size_t count, bool clip) {
  const Expr zero = graph.constant(0);
  std::vector<Pivot> pivots;
  for (std::size_t k = 0; k < count; ++k) {
    const SparseVector entries = collected(std::move(rows_[k]));
    Pivot pivot{!entries.empty() && entries[0].index == k ? entries[0].value : zero};
    if (clip) pivot.value = call(Op::max, pivot.value, zero);
    pivot.inverse = clip ? select(pivot.value, 1 / pivot.value, zero) : 1 / pivot.value;
    for (const auto& [column, value] : entries) {
      if (column == k) continue;
      pivot.multipliers.push_back({column, value * pivot.inverse});
      add_to_row(column, -pivot.multipliers.back().value, entries);
    }
    pivots.push_back(std::move(pivot));
  }
  return pivots;
}

void SumOfSquares::add(Expr weight, SparseVector vector) {
  Graph& graph = *weight.graph;
  while (!vector.empty() && vector[0].index < rows.size()) {
    Square& row = rows[vector[0].index];
    const Expr lead = vector[0].value;
    vector.erase(vector.begin());
    const Expr total = row.weight + weight * lead * lead;
    const Expr inverse = select(total, 1 / total, graph.constant(0));
    const Expr kept = select(total, row.weight * inverse, graph.constant(1));
    SparseVector rest;
    add_scaled(rest, kept, row.rest);
    add_scaled(rest, weight * lead * inverse, vector);
    add_scaled(vector, -lead, row.rest);
    vector = collected(std::move(vector));
    row = {total, collected(std::move(rest))};
    weight = weight * kept;
  }
}

}  // namespace ipf::impl
