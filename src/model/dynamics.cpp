#include "model/dynamics.hpp"

#include <algorithm>
#include <deque>
#include <set>

#include "core/block.hpp"
#include "core/text.hpp"
#include "model/derivative.hpp"
#include "model/distribution.hpp"
#include "model/scope.hpp"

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

Expr drawn(const Distribution& distribution, const Formula& formula, Expr noise, Transition& transition) {
  transition.has_bounds |= is_count(distribution.family);
  return draw_from(distribution, formula, noise);
}

/// A state that resets is zero at the start of a step that follows a time in the data.
Exprs after_resets(Symbols& symbols, Exprs states) {
  Graph& graph = symbols.graph;
  for (std::size_t row = 0; const Element& element : elements_of(symbols.spec)) {
    if (element.state->resets)
      states[row] = select(graph.uniform(Symbols::follows_data_slot), graph.constant(0), states[row]);
    ++row;
  }
  return states;
}

class StepBuilder {
 public:
  StepBuilder(Symbols& symbols, const Exprs& states, const Exprs& external)
      : symbols_(symbols),
        variables_(states),
        states_(after_resets(symbols, states)),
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
    for (std::size_t row = 0; row < draws_.size(); ++row) draw(row);  // one that nothing uses is checked too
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
    draw_noises_ = symbols_.graph.variables(symbols_.draw_count);
    draws_.resize(symbols_.draw_count);
    open_draws_.resize(symbols_.draw_count);
    transition_.noises.insert(transition_.noises.end(), draw_noises_.begin(), draw_noises_.end());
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
    Scope& scope = scopes_.emplace_back(
        symbols_,
        Scope::Bindings{std::move(state), std::ref(next_), [this](std::size_t row) { return draw(row); }, instant});
    slopes_.emplace_back(symbols_, [this, &scope](std::size_t row) {
      const auto& [spec, index] = next_.element(row);
      return spec->drift ? scope.lower(spec->drift, index) : symbols_.graph.constant(0);
    });
  }

  /// From the states at the step's start, once, whichever stage asks.
  Expr draw(std::size_t row) {
    if (draws_[row].graph != nullptr) return draws_[row];
    const DrawSpec& spec = *std::ranges::find_if(symbols_.spec.draws, [&](const DrawSpec& each) {
      return row - symbols_.find(each.name)->first < symbols_.find(each.name)->size;
    });
    const Symbols::Symbol& symbol = *symbols_.find(spec.name);
    if (open_draws_[row]) spec.distribution.refuse("circular definition: this draw depends on itself");
    open_draws_[row] = true;
    const Scope::Index index = symbol.is_array ? Scope::Index(static_cast<long>(row - symbol.first)) : std::nullopt;
    const Distribution distribution = lower_distribution(spec.distribution, index, scopes_[0], symbols_, true);
    std::ranges::copy(distribution.requirements, std::back_inserter(transition_.draw_requirements));
    draws_[row] = drawn(distribution, spec.distribution, draw_noises_[row], transition_);
    const bool may_be_nan = is_count(distribution.family) || distribution.family == Family::gamma;
    if (may_be_nan && !distribution.requirements.empty()) fallible_draws_.insert(draws_[row].id);
    return draws_[row];
  }

  /// NaN if a draw that it uses is, since a comparison or an if() would hide that.
  Expr unless_a_draw_failed(Expr value) {
    if (fallible_draws_.empty()) return value;
    for (const std::uint32_t id : symbols_.graph.reachable({&value, 1})) {
      const Expr used{&symbols_.graph, id};
      if (fallible_draws_.contains(id))
        value = select(call(Op::equal, used, used), value, symbols_.graph.constant(not_a_number));
    }
    return value;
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
    const SparseVector own_slope = jacobian({&slope, 1}, {&variables_[row], 1})[0];
    const Expr damping = own_slope.empty() ? symbols_.graph.constant(1) : 1 - length_ * own_slope[0].value;
    return states_[row] + (length_ * slope + kick) / damping;
  }

  Expr advance(std::size_t row) {
    return bounded(unless_a_draw_failed(unbounded(row)), next_.element(row), symbols_, scopes_[0], transition_);
  }

  Symbols& symbols_;
  const Exprs& variables_;
  Exprs states_;  ///< those, after any reset
  const Exprs& external_;
  Expr length_;
  LazyStates next_;
  std::deque<Scope> scopes_;
  std::deque<LazyStates> slopes_;
  Exprs own_noise_, draw_noises_, draws_;
  std::vector<bool> open_draws_;
  std::set<std::uint32_t> fallible_draws_;
  std::map<std::string, Expr> shared_noise_;
  Transition transition_;
};

}  // namespace

Transition initial_transition(Symbols& symbols, const Exprs& given) {
  Transition transition;
  std::optional<Scope> scope;
  LazyStates initial(symbols, [&](std::size_t row) {
    const Element& element = initial.element(row);
    const Formula& formula = element.state->initial;
    Expr value = given[row];
    if (formula && names_a_distribution(formula)) {
      const Distribution distribution = lower_distribution(formula, element.index, *scope, symbols, true);
      value = drawn(distribution, formula, transition.noises.emplace_back(symbols.graph.variables(1)[0]), transition);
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
    if (state.resets && !external.empty()) state.origin.refuse("a plug-in's state cannot be reset; remove `reset`");
  }
  return StepBuilder(symbols, states, external).build();
}

}  // namespace ipf::impl
