#include "model/dynamics/dynamics.hpp"

#include <algorithm>
#include <deque>
#include <set>
#include <utility>

#include "core/text.hpp"
#include "model/distributions/distribution.hpp"

namespace ipf::impl {
namespace {

using Rule = Requirement::Rule;
using Symbol = Symbols::Symbol;

/// A state or a draw, with what its formulas are lowered for.
struct Target {
  const Symbol& symbol;
  Indices indices;
  Expr place;
};

/// Builds each state's or draw's array when it is first asked for, since they may use one another.
class LazyArrays {
 public:
  LazyArrays(Symbols& symbols, std::function<Expr(const Target&)> build)
      : symbols_(symbols), build_(std::move(build)) {}

  ArrayId array(const Symbol& symbol) {
    const auto [entry, is_new] = built_.try_emplace(symbol.declaration);
    std::optional<ArrayId>& array = entry->second;
    if (array) return *array;
    if (!is_new) refuse_circle(symbol);
    const Exprs variables = symbols_.indices_for(symbol.axes);
    const Expr element = build_({symbol, indices_over(symbol.axes, variables), symbols_.arrays.place(variables)});
    return array.emplace(symbols_.arrays.formula(variables, element));
  }

  Expr operator()(const Symbol& symbol, Expr place) { return symbols_.arrays.read(array(symbol), place); }

  std::vector<ArrayId> of_all_states() {
    std::vector<ArrayId> all;
    for (const StateSpec& state : symbols_.spec.states) all.push_back(array(symbols_[state.name]));
    return all;
  }

 private:
  [[noreturn]] void refuse_circle(const Symbol& symbol) const {
    if (symbol.kind == Symbol::Kind::draw)
      symbols_.spec.draws[symbol.declaration].distribution.refuse("circular definition: this draw depends on itself");
    const StateSpec& state = symbols_.spec.states[symbol.declaration];
    state.origin.refuse("circular definition: the new value of {} depends on itself; use the old value of one state",
                        in_quotes(state.name));
  }

  Symbols& symbols_;
  std::function<Expr(const Target&)> build_;
  std::map<std::size_t, std::optional<ArrayId>> built_;
};

Expr bounded(Expr value, const Target& target, Symbols& symbols, Scope& scope, Dynamics& dynamics) {
  const StateSpec& state = symbols.spec.states[target.symbol.declaration];
  Exprs limits;
  for (const auto& [formula, op] : {std::pair(&state.min, Op::max), std::pair(&state.max, Op::min)}) {
    if (!*formula) continue;
    limits.push_back(scope.lower(*formula, target.indices));
    symbols.require({limits.back(), Rule::finite, "the bound", formula});
    value = symbols.graph.bound(op, value, limits.back());
    dynamics.has_bounds = true;
  }
  if (limits.size() == 2) symbols.require({limits[1] - limits[0], Rule::not_negative, "max - min", &state.max});
  if (const std::optional<ArrayId> land = target.symbol.land)
    value = select(symbols.arrays.read(*land, target.place), symbols.graph.constant(0), value);
  return value;
}

Expr drawn(const Distribution& distribution, const Formula& formula, Expr noise, Dynamics& dynamics) {
  dynamics.draws_counts |= is_count(distribution.family);
  return draw_from(distribution, formula, noise);
}

class StepBuilder {
 public:
  explicit StepBuilder(Symbols& symbols)
      : symbols_(symbols),
        arrays_(symbols.arrays),
        length_(symbols.graph.uniform(Symbols::step_slot)),
        next_(symbols, [this](const Target& target) { return advance(target); }),
        draws_(symbols, [this](const Target& target) { return draw(target); }) {
    declare_noises();
    add_stage(Instant::begin, [this](const Symbol& state, Expr place) { return start(state, place); });
    if (symbols.spec.scheme != Scheme::rk4) return;
    for (const Instant instant : {Instant::middle, Instant::middle, Instant::end}) {
      const Expr reach = (instant == Instant::end ? 1 : 0.5) * length_;
      LazyArrays& slopes = slopes_.emplace_back(
          symbols_, [this, &scope = scopes_.back()](const Target& target) { return slope(target, scope); });
      add_stage(instant, [this, reach, &slopes](const Symbol& state, Expr place) {
        return start(state, place) + reach * slopes(state, place);
      });
    }
  }

