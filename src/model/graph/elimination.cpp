#include "model/graph/elimination.hpp"

#include <boost/pending/disjoint_sets.hpp>
#include <limits>
#include <map>
#include <set>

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

std::pair<Exprs, Expr> solution_of(const std::vector<SparseVector>& matrix, Exprs right) {
  std::vector<std::map<std::size_t, Expr>> rows(matrix.size());
  std::vector<std::set<std::size_t>> users(matrix.size());  // of each unknown, among the rows that are left
  for (std::size_t i = 0; i < rows.size(); ++i) {
    for (const auto& [column, value] : matrix[i]) {
      rows[i][column] = value;
      users[column].insert(i);
    }
  }
  const auto rank_of = [&](std::size_t k) { return std::pair(rows[k].size() * users[k].size(), k); };
  std::set<std::pair<std::size_t, std::size_t>> waiting;
  for (std::size_t k = 0; k < rows.size(); ++k) waiting.insert(rank_of(k));
  std::vector<std::pair<std::size_t, Expr>> inverse_pivots;
  Expr least = right[0].graph->constant(std::numeric_limits<double>::max());
  while (!waiting.empty()) {
    const std::size_t k = waiting.extract(waiting.begin()).value().second;
    std::set<std::size_t> touched = users[k];
    for (const auto& [column, value] : rows[k]) touched.insert(column);
    touched.erase(k);
    for (const std::size_t each : touched) waiting.erase(rank_of(each));
    for (const auto& [column, value] : rows[k]) users[column].erase(k);
    const Expr pivot = rows[k].extract(k).mapped();
    const Expr inverse = 1 / pivot;
    least = call(Op::min, least, pivot);
    for (const std::size_t i : users[k]) {
      const Expr factor = rows[i].extract(k).mapped() * inverse;
      right[i] = right[i] - factor * right[k];
      for (const auto& [column, value] : rows[k]) {
        Expr& entry = rows[i].try_emplace(column, factor.graph->constant(0)).first->second;
        entry = entry - factor * value;
        users[column].insert(i);
      }
    }
    for (const std::size_t each : touched) waiting.insert(rank_of(each));
    inverse_pivots.emplace_back(k, inverse);
  }
  for (std::size_t turn = inverse_pivots.size(); turn-- > 0;) {
    const auto& [k, inverse] = inverse_pivots[turn];
    for (const auto& [column, value] : rows[k]) right[k] = right[k] - value * right[column];
    right[k] = right[k] * inverse;
  }
  return {right, least};
}

std::vector<std::vector<std::size_t>> connected_groups(std::size_t count,
                                                       const std::vector<std::pair<std::size_t, std::size_t>>& links) {
  boost::disjoint_sets_with_storage<> sets(count);
  for (const auto& [a, b] : links) sets.union_set(a, b);
  std::map<std::size_t, std::size_t> numbers;
  std::vector<std::vector<std::size_t>> groups;
  for (std::size_t k = 0; k < count; ++k) {
    const std::size_t number = numbers.try_emplace(sets.find_set(k), numbers.size()).first->second;
    groups.resize(numbers.size());
    groups[number].push_back(k);
  }
  return groups;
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
