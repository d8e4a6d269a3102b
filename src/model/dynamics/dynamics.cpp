#include "model/dynamics/dynamics.hpp"

#include <algorithm>
#include <deque>
#include <set>
#include <utility>

#include "model/dynamics/jumps.hpp"

namespace ipf::impl {
namespace {

using Rule = Requirement::Rule;
using Symbol = Symbols::Symbol;

class StepBuilder {
 public:
  StepBuilder(Symbols& symbols, const std::function<std::size_t(const ForcingSpec&)>& room_for)
      : symbols_(symbols),
        arrays_(symbols.arrays),
        length_(symbols.graph.uniform(Symbols::step_slot)),
        start_(symbols, dynamics_),
        next_(symbols, [this](const Target& target) { return advance(target); }),
        draws_(symbols, dynamics_, [this]() -> Scope& { return scopes_[0]; }) {
    declare_noises();
    for (const ForcingSpec& forcing : symbols.spec.forcings) {
      if (forcing.is_event()) start_.add(forcing, room_for(forcing));
    }
    add_stage(Instant::begin, std::cref(start_));
    if (symbols.spec.scheme != Scheme::rk4) return;
    for (const Instant instant : {Instant::middle, Instant::middle, Instant::end}) {
      const Expr reach = (instant == Instant::end ? 1 : 0.5) * length_;
      LazyArrays& slopes = slopes_.emplace_back(
          symbols_, [this, &scope = scopes_.back()](const Target& target) { return slope(target, scope); });
      add_stage(instant, [this, reach, &slopes](const Symbol& state, Expr place) {
        return start_(state, place) + reach * slopes(state, place);
      });
    }
  }

  Dynamics build() {
    dynamics_.next = next_.of_all_states();
    if (symbols_.spec.scheme == Scheme::stiff) add_stiff_equations();
    for (std::size_t k = 0; const DrawSpec& spec : symbols_.spec.draws) {  // an unused one is checked too
      if (!start_.use_draw(k++)) draws_(symbols_[spec.name], symbols_.graph.constant(0));
    }
    dynamics_.requirements = scopes_[0].requirements;
    return std::move(dynamics_);
  }

 private:
  // Draws go in order of name, so that the config's order changes nothing. Shared sources come last: eliminated
  // first, one would fill the solver's whole matrix.
  void declare_noises() {
    const auto add = [this](const std::string& name, const Axes& axes, double correlation) {
      noises_[name] = normal_field(arrays_, axes, correlation, dynamics_.noise_count);
    };
    for (const StateSpec& state : symbols_.spec.states) {
      const bool has_own = std::ranges::count(state.noises, state.name, &NoiseSpec::source) > 0;
      if (has_own) add(state.name, state.axes, state.noise_correlation);
      dynamics_.every_state_has_own_noise &= has_own && state.noise_correlation == 0;
    }
    std::set<std::string> names;
    for (const DrawSpec& spec : symbols_.spec.draws) names.insert(spec.name);
    for (const std::string& name : names) draws_.declare_noise(name);
    for (const StateSpec& state : symbols_.spec.states) {
      for (const NoiseSpec& noise : state.noises) {
        if (noise.source == state.name) continue;
        if (const Symbol* other = symbols_.find(noise.source); other != nullptr && other->kind == Symbol::Kind::state) {
          noise.size.refuse(in_quotes(noise.source) +
                            " is that state's own source; give a shared source a name of its own");
        }
        if (!noises_.contains("source " + noise.source)) add("source " + noise.source, {}, 0);
      }
    }
  }

  void add_stage(Instant instant, Scope::Lookup state) {
    scopes_.emplace_back(symbols_, Scope::Bindings{std::move(state), std::ref(next_), std::ref(draws_), instant});
  }

  Expr external(const Symbol& state, Expr place) {
    const auto [entry, is_new] = external_.try_emplace(state.declaration);
    if (is_new) entry->second = arrays_.add({Array::Kind::external, state.size(), state.first});
    return arrays_.read(entry->second, place);
  }

  void add_stiff_equations() {
    const auto trial = [this](const Symbol& state, Expr place) {
      return symbols_.spec.states[state.declaration].drift ? external(state, place) : start_(state, place);
    };
    const Expr elapsed =
        arrays_.read(arrays_.add({Array::Kind::external, 1, symbols_.state_count}), symbols_.graph.constant(0));
    Scope& scope = scopes_.emplace_back(
        symbols_,
        Scope::Bindings{.state = trial, .next = std::ref(next_), .draw = std::ref(draws_), .elapsed = elapsed});
    LazyArrays drifts(symbols_, [&](const Target& target) { return slope(target, scope); });
    LazyArrays starts(symbols_, [this](const Target& target) { return start_(target.symbol, target.place); });
    for (const StateSpec& state : symbols_.spec.states) {
      const Symbol& symbol = symbols_[state.name];
      if (state.drift) dynamics_.stiff.push_back({symbol.first, starts.array(symbol), drifts.array(symbol)});
    }
    // The solution then depends on noises, in a way that its formula does not show.
    dynamics_.every_state_has_own_noise &= symbols_.spec.draws.empty();
  }