  Dynamics build() {
    dynamics_.next = next_.of_all_states();
    for (const DrawSpec& spec : symbols_.spec.draws) draws_.array(symbols_[spec.name]);  // an unused one is checked too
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
    for (const std::string& name : names) add("draw " + name, symbols_[name].axes, 0);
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
    const auto read_draw = [this](const Symbol& symbol, Expr place) {
      const Expr value = draws_(symbol, place);
      if (fallible_.contains(symbol.declaration) && !value.constant()) fallible_readings_.insert(value.id);
      return value;
    };
    scopes_.emplace_back(symbols_, Scope::Bindings{std::move(state), std::ref(next_), read_draw, instant});
  }

  /// A state that resets is zero at the start of a step that follows a time in the data.
  Expr start(const Symbol& state, Expr place) {
    const Expr given = arrays_.read(state.array, place);
    if (!symbols_.spec.states[state.declaration].resets) return given;
    return select(symbols_.graph.uniform(Symbols::follows_data_slot), symbols_.graph.constant(0), given);
  }

  Expr slope(const Target& target, Scope& scope) {
    const Formula& drift = symbols_.spec.states[target.symbol.declaration].drift;
    return drift ? scope.lower(drift, target.indices) : symbols_.graph.constant(0);
  }

  /// From the states at the step's start, once, whichever stage asks.
  Expr draw(const Target& target) {
    const DrawSpec& spec = symbols_.spec.draws[target.symbol.declaration];
    const Coverage covered = target.symbol.axes.empty() ? Coverage{} : Scope::coverage(symbols_, spec.distribution);
    const Indices indices = indices_over(covered, symbols_.indices_for(target.symbol.axes));
    const Distribution distribution = lower_distribution(spec.distribution, indices, scopes_[0], true);
    const bool may_be_nan = is_count(distribution.family) || distribution.family == Family::gamma;
    const auto changes = [](Expr argument) { return argument.constancy() > Constancy::fixed; };
    if (may_be_nan && std::ranges::any_of(distribution.arguments, changes)) fallible_.insert(target.symbol.declaration);
    const Expr noise = arrays_.read(noises_.at("draw " + spec.name), target.place);
    return unless_a_draw_failed(drawn(distribution, spec.distribution, noise, dynamics_));
  }

  /// NaN if a draw that it uses is, since a comparison or an if() would hide that.
  Expr unless_a_draw_failed(Expr value) {
    if (fallible_readings_.empty()) return value;
    for (const std::uint32_t id : symbols_.graph.reachable({&value, 1})) {
      const Expr used{&symbols_.graph, id};
      if (fallible_readings_.contains(id))
        value = select(call(Op::equal, used, used), value, symbols_.graph.constant(not_a_number));
    }
    return value;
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
      return mean + noise(target, symbols_.graph.constant(1));
    }
    const Expr kick = noise(target, sqrt(length_));
    if (symbols_.spec.plugin)
      return arrays_.read(arrays_.add({Array::Kind::external, symbol.size(), symbol.first}), target.place) + kick;
    const Expr old = start(symbol, target.place);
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
    return bounded(unless_a_draw_failed(unbounded(target)), target, symbols_, scopes_[0], dynamics_);
  }

  Symbols& symbols_;
  Arrays& arrays_;
  Expr length_;
  LazyArrays next_, draws_;
  std::deque<Scope> scopes_;
  std::deque<LazyArrays> slopes_;  ///< of the stages that a later one reads
  std::map<std::string, ArrayId> noises_;
  std::set<std::size_t> fallible_;
  std::set<std::uint32_t> fallible_readings_;
  Dynamics dynamics_;
};

class InitialBuilder {
 public:
  InitialBuilder(Symbols& symbols, std::vector<Covariance>& covariances)
      : symbols_(symbols),
        covariances_(covariances),
        values_(symbols, [this](const Target& target) { return element(target); }),
        scope_(symbols, {[this](const Symbol& state, Expr place) { return read(state, place); }}) {}

