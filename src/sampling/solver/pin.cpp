#include "sampling/solver/pin.hpp"

#include <numbers>

#include "model/graph/elimination.hpp"

namespace ipf::impl {

bool Pin::is_possible(const Unrolled& model) {
  const Transition& step = model.transition(false);
  return model.whole->dynamics(false).every_state_has_own_noise && model.whole->dynamics(false).is_smooth() &&
         dependence(step.next, step.noises) == Dependence::affine;
}

Pin::Pin(const Unrolled& model) : target(model.graph->variables(model.state_count())) {
  Graph& graph = *model.graph;
  const Transition& step = model.transition(false);
  const std::size_t m = target.size();
  Exprs mean = step.next;
  for (Expr& next : mean) {
    const std::vector<std::uint32_t> used = graph.reachable({&next, 1});
    for (const Expr noise : step.noises) {
      if (std::ranges::binary_search(used, noise.id)) next = substituted(next, noise, graph.constant(0));
    }
  }
  std::vector<SparseVector> effect(step.noises.size());  // the columns of B
  for (std::size_t i = 0; const SparseVector& row : RoughSlopes(step.next, step.noises)) {
    for (const auto& [source, value] : row) effect[source].push_back({i, value});
    ++i;
  }

  // The gap to the target rides along as a last column, so that elimination also solves for it.
  SymmetricMatrix covariance(m + 1);
  for (const SparseVector& column : effect) covariance.add_outer(graph.constant(1), column);
  for (std::size_t i = 0; i < m; ++i) covariance.add(i, m, target[i] - mean[i]);
  const auto pivots = covariance.eliminate(graph, m);

  LongSum neg_log_densities(graph);
  Exprs whitened(m);
  Exprs solved(m, graph.constant(0));
  for (std::size_t i = m; i-- > 0;) {
    whitened[i] = pivots[i].multipliers.back().value * sqrt(pivots[i].value);
    neg_log_densities.add(0.5 * (whitened[i] * whitened[i] + log(2 * std::numbers::pi * pivots[i].value)));
    for (const auto& [column, value] : pivots[i].multipliers)
      solved[i] = column == m ? solved[i] + value : solved[i] - value * solved[column];
  }
  neg_log_density = neg_log_densities.total();
  for (const SparseVector& column : effect) noises.push_back(add_dot(graph.constant(0), column, solved));
  for (const SparseVector& direction : RoughSlopes(whitened, model.states, model.external_gradients))
    curvature.push_back({direction, graph.constant(1)});
}

}  // namespace ipf::impl
