#include "filter/kalman/linearity.hpp"

#include "core/text.hpp"

namespace ipf::impl {
namespace {

constexpr const char* not_linear = "is not linear in the states";
constexpr const char* spread_varies = "has a spread that depends on a state";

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

/// Whether a formula is affine in what it reads of the arrays that vary.
bool is_affine_in_readings(Expr formula, const Arrays& arrays) {
  Exprs readings;
  for (const std::uint32_t id : formula.graph->reachable({&formula, 1})) {
    const Graph::Node node = arrays.graph[id];
    if (node.kind != Graph::Kind::element || !node.varies()) continue;
    const Array& array = arrays[node.operands[1]];
    if (arrays.graph[node.operands[0]].varies() || (array.summed > 0 && !is_affine_in_readings(array.element, arrays)))
      return false;
    readings.push_back({formula.graph, id});
  }
  return is_affine({&formula, 1}, readings);
}

/// A step mixes the formulas of many states, so the one at fault is found by reading each by itself.
class FormulaReader {
 public:
  explicit FormulaReader(const Model& model)
      : symbols_(model.spec()),
        scope_(symbols_, {.state = Scope::given_states(symbols_),
                          .next = Scope::given_states(symbols_),
                          .draw =
                              [this](const Symbols::Symbol& /*draw*/, Expr /*place*/) {
                                return symbols_.arrays.read(symbols_[symbols_.spec.states[0].name].array,
                                                            symbols_.graph.constant(0));
                              },
                          .event = [this](const Symbols::Symbol& /*event*/,
                                          Expr /*place*/) { return symbols_.graph.uniform(Symbols::time_slot); }}) {}

  std::optional<Obstacle> in_step(const StateSpec& state) {
    if (auto found = in_expression(state.next ? state.next : state.drift, over(state))) return found;
    for (const NoiseSpec& noise : state.noises) {
      if (scope_.lower(noise.size, over(state)).varies())
        return blame(noise.size, "is a noise that depends on a state");
    }
    for (const ForcingSpec& event : symbols_.spec.forcings) {
      const auto set = std::ranges::find(event.sets, state.name, &Assignment::state);
      if (auto found = set != event.sets.end() ? in_expression(set->value, over(state)) : std::nullopt) return found;
    }
    return std::nullopt;
  }

  std::optional<Obstacle> in_initial(const StateSpec& state) {
    return Stationary::is_asked_by(state, symbols_) ? std::nullopt : in_drawn(state.initial, over(state));
  }

  std::optional<Obstacle> in_draw(const DrawSpec& draw) {
    const Coverage covered = Scope::coverage(symbols_, draw.distribution);
    return in_drawn(draw.distribution, indices_over(covered, symbols_.indices_for(axes_in(covered))));
  }

 private:
  Indices over(const StateSpec& state) { return indices_over(state.axes, symbols_.indices_for(state.axes)); }

  std::optional<Obstacle> in_drawn(const Formula& formula, const Indices& indices) {
    if (!formula || !names_a_distribution(formula)) return in_expression(formula, indices);
    if (is_multivariate(formula)) return unless_affine(lower_mean(formula, indices, scope_), formula);
    const Distribution distribution = lower_distribution(formula, indices, scope_, Usage::draw);
    if (distribution.family != Family::normal) return blame(formula, "is not a normal distribution");
    if (distribution.arguments[1].varies()) return blame(formula, spread_varies);
    return unless_affine(distribution.arguments[0], formula);
  }

  std::optional<Obstacle> in_expression(const Formula& formula, const Indices& indices) {
    return formula ? unless_affine(scope_.lower(formula, indices), formula) : std::nullopt;
  }

  [[nodiscard]] std::optional<Obstacle> unless_affine(Expr expr, const Formula& formula) const {
    return is_affine_in_readings(expr, symbols_.arrays) ? std::nullopt : std::optional(blame(formula, not_linear));
  }

  Symbols symbols_;
  Scope scope_;
};

std::optional<Obstacle> obstacle_in_transition(const Unrolled& unrolled, bool initial) {
  if ((initial || unrolled.external.empty()) && is_affine(unrolled.transition(initial), unrolled.states))
    return std::nullopt;
  const Model& model = *unrolled.whole;
  FormulaReader reader(model);
  for (const DrawSpec& draw : model.spec().draws) {
    if (auto found = initial ? std::nullopt : reader.in_draw(draw)) return found;
  }
  for (const StateSpec& state : model.spec().states) {
    if (auto found = initial ? reader.in_initial(state) : reader.in_step(state)) return found;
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
  if (channel.distribution.arguments[1].varies()) return blame(formula, spread_varies);
  if (!is_affine({channel.distribution.arguments.data(), 1}, states)) return blame(formula, not_linear);
  return std::nullopt;
}

}  // namespace

std::optional<Obstacle> obstacle_to_kalman(Stepper& stepper, const MethodRequest& request) {
  if (request.initial_ensemble) return Obstacle{*request.initial_ensemble, "an ensemble is not a normal distribution"};
  if (request.needs_particles) return Obstacle{*request.needs_particles, "this follows the paths of particles"};
  const ModelSpec& spec = stepper.model().spec();
  if (spec.program) return Obstacle{spec.program->origin, "a program cannot be shown to be linear"};
  if (spec.plugin) return Obstacle{spec.plugin->origin, "a plug-in's step cannot be shown to be linear"};
  for (const StateSpec& state : spec.states) {
    if (state.min || state.max) return blame(state.min ? state.min : state.max, "is a bound, which is not linear");
  }
  const Unrolled& model = stepper.unrolled().form();
  for (const bool initial : {false, true}) {
    if (auto found = obstacle_in_transition(model, initial)) return found;
  }
  for (const Channel& channel : model.channels) {
    if (auto found = obstacle_in_channel(channel, model.states)) return found;
  }
  return std::nullopt;
}

}  // namespace ipf::impl
