#include "model/equations.hpp"

#include <algorithm>
#include <utility>

#include "model/step_times.hpp"

namespace ipf::impl {
namespace {

ModelSpec prepared(ModelSpec spec) {
  align_parameters(spec);
  for (ForcingSpec& forcing : spec.forcings) {  // or a change written as 0.1667 would come a step late
    if (!forcing.holds) continue;
    for (double& time : forcing.times) time = StepTimes(spec).nominal(time);
  }
  return spec;
}

}  // namespace

Equations::Equations(ModelSpec given) : spec(prepared(std::move(given))), symbols(spec), loops(symbols.arrays) {
  Scope scope(symbols, {Scope::given_states(symbols)});
  for (const Formula& formula : spec.plugin ? std::span(spec.plugin->parameters) : std::span<Formula>()) {
    plugin_parameters.push_back(scope.lower(formula));
    if (plugin_parameters.back().varies()) formula.refuse("a plug-in's parameter cannot depend on a state");
  }
  step = step_dynamics(symbols);
  initial = initial_dynamics(symbols, covariances);
  for (const StateSpec& state : spec.states) {
    for (const auto& [name, formula, stored] : state.position) {
      const Expr coordinate = positions_of_states[&formula] =
          Scope(symbols, {}).lower(formula, indices_over(state.axes, symbols.indices_for(state.axes)));
      if (coordinate.constancy() > Constancy::fixed) formula.refuse("a state's position cannot change with time");
      symbols.require({coordinate, Requirement::Rule::finite, "the position", &formula});
    }
  }
  observed = lower_observations(symbols, loops, covariances, layout);
  for (const Observed& each : observed) positions.append(each.values.positions);
  uniforms.resize(symbols.slot_count());
  for (const ParameterSpec& parameter : spec.parameters) {
    if (parameter.axes.empty()) uniforms[symbols[parameter.name].first] = parameter.values[0];
  }
  for (const ForcingSpec& forcing : spec.forcings) forcing_slots_.push_back(symbols[forcing.name].first);
  unrolled_operations_ = symbols.arrays.unrolled_operations();
  for (const Observed& each : observed)
    unrolled_operations_ += static_cast<double>(each.size()) * symbols.arrays.operations_in(each.misfit);
  check_parameters();
}

void Equations::enter_time(double time, double length) {
  if (std::exchange(entered_, std::pair(time, length)) == std::pair(time, length)) return;
  uniforms[Symbols::time_slot] = time;
  uniforms[Symbols::step_slot] = length;
  for (std::size_t k = 0; const ForcingSpec& forcing : spec.forcings) {
    double* slots = &uniforms[forcing_slots_[k++]];
    for (const Instant instant : {Instant::begin, Instant::middle, Instant::end}) {
      if (instant != Instant::begin && spec.scheme != Scheme::rk4) break;
      // A value that is held changes between two steps, whatever the rounding of their times.
      const double inward =
          !forcing.holds ? 0 : (instant == Instant::end && length > 0 ? -1e-6 * length : 1e-6 * spec.step);
      forcing.at(time + 0.5 * static_cast<double>(instant) * length + inward, slots);
      slots += element_count(forcing.axes);
    }
  }
}

void Equations::enter_step(const Step& entered) {
  enter_time(entered.time, entered.length);
  uniforms[Symbols::follows_data_slot] = entered.follows_data ? 1 : 0;
  for (Covariance& covariance : covariances) {
    if (entered.initial && !covariance.is_observed()) covariance.refresh(loops, uniforms);
  }
}

void Equations::enter_row(double time, const Row& row) {
  enter_time(time, 0);
  layout.enter(row, uniforms);
  for (Covariance& covariance : covariances) {
    if (covariance.is_observed()) covariance.refresh(loops, uniforms);
  }
}

std::vector<double> Equations::evaluate(Expr formula, std::span<const Expr> indices, Strided states) {
  loops.begin({uniforms, states});
  return loops.evaluate(formula, indices);
}

std::vector<double> Equations::evaluate(Expr formula, std::span<const Expr> indices, std::size_t first,
                                        std::size_t count) {
  std::vector<double> values(count);
  loops.begin({uniforms});
  loops.evaluate(formula, indices, {values.data()}, first, count);
  return values;
}

std::string Equations::objection_to(const Requirement& requirement) {
  const Exprs indices = symbols.arrays.indices_in(requirement.value);
  const std::vector<double> values = loops.evaluate(requirement.value, indices);
  for (std::size_t k = 0; k < values.size(); ++k) {
    const std::string objection = requirement.objection(values[k]);
    if (!objection.empty())
      return requirement.formula->describe(indices.size() == 1 ? fmt::format("at element {}, {}", k, objection)
                                                               : objection);
  }
  return "";
}

void Equations::check_parameters() {
  loops.begin({uniforms});
  for (const Requirement& requirement : symbols.requirements) {
    if (const std::string objection = objection_to(requirement); !objection.empty()) throw InputError(objection);
  }
  for (const Covariance& covariance : covariances) covariance.check(loops, uniforms);
}

const std::vector<ArrayId>& Equations::bounded_states() {
  if (!bounded_states_) bounded_states_ = states_within_bounds(symbols);
  return *bounded_states_;
}

/// The most varying elements on which one reading may depend.
double Equations::widest_reading(const Exprs& formulas) const {
  const Arrays& arrays = symbols.arrays;
  std::size_t widest = 1;
  arrays.walk(formulas, [&](const Graph::Node& node) {
    if (node.kind != Graph::Kind::element || arrays[node.operands[1]].constancy != Constancy::varying) return;
    const Array& array = arrays[node.operands[1]];
    if (array.kind == Array::Kind::mixed || symbols.graph[node.operands[0]].constancy != Constancy::known)
      widest = std::max(widest, arrays.length(node.operands[1]));
    widest = std::max(widest, arrays.count(std::span(array.indices).last(array.summed)));
  });
  return static_cast<double>(widest);
}

// An observation, or a noise, that spans many states makes a dense matrix of them, and its elimination is cubic.
double Equations::solver_operations() const {
  Exprs misfits;
  for (const Observed& each : observed) misfits.push_back(each.misfit);
  double dense = widest_reading(misfits);
  Exprs steps;
  for (std::size_t k = 0; const StateSpec& state : spec.states) {
    steps.push_back(symbols.arrays[step.next[k++]].element);
    if (state.noise_correlation > 0 || state.initial_correlation > 0 ||
        (state.initial && is_multivariate(state.initial)))
      dense = std::max(dense, static_cast<double>(std::max({state.size(), step.noise_count, initial.noise_count})));
  }
  return 4 * unrolled_operations() + static_cast<double>(symbols.state_count) * widest_reading(steps) +
         dense * dense * dense / 3;
}

}  // namespace ipf::impl
