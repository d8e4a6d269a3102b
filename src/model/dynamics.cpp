#include "model/dynamics.hpp"

#include <algorithm>
#include <deque>
#include <numbers>

#include "core/text.hpp"
#include "model/derivative.hpp"
#include "model/distribution.hpp"
#include "model/scope.hpp"
#include "model/special.hpp"

namespace ipf::impl {
namespace {

using Rule = Requirement::Rule;

struct Element {
  const StateSpec* state;
  Scope::Index index;
};

std::vector<Element> elements_of(const ModelSpec& spec) {
  std::vector<Element> elements;
  for (const StateSpec& state : spec.states) {
    for (std::size_t i = 0; i < state.size.value_or(1); ++i) {
      elements.push_back({&state, state.size ? Scope::Index(static_cast<long>(i)) : std::nullopt});
    }
  }
  return elements;
}

/// Builds each state's value when it is first asked for, since states may use one another's.
class LazyStates {
 public:
  LazyStates(const Symbols& symbols, Scope::StateLookup build)
      : symbols_(symbols),
        elements_(elements_of(symbols.spec)),
        build_(std::move(build)),
        values_(elements_.size()),
        open_(elements_.size()) {}

  const Element& element(std::size_t row) const { return elements_[row]; }

  Expr operator()(std::size_t row) {
    if (values_[row].graph != nullptr) return values_[row];
    if (open_[row]) {
      elements_[row].state->origin.refuse(
          "circular definition: the new value of {} depends on itself; use the old value of one state",
          in_quotes(symbols_.state_names[row]));
    }
    open_[row] = true;
    return values_[row] = build_(row);
  }

  Exprs all() {
    for (std::size_t row = 0; row < values_.size(); ++row) (*this)(row);
    return values_;
  }

 private:
  const Symbols& symbols_;
  std::vector<Element> elements_;
  Scope::StateLookup build_;
  Exprs values_;
  std::vector<bool> open_;
};

Expr bounded(Expr value, const Element& element, Symbols& symbols, Scope& scope, Transition& transition) {
  const StateSpec& state = *element.state;
  Exprs limits;
  for (const auto& [formula, op] : {std::pair(&state.min, Op::max), std::pair(&state.max, Op::min)}) {
    if (!*formula) continue;
    limits.push_back(scope.lower(*formula, element.index));
    symbols.require({limits.back(), Rule::finite, "the bound", formula});
    value = symbols.graph.bound(op, value, limits.back());
    transition.has_bounds = true;
  }
  if (limits.size() == 2) symbols.require({limits[1] - limits[0], Rule::not_negative, "max - min", &state.max});
  return value;
}

class StepBuilder {
 public:
  StepBuilder(Symbols& symbols, const Exprs& states, const Exprs& external)
      : symbols_(symbols),
        states_(states),
        external_(external),
        length_(symbols.graph.uniform(Symbols::step_slot)),
        next_(symbols, [this](std::size_t row) { return advance(row); }) {
    declare_noises();
    add_stage(Instant::begin, [this](std::size_t row) { return states_[row]; });
    if (symbols.spec.scheme != Scheme::rk4) return;
    for (const Instant instant : {Instant::middle, Instant::middle, Instant::end}) {
      const Expr reach = (instant == Instant::end ? 1 : 0.5) * length_;
      LazyStates& slope = slopes_.back();
      add_stage(instant, [this, reach, &slope](std::size_t row) { return states_[row] + reach * slope(row); });
    }
  }

  Transition build() {
    transition_.next = next_.all();
    return std::move(transition_);
  }

 private:
  // Shared sources come last: eliminated first, one would fill the solver's whole matrix.
  void declare_noises() {
    own_noise_.resize(states_.size());
    for (std::size_t row = 0; row < states_.size(); ++row) {
      const StateSpec& state = *next_.element(row).state;
      const bool has_own =
          std::ranges::any_of(state.noises, [&](const NoiseSpec& noise) { return noise.source == state.name; });
      if (has_own) transition_.noises.push_back(own_noise_[row] = symbols_.graph.variables(1)[0]);
      transition_.every_state_has_own_noise &= has_own;
    }
    for (const StateSpec& state : symbols_.spec.states) {
      for (const NoiseSpec& noise : state.noises) {
        if (noise.source == state.name || shared_noise_.contains(noise.source)) continue;
        if (const auto* other = symbols_.find(noise.source);
            other != nullptr && other->kind == Symbols::Symbol::Kind::state) {
          noise.size.refuse(in_quotes(noise.source) +
                            " is that state's own source; give a shared source a name of its own");
        }
        transition_.noises.push_back(shared_noise_[noise.source] = symbols_.graph.variables(1)[0]);
      }
    }
  }

