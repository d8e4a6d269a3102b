#include "model/unrolled.hpp"

#include "model/arrays/unrolling.hpp"

namespace ipf::impl {

Unrolled::Unrolled(Equations& equations, Graph& graph, bool with_jacobian)
    : states(graph.variables(equations.symbols.state_count)) {
  const Arrays& arrays = equations.symbols.arrays;
  if (equations.spec.plugin) add_external(graph, with_jacobian);
  for (const auto& [dynamics, transition] : {std::pair(&equations.step, &step), {&equations.initial, &initial}}) {
    transition->noises = graph.variables(dynamics->noise_count);
    Unroller unroller(arrays, graph, {states, transition->noises, external});
    for (const ArrayId array : dynamics->next) {
      for (std::size_t k = 0; k < arrays.length(array); ++k) transition->next.push_back(unroller.element(array, k));
    }
  }

  Unroller unroller(arrays, graph, {states});
  Exprs misfits;
  Exprs moments(2 * equations.positions.size());
  for (const Observed& observed : equations.observed) {
    for (std::size_t k = 0; k < observed.size(); ++k) {
      const auto unroll = [&](Expr& formula) { formula = unroller.element(formula, observed.indices, k); };
      Channel& channel = channels.emplace_back(observed.element);
      channel.position = observed.values.positions[k];
      unroll(channel.value);
      std::ranges::for_each(channel.distribution.arguments, unroll);
      for (std::optional<Expr>* part : {&channel.period, &channel.below, &channel.above}) {
        if (*part) unroll(**part);
      }
      unroll(misfits.emplace_back(observed.misfit));
      Expr& mean = moments[observed.first + k] = observed.moments.first;
      Expr& variance = moments[equations.positions.size() + observed.first + k] = observed.moments.second;
      unroll(mean);
      unroll(variance);
      if (channel.marginal) channel.marginal = {mean, variance};
    }
  }
  compile(graph, misfits, moments);
}

Unrolled::Unrolled(const Unrolled& whole, Graph& graph, Exprs own_states, Transition own_initial, Transition own_step,
                   std::vector<Channel> own_channels)
    : states(std::move(own_states)),
      external(whole.external),
      external_gradients(whole.external_gradients),
      initial(std::move(own_initial)),
      step(std::move(own_step)),
      channels(std::move(own_channels)) {
  Exprs misfits;
  for (const Channel& channel : channels) misfits.push_back(channel.misfit());
  compile(graph, misfits, {});
}

void Unrolled::add_external(Graph& graph, bool with_jacobian) {
  const std::size_t m = states.size();
  external = graph.variables(with_jacobian ? m * (m + 1) : m);
  for (std::size_t i = 0; with_jacobian && i < m; ++i) {
    external_gradients.push_back({external[i], {}});
    for (std::size_t j = 0; j < m; ++j) external_gradients[i].gradient.push_back({j, external[m + i * m + j]});
  }
}

void Unrolled::compile(Graph& graph, const Exprs& misfits, const Exprs& moments) {
  LongSum sum(graph);
  for (const Expr each : misfits) sum.add(each);
  misfit = sum.total();
  const Exprs total = graph.variables(1);
  const Exprs reduced{total[0] - misfit};
  draw_initial = Program(graph, {states, initial.noises, external}, {initial.next});
  advance = Program(graph, {states, step.noises, external}, {step.next});
  subtract_misfit = Program(graph, {states, total}, {reduced});
  predict = Program(graph, {states}, {moments});
}

}  // namespace ipf::impl
