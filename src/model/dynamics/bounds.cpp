#include "model/dynamics/lazy_arrays.hpp"

namespace ipf::impl {

Expr bounded(Expr value, const Target& target, Symbols& symbols, Scope& scope, Dynamics& dynamics) {
  const StateSpec& state = symbols.spec.states[target.symbol.declaration];
  using Rule = Requirement::Rule;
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

}  // namespace ipf::impl