  [[nodiscard]] bool uses_dt(Expr formula) const {
    bool is_found = false;
    arrays_.walk({formula}, [&](const Graph::Node& node) {
      is_found |= node == symbols_.graph[length_.id] ||
                  (node.kind == Graph::Kind::element && arrays_[node.operands[1]].kind == Array::Kind::external);
    });
    return is_found;
  }

  /// A state that stays as it is, or that takes a fixed value, needs no dt.
  void judge_use_of_dt(const Target& target, Expr mean, Expr kick) {
    const StateSpec& state = symbols_.spec.states[target.symbol.declaration];
    if (dynamics_.without_dt != nullptr) return;
    const bool is_still = mean == start_(target.symbol, target.place) || mean.constancy() <= Constancy::fixed;
    const bool has_fixed_noise = !kick.is_zero() && !uses_dt(kick);
    if (is_still ? has_fixed_noise : !uses_dt(mean)) dynamics_.without_dt = &state;
    if (has_fixed_noise) dynamics_.noise_without_dt = &state;
  }

  Expr slope(const Target& target, Scope& scope) {
    const Formula& drift = symbols_.spec.states[target.symbol.declaration].drift;
    return drift ? scope.lower(drift, target.indices) : symbols_.graph.constant(0);
  }

  Expr noise(const Target& target, Expr scale) {
    const StateSpec& state = symbols_.spec.states[target.symbol.declaration];
    const Expr zero = symbols_.graph.constant(0);
    Expr sum = zero;
    for (const auto& [source, formula] : state.noises) {
      const Expr size = scopes_[0].lower(formula, target.indices);
      const bool own = source == state.name;
      symbols_.require({size, own ? Rule::not_negative : Rule::finite, "the noise", &formula});
      sum =
          sum + (size * scale) * arrays_.read(noises_.at(own ? source : "source " + source), own ? target.place : zero);
    }
    return sum;
  }

  Expr unbounded(const Target& target) {
    const Symbol& symbol = target.symbol;
    if (const Formula& next = symbols_.spec.states[symbol.declaration].next) {
      const Expr mean = scopes_[0].lower(next, target.indices);
      const Expr kick = noise(target, symbols_.graph.constant(1));
      judge_use_of_dt(target, mean, kick);
      return mean + kick;
    }
    const Expr kick = noise(target, sqrt(length_));
    const bool is_stiff = symbols_.spec.scheme == Scheme::stiff;
    if (symbols_.spec.plugin || (is_stiff && symbols_.spec.states[symbol.declaration].drift))
      return external(symbol, target.place) + kick;
    const Expr old = start_(symbol, target.place);
    if (is_stiff) return old + kick;
    if (symbols_.spec.scheme == Scheme::rk4) {
      Expr sum = slopes_[0](symbol, target.place);
      for (std::size_t stage = 1; stage < 3; ++stage) sum = sum + 2 * slopes_[stage](symbol, target.place);
      return old + (1.0 / 6 * length_) * (sum + slope(target, scopes_[3])) + kick;
    }
    const Expr drift = slope(target, scopes_[0]);
    if (symbols_.spec.scheme == Scheme::euler) return old + length_ * drift + kick;
    // Balanced (Chorin and Tu 2009): x' - x = f dt + (x' - x) f' dt + noise, with each state's own f'.
    return old +
           (length_ * drift + kick) / (1 - length_ * slope_by_element(arrays_, drift, symbol.array, target.place));
  }

  Expr advance(const Target& target) {
    return bounded(draws_.unless_one_failed(unbounded(target)), target, symbols_, scopes_[0], dynamics_);
  }

  Symbols& symbols_;
  Arrays& arrays_;
  Expr length_;
  Dynamics dynamics_;
  Jumps start_;
  LazyArrays next_;
  Draws draws_;
  std::deque<Scope> scopes_;
  std::deque<LazyArrays> slopes_;  ///< of the stages that a later one reads
  std::map<std::string, ArrayId> noises_;
  std::map<std::size_t, ArrayId> external_;
};

}  // namespace

Dynamics step_dynamics(Symbols& symbols, const std::function<std::size_t(const ForcingSpec&)>& room_for) {
  for (const StateSpec& state : symbols.spec.states) {
    if (state.drift && state.next) state.next.refuse("a state has either a drift or a next, not both; remove one");
    const Formula& equation = state.drift ? state.drift : state.next;
    if (equation && symbols.spec.plugin) equation.refuse("the plug-in steps every state; remove this equation");
    if (equation && state.stored.values)
      equation.refuse("the program steps this state, since it is in the restart file; remove this equation");
  }
  return StepBuilder(symbols, room_for).build();
}

}  // namespace ipf::impl
