#pragma once

// What the builders of a step, of its events and of the initial draw have in common.

#include "core/text.hpp"
#include "model/dynamics/dynamics.hpp"

namespace ipf::impl {

/// A state or a draw, with what its formulas are lowered for.
struct Target {
  const Symbols::Symbol& symbol;
  Indices indices;
  Expr place;
};

/// Builds each state's or draw's array when it is first asked for, since they may use one another.
class LazyArrays {
 public:
  LazyArrays(Symbols& symbols, std::function<Expr(const Target&)> build)
      : symbols_(symbols), build_(std::move(build)) {}

  ArrayId array(const Symbols::Symbol& symbol) {
    const auto [entry, is_new] = built_.try_emplace(symbol.declaration);
    std::optional<ArrayId>& array = entry->second;
    if (array) return *array;
    if (!is_new) refuse_circle(symbol);
    const Exprs variables = symbols_.indices_for(symbol.axes);
    const Expr element = build_({symbol, indices_over(symbol.axes, variables), symbols_.arrays.place(variables)});
    return array.emplace(symbols_.arrays.formula(variables, element));
  }

  Expr operator()(const Symbols::Symbol& symbol, Expr place) { return symbols_.arrays.read(array(symbol), place); }

  std::vector<ArrayId> of_all_states() {
    std::vector<ArrayId> all;
    for (const StateSpec& state : symbols_.spec.states) all.push_back(array(symbols_[state.name]));
    return all;
  }

 private:
  [[noreturn]] void refuse_circle(const Symbols::Symbol& symbol) const {
    if (symbol.kind == Symbols::Symbol::Kind::draw)
      symbols_.spec.draws[symbol.declaration].distribution.refuse("circular definition: this draw depends on itself");
    const StateSpec& state = symbols_.spec.states[symbol.declaration];
    state.origin.refuse("circular definition: the new value of {} depends on itself; use the old value of one state",
                        in_quotes(state.name));
  }

  Symbols& symbols_;
  std::function<Expr(const Target&)> build_;
  std::map<std::size_t, std::optional<ArrayId>> built_;
};

/// A state's value within its bounds, and zero on land.
Expr bounded(Expr value, const Target& target, Symbols& symbols, Scope& scope, Dynamics& dynamics);

}  // namespace ipf::impl
