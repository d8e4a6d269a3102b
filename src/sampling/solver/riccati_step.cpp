#include "sampling/solver/riccati.hpp"

namespace ipf::impl {
namespace {

Exprs joined(Exprs first, const Exprs& second) {
  first.insert(first.end(), second.begin(), second.end());
  return first;
}

Exprs difference(const Exprs& a, const Exprs& b) {
  Exprs result;
  for (std::size_t i = 0; i < a.size(); ++i) result.push_back(a[i] - b[i]);
  return result;
}

/// The cost to go as a quadratic in the step's inputs, with its linear part as the last column: G' [P G, p].
SymmetricMatrix pulled_back(const CostToGo& to_go, const RoughSlopes& slopes, std::size_t last) {
  std::vector<SparseVector> full(slopes.size());
  for (std::size_t i = 0; i < full.size(); ++i) {
    for (const auto& [j, entry] : to_go.upper[i]) {
      full[i].push_back({j, entry});
      if (j != i) full[j].push_back({i, entry});
    }
  }
  SymmetricMatrix quadratic(last + 1);
  for (std::size_t i = 0; i < full.size(); ++i) {
    SparseVector terms;
    for (const auto& [j, entry] : full[i]) add_scaled(terms, entry, slopes[j]);
    terms.push_back({last, to_go.gradient[i]});
    const SparseVector product = collected(std::move(terms));
    for (const auto& [input, slope] : slopes[i]) quadratic.add_to_row(input, slope, product);
  }
  return quadratic;
}

RoughSlopes slopes_of(const Unrolled& model, const Transition& transition, bool feedback) {
  if (!feedback) return {transition.next, transition.noises};
  std::vector<KnownGradient> external = model.external_gradients;
  for (KnownGradient& known : external) {
    for (SparseEntry& entry : known.gradient) entry.index += transition.noises.size();
  }
  return {transition.next, joined(transition.noises, model.states), external};
}

}  // namespace

RiccatiStep::RiccatiStep(const Unrolled& model, const Transition& transition, const CostToGo& to_go, bool feedback)
    : model_(model), transition_(transition), feedback_(feedback), slopes_(slopes_of(model, transition, feedback)) {
  compile_backward(to_go);
  compile_sampling();
}

void RiccatiStep::compile_backward(const CostToGo& to_go) {
  Graph& graph = *model_.graph;
  const Exprs& noises = transition_.noises;
  const std::size_t last = noises.size() + (feedback_ ? slopes_.size() : 0);
  SymmetricMatrix quadratic = pulled_back(to_go, slopes_, last);
  for (std::size_t k = 0; k < noises.size(); ++k) {
    quadratic.add(k, k, graph.constant(1));
    quadratic.add(k, last, noises[k]);
  }

  const Exprs tallies = graph.variables(3);
  Exprs new_tallies = tallies;
  Exprs gain_values;
  const auto stored = [&](Expr value) {
    gain_values.push_back(value);
    return gains_.emplace_back(graph.variables(1)[0]);
  };
  for (SymmetricMatrix::Pivot& pivot : quadratic.eliminate(graph, noises.size())) {
    conditionals_.scales.push_back(stored(sqrt(pivot.inverse)));
    for (SparseEntry& entry : pivot.multipliers) entry.value = stored(entry.value);
    conditionals_.multipliers.push_back(std::move(pivot.multipliers));
    new_tallies[1] = new_tallies[1] + less(graph.constant(0), pivot.value);
    new_tallies[2] = select(less(new_tallies[2], pivot.value), pivot.value, new_tallies[2]);  // passes over NaN
  }
  for (const SparseEntry& corner : quadratic.row(last)) new_tallies[0] = tallies[0] - 0.5 * corner.value;

  Exprs earlier;
  Exprs earlier_gradient;
  for (std::size_t i = 0; feedback_ && i < slopes_.size(); ++i) {
    const SparseVector& row = quadratic.row(noises.size() + i);
    for (const SparseEntry& wanted : to_go.upper[i])
      earlier.push_back(entry_at(graph, row, noises.size() + wanted.index));
    earlier_gradient.push_back(entry_at(graph, row, last));
  }
  backward = Tape(graph, {model_.states, noises, model_.external, to_go.rows, tallies},
                  {gain_values, joined(earlier, earlier_gradient), new_tallies}, Tape::Products::fused);
}

Tape& RiccatiStep::backward_squares(const CostToGo& squares) {
  if (backward_squares_) return *backward_squares_;
  Graph& graph = *model_.graph;
  const Exprs& noises = transition_.noises;
  const std::size_t last = noises.size() + (feedback_ ? slopes_.size() : 0);
  SumOfSquares sum;
  for (const Expr noise : noises) sum.rows.push_back({graph.constant(1), {{last, noise}}});
  sum.rows.resize(last, {graph.constant(0), {}});
  const SumOfSquares later = squares.as_squares();
  for (std::size_t i = 0; const auto& [weight, rest] : later.rows) {
    SparseVector terms = slopes_[i++];
    for (const auto& [j, entry] : std::span(rest).first(rest.size() - 1)) add_scaled(terms, entry, slopes_[j]);
    terms.push_back({last, rest.back().value});
    sum.add(weight, collected(std::move(terms)));
  }

  const Exprs tallies = graph.variables(3);
  Exprs new_tallies = tallies;
  Exprs gain_values;
  for (std::size_t k = 0; k < noises.size(); ++k) {
    const auto& [weight, rest] = sum.rows[k];
    gain_values.push_back(sqrt(1 / weight));
    for (const SparseEntry& wanted : conditionals_.multipliers[k])
      gain_values.push_back(entry_at(graph, rest, wanted.index));
    const Expr offset = entry_at(graph, rest, last);
    new_tallies[0] = new_tallies[0] + 0.5 * weight * offset * offset;
    new_tallies[1] = new_tallies[1] + less(graph.constant(0), weight);
  }
  const Exprs earlier = feedback_ ? squares.from_squares(sum, noises.size()) : Exprs{};
  return backward_squares_.emplace(Tape(graph, {model_.states, noises, model_.external, squares.rows, tallies},
                                        {gain_values, earlier, new_tallies}));
}

Exprs RiccatiStep::Conditionals::noise_change(const Exprs& state_change, const Exprs& reference,
                                              Expr step_length) const {
  Exprs known = joined(reference, state_change);
  known.push_back(step_length);
  for (std::size_t k = reference.size(); k-- > 0;) {
    known[k] = scales[k] * reference[k];
    for (const auto& [column, multiplier] : multipliers[k]) known[k] = known[k] - multiplier * known[column];
  }
  known.resize(reference.size());
  return known;
}

Exprs RiccatiStep::Conditionals::reference_for(const Exprs& noise_change, const Exprs& state_change) const {
  Exprs known = joined(noise_change, state_change);
  Exprs reference;
  for (std::size_t k = 0; k < noise_change.size(); ++k) {
    if (k == 0) known.push_back(scales[0].graph->constant(1));
    const Expr miss = add_dot(known[k], multipliers[k], known);
    reference.push_back(scales[k].varies() ? miss / scales[k] : miss * (1 / scales[k]));
  }
  return reference;
}

void RiccatiStep::compile_sampling() {
  Graph& graph = *model_.graph;
  const Exprs& states = model_.states;
  const Exprs& noises = transition_.noises;
  nominal_states_ = graph.variables(feedback_ ? states.size() : 0);
  nominal_noises_ = graph.variables(noises.size());
  const Exprs reference = graph.variables(noises.size());
  const Exprs step_length = graph.variables(1);
  const Exprs state_change = feedback_ ? difference(states, nominal_states_) : Exprs{};

  Exprs steered = conditionals_.noise_change(state_change, reference, step_length[0]);
  for (std::size_t k = 0; k < noises.size(); ++k) steered[k] = nominal_noises_[k] + steered[k];
  steer = Tape(graph, {gains_, nominal_states_, states, nominal_noises_, reference, step_length}, {steered},
               Tape::Products::fused);

  whitened_ = conditionals_.reference_for(difference(noises, nominal_noises_), state_change);
  const Exprs sums = graph.variables(3);
  Exprs new_sums = sums;
  Expr product = graph.constant(1);
  for (std::size_t k = 0; k < noises.size(); ++k) {
    new_sums[0] = new_sums[0] + whitened_[k] * whitened_[k];
    new_sums[2] = new_sums[2] + noises[k] * noises[k];
    product = product * conditionals_.scales[k];
    constexpr std::size_t scales_per_logarithm = 8;  // few enough that the product cannot underflow
    if ((k + 1) % scales_per_logarithm == 0 || k + 1 == noises.size()) {
      new_sums[1] = new_sums[1] + log(product);
      product = graph.constant(1);
    }
  }
  whiten =
      Tape(graph, {gains_, nominal_states_, states, nominal_noises_, noises, sums}, {new_sums}, Tape::Products::fused);
}

Tape& RiccatiStep::follow_shared() {
  if (follow_shared_) return *follow_shared_;
  Graph& graph = *model_.graph;
  std::size_t slot = 0;
  Conditionals shared = conditionals_;
  for (std::size_t k = 0; k < shared.scales.size(); ++k) {
    shared.scales[k] = graph.uniform(slot++);
    for (SparseEntry& entry : shared.multipliers[k]) entry.value = graph.uniform(slot++);
  }
  Exprs state_change;
  for (const Expr state : model_.states) state_change.push_back(state - graph.uniform(slot++));
  const Exprs reference = graph.variables(shared.scales.size());
  const Exprs follows = graph.variables(1);
  const Exprs sum = graph.variables(1);
  Exprs change = shared.noise_change(state_change, reference, graph.constant(1));
  Exprs noises;
  for (std::size_t k = 0; k < reference.size(); ++k) {
    const Expr nominal = graph.uniform(slot++);
    noises.push_back(select(follows[0], nominal + change[k], reference[k]));
    change[k] = noises[k] - nominal;
  }
  Exprs new_sum = sum;
  for (std::size_t k = 0; const Expr whitened : shared.reference_for(change, state_change)) {
    new_sum[0] = new_sum[0] + noises[k] * noises[k] - whitened * whitened;
    ++k;
  }
  return follow_shared_.emplace(
      Tape(graph, {model_.states, reference, follows, sum}, {noises, new_sum}, Tape::Products::fused));
}

Tape& RiccatiStep::recover() {
  if (recover_) return *recover_;
  return recover_.emplace(
      Tape(*model_.graph, {gains_, nominal_states_, model_.states, nominal_noises_, transition_.noises}, {whitened_}));
}

Tape& RiccatiStep::respond() {
  if (respond_) return *respond_;
  Graph& graph = *model_.graph;
  const Exprs state_change = graph.variables(slopes_.size());
  const Exprs reference = graph.variables(transition_.noises.size());
  const Exprs step_length = graph.variables(1);
  const Exprs change = conditionals_.noise_change(feedback_ ? state_change : Exprs{}, reference, step_length[0]);
  const Exprs inputs = joined(change, state_change);
  Exprs next_change;
  for (const SparseVector& row : slopes_) next_change.push_back(add_dot(graph.constant(0), row, inputs));
  return respond_.emplace(
      Tape(graph, {gains_, model_.states, transition_.noises, model_.external, state_change, reference, step_length},
           {change, next_change}));
}

Tape& RiccatiStep::pull_back() {
  if (pull_back_) return *pull_back_;
  Graph& graph = *model_.graph;
  const std::size_t count = transition_.noises.size();
  const Exprs later = graph.variables(slopes_.size());
  Exprs gradient(count + later.size(), graph.constant(0));
  for (std::size_t i = 0; i < later.size(); ++i) {
    for (const auto& [input, slope] : slopes_[i]) gradient[input] = gradient[input] + slope * later[i];
  }
  const Tape::Group all(gradient);
  return pull_back_.emplace(
      Tape(graph, {model_.states, transition_.noises, model_.external, later}, {all.first(count), all.subspan(count)}));
}

}  // namespace ipf::impl