  void add_stage(Instant instant, Scope::StateLookup state) {
    Scope& scope = scopes_.emplace_back(symbols_, Scope::Bindings{std::move(state), std::ref(next_), instant});
    slopes_.emplace_back(symbols_, [this, &scope](std::size_t row) {
      const auto& [spec, index] = next_.element(row);
      return spec->drift ? scope.lower(spec->drift, index) : symbols_.graph.constant(0);
    });
  }

  Expr noise(std::size_t row, Expr scale) {
    const auto& [state, index] = next_.element(row);
    Expr sum = symbols_.graph.constant(0);
    for (const auto& [source, formula] : state->noises) {
      const Expr size = scopes_[0].lower(formula, index);
      const bool own = source == state->name;
      symbols_.require({size, own ? Rule::not_negative : Rule::finite, "the noise", &formula});
      sum = sum + (size * scale) * (own ? own_noise_[row] : shared_noise_[source]);
    }
    return sum;
  }

  Expr unbounded(std::size_t row) {
    const auto& [state, index] = next_.element(row);
    if (state->next) {
      const Expr mean = scopes_[0].lower(state->next, index);
      return mean + noise(row, symbols_.graph.constant(1));
    }
    const Expr kick = noise(row, sqrt(length_));
    if (!external_.empty()) return external_[row] + kick;
    const Expr slope = slopes_[0](row);
    if (symbols_.spec.scheme == Scheme::euler) return states_[row] + length_ * slope + kick;
    if (symbols_.spec.scheme == Scheme::rk4) {
      Expr sum = slope;
      for (std::size_t stage = 1; stage < 4; ++stage) sum = sum + (stage < 3 ? 2 : 1) * slopes_[stage](row);
      return states_[row] + (1.0 / 6 * length_) * sum + kick;
    }
    // Balanced (Chorin and Tu 2009): x' - x = f dt + (x' - x) f' dt + noise, with each state's own f'.
    const SparseVector own_slope = jacobian({&slope, 1}, {&states_[row], 1})[0];
    const Expr damping = own_slope.empty() ? symbols_.graph.constant(1) : 1 - length_ * own_slope[0].value;
    return states_[row] + (length_ * slope + kick) / damping;
  }

  Expr advance(std::size_t row) {
    return bounded(unbounded(row), next_.element(row), symbols_, scopes_[0], transition_);
  }

  Symbols& symbols_;
  const Exprs& states_;
  const Exprs& external_;
  Expr length_;
  LazyStates next_;
  std::deque<Scope> scopes_;
  std::deque<LazyStates> slopes_;
  Exprs own_noise_;
  std::map<std::string, Expr> shared_noise_;
  Transition transition_;
};

/// A draw from the distribution, as a smooth function of new standard normal noises.
Expr draw(const Distribution& distribution, const Formula& formula, Exprs& noises) {
  const Exprs& given = distribution.arguments;
  const auto new_noise = [&] { return noises.emplace_back(given[0].graph->variables(1)[0]); };
  switch (distribution.family) {
    case Family::normal: return given[0] + given[1] * new_noise();
    case Family::lognormal: return exp(given[0] + given[1] * new_noise());
    case Family::uniform:
      return given[0] + (given[1] - given[0]) * (0.5 * call(Op::erfc, -0.5 * std::numbers::sqrt2 * new_noise()));
    case Family::student_t: return given[1] + given[2] * student_from_normal(given[0], new_noise());
    default:
      formula.refuse("an initial value is drawn from normal, lognormal, student_t or uniform; choose one of these");
  }
}

}  // namespace

Transition initial_transition(Symbols& symbols, const Exprs& given) {
  Transition transition;
  std::optional<Scope> scope;
  LazyStates initial(symbols, [&](std::size_t row) {
    const Element& element = initial.element(row);
    const Formula& formula = element.state->initial;
    Expr value = given[row];
    if (formula && names_a_distribution(formula)) {
      value = draw(lower_distribution(formula, element.index, *scope, symbols, true), formula, transition.noises);
    } else if (formula) {
      value = scope->lower(formula, element.index);
      symbols.require({value, Rule::finite, "the initial value", &formula});
    }
    return bounded(value, element, symbols, *scope, transition);
  });
  scope.emplace(symbols, Scope::Bindings{std::ref(initial)});
  transition.next = initial.all();
  return transition;
}

Transition step_transition(Symbols& symbols, const Exprs& states, const Exprs& external) {
  for (const StateSpec& state : symbols.spec.states) {
    if (state.drift && state.next) state.next.refuse("a state has either a drift or a next, not both; remove one");
    const Formula& equation = state.drift ? state.drift : state.next;
    if (equation && !external.empty()) equation.refuse("the plug-in steps every state; remove this equation");
  }
  return StepBuilder(symbols, states, external).build();
}

}  // namespace ipf::impl
