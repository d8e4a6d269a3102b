#include "model/evaluation/unrolled.hpp"

#include "model/arrays/unrolling.hpp"

namespace ipf::impl {

Unrolled::Unrolled(const Model& model, bool external_slopes, bool by_lane)
    : whole(&model),
      states(graph->variables(model.state_count())),
      parameters(graph->variables(by_lane ? model.parameters().size() : 0)) {
  const std::size_t m = states.size();
  if (model.spec().plugin) external = graph->variables(external_slopes ? m * (m + 1) : m);
  for (std::size_t i = 0; external.size() > m && i < m; ++i) {
    external_gradients.push_back({external[i], {}});
    for (std::size_t j = 0; j < m; ++j) external_gradients[i].gradient.push_back({j, external[m + i * m + j]});
  }
  std::map<std::size_t, Expr> by_slot;
  for (const Expr parameter : parameters) by_slot.emplace(Symbols::first_parameter_slot + by_slot.size(), parameter);

  const Arrays& arrays = model.symbols().arrays;
  for (const bool is_initial : {false, true}) {
    Transition& made = is_initial ? initial : step;
    made.noises = graph->variables(model.noise_count(is_initial));
    if (const std::vector<StiffEquation>& equations = model.dynamics(is_initial).stiff; !equations.empty()) {
      stiff =
          std::make_shared<StiffStep>(arrays, equations, *graph, Unroller::Inputs{states, made.noises, {}, by_slot});
      external = stiff->inputs;
    }
    Unroller unroller(arrays, *graph, {states, made.noises, stiff ? stiff->next : external, by_slot});
    for (const ArrayId array : model.dynamics(is_initial).next) {
      for (std::size_t k = 0; k < arrays.length(array); ++k) made.next.push_back(unroller.element(array, k));
    }
  }

  Unroller unroller(arrays, *graph, {states, {}, {}, by_slot});
  LongSum sum(*graph);
  moments.resize(2 * model.channel_count());
  for (const Observed& observed : model.observed()) {
    for (std::size_t k = 0; k < observed.size(); ++k) {
      const auto unroll = [&](Expr formula) { return unroller.element(formula, observed.indices, k); };
      channels.push_back(observed.element.mapped(unroll));
      channels.back().position = observed.values.positions[k];
      sum.add(unroll(observed.neg_log_density));
      moments[observed.first + k] = unroll(observed.moments.first);
      moments[model.channel_count() + observed.first + k] = unroll(observed.moments.second);
    }
  }
  neg_log_density = sum.total();
}

bool Unrolled::has_affine_step() const {
  Exprs inputs = step.noises;
  inputs.insert(inputs.end(), states.begin(), states.end());
  return external.empty() && dependence(step.next, inputs) != Dependence::nonlinear;
}

Unrolled Unrolled::with(Exprs own_states, Transition own_initial, Transition own_step,
                        std::vector<Channel> own_channels) const {
  Unrolled part = *this;
  part.states = std::move(own_states);
  part.initial = std::move(own_initial);
  part.step = std::move(own_step);
  LongSum sum(*graph);
  for (const Channel& channel : own_channels) sum.add(channel.neg_log_density());
  part.neg_log_density = sum.total();
  part.channels = std::move(own_channels);
  part.moments = Exprs();
  return part;
}

}  // namespace ipf::impl
