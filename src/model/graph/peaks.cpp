#include "model/graph/peaks.hpp"

#include <algorithm>
#include <numbers>
#include <unordered_map>

#include "model/graph/derivative.hpp"

namespace ipf::impl {
namespace {

/// The density as a function of the difference, and its first two derivatives, all at the place `at`.
std::array<Expr, 3> expansion_along(Expr density, Expr difference, Expr at) {
  Graph& graph = *density.graph;
  const Exprs free = graph.variables(1);
  std::array<Expr, 3> terms{substituted(density, difference, free[0])};
  for (std::size_t k = 1; k < terms.size(); ++k)
    terms[k] = entry_at(graph, RoughSlopes({&terms[k - 1], 1}, free)[0], 0);
  for (Expr& term : terms) term = substituted(term, free[0], at);
  return terms;
}

/// Zero for NaN too.
Expr positive_part(Expr x) { return select(less(x.graph->constant(0), x), x, x.graph->constant(0)); }

}  // namespace

Exprs differences_in(Expr density, Expr value) {
  enum class Role : std::uint8_t { no_value, datum, difference, other };
  Graph& graph = *density.graph;
  std::unordered_map<std::uint32_t, Role> roles{{value.id, Role::datum}};
  Exprs found;
  for (const std::uint32_t id : graph.reachable({&density, 1})) {
    const Graph::Node& node = graph[id];
    const auto count = [&](Role role) {
      return std::ranges::count_if(node.arguments(), [&](std::uint32_t operand) { return roles[operand] == role; });
    };
    if (count(Role::no_value) == std::ssize(node.arguments())) continue;
    const bool is_sum = node.op == Op::add || node.op == Op::subtract;
    if (!node.varies()) {
      roles[id] = Role::datum;
    } else if (is_sum && count(Role::other) == 0 && count(Role::difference) < 2) {
      roles[id] = Role::difference;
    } else {
      roles[id] = Role::other;
      for (const std::uint32_t operand : node.arguments()) {
        const Expr difference{&graph, operand};
        if (!is_sum && roles[operand] == Role::difference && std::ranges::count(found, difference) == 0)
          found.push_back(difference);
      }
    }
  }
  return found;
}

Expr precision_at_peak(Expr density, Expr difference) {
  const Expr zero = density.graph->constant(0);
  const auto [height, slope, bend] = expansion_along(density, difference, zero);
  return select(less(bend, zero), -bend, 2 * std::numbers::pi * exp(2 * height));
}

Expr missing_curvature(Expr density, Expr difference) {
  const auto [height, slope, bend] = expansion_along(density, difference, difference);
  const Expr at_peak = precision_at_peak(density, difference);
  const Expr secant = -slope / difference;
  return positive_part(select(less(secant, at_peak), secant, at_peak) - positive_part(-bend));
}

}  // namespace ipf::impl
