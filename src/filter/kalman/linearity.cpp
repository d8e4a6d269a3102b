#include "filter/kalman/linearity.hpp"

#include "core/text.hpp"

namespace ipf::impl {
namespace {

Obstacle blame(const Formula& formula, const char* fault) {
  return {formula.origin, (formula.text.empty() ? "its formula" : in_quotes(formula.text)) + " " + fault};
}

bool is_affine(std::span<const Expr> outputs, std::span<const Expr> variables) {
  return dependence(outputs, variables) != Dependence::nonlinear;
}

bool is_affine(const Transition& transition, Exprs variables) {
  variables.insert(variables.end(), transition.noises.begin(), transition.noises.end());
  return is_affine(transition.next, variables);
}

/// For a distribution whose arguments are a mean and a spread.
std::optional<Obstacle> obstacle_in_arguments(const Distribution& distribution, const Formula& formula,
                                              const Exprs& states) {
  if (distribution.arguments[1].varies()) return blame(formula, "has a spread that depends on a state");
  if (!is_affine({distribution.arguments.data(), 1}, states)) return blame(formula, "is not linear in the states");
  return std::nullopt;
}

/// A step mixes the formulas of many states, so the one at fault is found by reading each by itself.
class FormulaReader {
 public:
  explicit FormulaReader(const Model& model)
      : symbols_(model.spec(), graph_),
        states_(graph_.variables(model.state_count())),
        scope_(symbols_, {.state = [this](std::size_t row) { return states_[row]; },
                          .next = [this](std::size_t row) { return states_[row]; },
                          .draw = [this](std::size_t /*row*/) { return states_[0]; }}) {}

  std::optional<Obstacle> in_step(const StateSpec& state, Scope::Index index) {
    if (auto found = in_expression(state.next ? state.next : state.drift, index)) return found;
    for (const NoiseSpec& noise : state.noises) {
      if (scope_.lower(noise.size, index).varies()) return blame(noise.size, "is a noise that depends on a state");
    }
    return std::nullopt;
  }

  /// An initial value, or a draw.
  std::optional<Obstacle> in_drawn(const Formula& formula, Scope::Index index) {
    if (!formula || !names_a_distribution(formula)) return in_expression(formula, index);
    const Distribution distribution = lower_distribution(formula, index, scope_, symbols_, true);
    if (distribution.family != Family::normal) return blame(formula, "is not a normal distribution");
    return obstacle_in_arguments(distribution, formula, states_);
  }

 private:
  std::optional<Obstacle> in_expression(const Formula& formula, Scope::Index index) {
    if (!formula || is_affine(std::array{scope_.lower(formula, index)}, states_)) return std::nullopt;
    return blame(formula, "is not linear in the states");
  }

  Graph graph_;
  Symbols symbols_;
  Exprs states_;
  Scope scope_;
};

std::optional<Obstacle> obstacle_in_transition(const Model& model, bool initial) {
  if (is_affine(model.transition(initial), model.states())) return std::nullopt;
  FormulaReader reader(model);
  for (const DrawSpec& draw : model.spec().draws) {
    if (auto found = initial ? std::nullopt : reader.in_drawn(draw.distribution, 0)) return found;
  }
  for (const StateSpec& state : model.spec().states) {
    for (std::size_t i = 0; i < state.size.value_or(1); ++i) {
      const Scope::Index index = state.size ? Scope::Index(static_cast<long>(i)) : std::nullopt;
      if (auto found = initial ? reader.in_drawn(state.initial, index) : reader.in_step(state, index)) return found;
    }
  }
  return Obstacle{{.key = "state"}, "the equations are not linear in the states"};
}

std::optional<Obstacle> obstacle_in_channel(const Channel& channel, const Exprs& states) {
  const Formula& formula = channel.spec->distribution;
  if (channel.distribution.family != Family::normal && channel.distribution.family != Family::lognormal)
    return blame(formula, "is neither normal nor lognormal");
  if (channel.period) return blame(channel.spec->period, "is a period, and a wrapped error is not normal");
  if (channel.below || channel.above)
    return blame(channel.below ? channel.spec->censored_below : channel.spec->censored_above,
                 "is a limit, and a censored error is not normal");
  return obstacle_in_arguments(channel.distribution, formula, states);
}

}  // namespace

std::optional<Obstacle> obstacle_to_kalman(const Model& model) {
  const ModelSpec& spec = model.spec();
  if (spec.plugin) return Obstacle{spec.plugin->origin, "a plug-in's step cannot be shown to be linear"};
  for (const StateSpec& state : spec.states) {
    if (state.min || state.max) return blame(state.min ? state.min : state.max, "is a bound, which is not linear");
  }
  for (const bool initial : {false, true}) {
    if (auto found = obstacle_in_transition(model, initial)) return found;
  }
  for (const Channel& channel : model.channels()) {
    if (auto found = obstacle_in_channel(channel, model.states())) return found;
  }
  return std::nullopt;
}

}  // namespace ipf::impl