  Dynamics build() {
    dynamics_.next = values_.of_all_states();
    return std::move(dynamics_);
  }

 private:
  Expr element(const Target& target) {
    const Symbol* outer = std::exchange(building_, &target.symbol);
    const Expr result = bounded(value(target), target, symbols_, scope_, dynamics_);
    building_ = outer;
    return result;
  }

  /// In its own formula, a state of a restart file stands for its value there.
  Expr read(const Symbol& state, Expr place) {
    const bool is_given = &state == building_ && symbols_.spec.states[state.declaration].stored.values;
    return is_given ? symbols_.arrays.read(state.array, place) : values_(state, place);
  }

  Expr value(const Target& target) {
    const StateSpec& state = symbols_.spec.states[target.symbol.declaration];
    const Formula& formula = state.initial;
    if (!formula) return symbols_.arrays.read(target.symbol.array, target.place);
    if (is_multivariate(formula)) return multivariate(target, formula);
    if (names_a_distribution(formula)) {
      const Distribution distribution = lower_distribution(formula, target.indices, scope_, true);
      const ArrayId noises =
          normal_field(symbols_.arrays, state.axes, state.initial_correlation, dynamics_.noise_count);
      return drawn(distribution, formula, symbols_.arrays.read(noises, target.place), dynamics_);
    }
    const Expr plain = scope_.lower(formula, target.indices);
    symbols_.require({plain, Rule::finite, "the initial value", &formula});
    return plain;
  }

  Expr multivariate(const Target& target, const Formula& formula) {
    const Axes& axes = target.symbol.axes;
    if (axes.size() != 1)
      formula.refuse("a multivariate_normal is for an array with one index; give the state a size or labels");
    const Expr mean = lower_mean(formula, target.indices, scope_);
    const Covariance covariance(formula, axes[0], scope_, symbols_, std::nullopt);
    covariances_.push_back(covariance);
    return mean + covariance.weighted_sum(normal_field(symbols_.arrays, axes, 0, dynamics_.noise_count), target.place);
  }

  Symbols& symbols_;
  std::vector<Covariance>& covariances_;
  LazyArrays values_;
  Scope scope_;
  const Symbol* building_ = nullptr;
  Dynamics dynamics_;
};

}  // namespace

Dynamics initial_dynamics(Symbols& symbols, std::vector<Covariance>& covariances) {
  return InitialBuilder(symbols, covariances).build();
}

std::vector<ArrayId> states_within_bounds(Symbols& symbols) {
  Dynamics found;
  const Scope::Lookup given = Scope::given_states(symbols);
  Scope scope(symbols, {given, given});
  return LazyArrays(symbols,
                    [&](const Target& target) {
                      return bounded(given(target.symbol, target.place), target, symbols, scope, found);
                    })
      .of_all_states();
}

Dynamics step_dynamics(Symbols& symbols) {
  for (const StateSpec& state : symbols.spec.states) {
    if (state.drift && state.next) state.next.refuse("a state has either a drift or a next, not both; remove one");
    const Formula& equation = state.drift ? state.drift : state.next;
    if (equation && symbols.spec.plugin) equation.refuse("the plug-in steps every state; remove this equation");
    if (equation && state.stored.values)
      equation.refuse("the program steps this state, since it is in the restart file; remove this equation");
    if (state.resets && state.stored.values)
      state.origin.refuse("a state of the restart file cannot be reset; remove `reset`");
    if (state.resets && symbols.spec.plugin) state.origin.refuse("a plug-in's state cannot be reset; remove `reset`");
  }
  return StepBuilder(symbols).build();
}

}  // namespace ipf::impl
