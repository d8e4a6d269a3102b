#include "model/evaluation/cost.hpp"

namespace ipf::impl {
namespace {

/// The most varying elements on which one reading may depend.
double widest_reading(const Arrays& arrays, const Exprs& formulas) {
  std::size_t widest = 1;
  arrays.walk(formulas, [&](const Graph::Node& node) {
    if (node.kind != Graph::Kind::element || arrays[node.operands[1]].constancy != Constancy::varying) return;
    const Array& array = arrays[node.operands[1]];
    if (array.kind == Array::Kind::mixed || arrays.graph[node.operands[0]].constancy != Constancy::known)
      widest = std::max(widest, arrays.length(node.operands[1]));
    widest = std::max(widest, arrays.count(std::span(array.indices).last(array.summed)));
  });
  return static_cast<double>(widest);
}

}  // namespace

double StepCosts::of(const Step& taken) const {
  const auto rows = static_cast<double>(taken.observed != nullptr ? taken.observed->rows.size() : 0);
  return (taken.initial ? initial.additions + initial_noises : step.additions + step_noises) + rows * row.additions;
}

StepCosts step_costs(const Model& model, Cost initial, Cost step, Cost row) {
  constexpr double normal = 35, kept_state = 100;     // measured, in additions
  constexpr double plugin_state = 40, program = 1e9;  // guesses; to start a process dwarfs all else
  const auto states = static_cast<double>(model.state_count());
  const double outside = model.spec().plugin ? plugin_state * states : 0;
  return {initial,
          {step.instructions + outside, step.additions + outside},
          row,
          normal * static_cast<double>(model.noise_count(true)),
          normal * static_cast<double>(model.noise_count(false)),
          kept_state * (1 + states) + (model.spec().program ? program : 0)};
}

bool are_loops_better(const Model& model) {
  constexpr double cached_instructions = 30'000, shortest_loop = 20;
  const double size = model.unrolled_size();
  return model.dynamics(false).stiff.empty() && size > cached_instructions &&
         size > shortest_loop * static_cast<double>(model.symbols().graph.size());
}

// An observation, or a noise, that spans many states makes a dense matrix of them, and its elimination is cubic.
double solver_size(const Model& model) {
  const Arrays& arrays = model.symbols().arrays;
  Exprs densities;
  for (const Observed& each : model.observed()) densities.push_back(each.neg_log_density);
  double dense = widest_reading(arrays, densities);
  Exprs steps;
  for (const StateSpec& state : model.spec().states) {
    steps.push_back(arrays[model.dynamics(false).next[steps.size()]].element);
    if (state.noise_correlation > 0 || state.initial_correlation > 0 ||
        (state.initial && is_multivariate(state.initial)))
      dense = std::max(
          dense, static_cast<double>(std::max({state.size(), model.noise_count(false), model.noise_count(true)})));
  }
  return 4 * model.unrolled_size() + static_cast<double>(model.state_count()) * widest_reading(arrays, steps) +
         dense * dense * dense / 3;
}

}  // namespace ipf::impl
