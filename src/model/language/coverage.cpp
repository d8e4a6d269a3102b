// Finding the arrays that an expression runs over, by lowering it on trial with new indices.

#include <algorithm>

#include "model/language/scope.hpp"

namespace ipf::impl {

Axes axes_in(const Coverage& coverage) {
  Axes axes;
  for (const std::optional<Axis>& axis : coverage) {
    if (axis) axes.push_back(*axis);
  }
  return axes;
}

Indices indices_over(const Axes& axes, const Exprs& variables) {
  Indices indices;
  for (std::size_t k = 0; k < axes.size(); ++k) indices.at(k) = {variables[k], axes[k].length, axes[k].labels};
  return indices;
}

Indices indices_over(const Coverage& coverage, const Exprs& values) {
  Indices indices;
  for (std::size_t k = 0, used = 0; k < coverage.size(); ++k) {
    if (const std::optional<Axis>& axis = coverage[k]) indices[k] = {values[used++], axis->length, axis->labels};
  }
  return indices;
}

Scope Scope::trial() const {
  const Expr anything = graph_.variables(1)[0];
  const auto lookup = [anything](const Symbol& /*symbol*/, Expr /*place*/) { return anything; };
  Scope scope(symbols_, {lookup, lookup, lookup, Instant::begin, bindings_.columns, lookup});
  scope.is_trial_ = true;
  scope.value_ = value_;
  return scope;
}

Indices Scope::new_indices(std::size_t count) {
  Indices indices;
  for (std::size_t k = 0; k < count; ++k) indices.at(k).value = symbols_.arrays.index(0);
  return indices;
}

Indices Scope::over_whole_arrays(Indices indices) const {
  for (std::size_t k = std::max<std::size_t>(1, symbols_.spec.grid.size()); k < indices.size(); ++k)
    indices[k].is_nameless = true;
  return indices;
}

/// Labels carry over only from an array that has the index itself as its subscript.
std::optional<Axis> Scope::axis_for(Expr index, bool plain_first) const {
  const auto is_plain = [index](const Use& use) { return use.subscript == index; };
  const auto depends = [&](const Use& use) {
    return std::ranges::binary_search(graph_.reachable({&use.subscript, 1}), index.id);
  };
  auto first = plain_first ? std::ranges::find_if(uses_, is_plain) : uses_.end();
  if (first == uses_.end()) first = std::ranges::find_if(uses_, depends);
  if (first == uses_.end()) return std::nullopt;
  Axis axis{first->axis->length, nullptr, first->axis->grid};
  for (const Use& use : uses_) {
    if (!is_plain(use) || use.axis->length != axis.length) continue;
    if (!axis.labels) axis.labels = use.axis->labels;
    if (!axis.grid) axis.grid = use.axis->grid;
  }
  return axis;
}

Coverage Scope::coverage(const Syntax& syntax, const Context& context, std::size_t rank) const {
  Scope scope = trial();
  const Context inner{context.formula, scope.new_indices(rank), context.locals};
  scope.lower(syntax, inner);
  Coverage found;
  for (std::size_t k = 0; k < rank; ++k) found.at(k) = scope.axis_for(inner.indices[k].value, false);
  return found;
}

Coverage Scope::coverage(Symbols& symbols, const Formula& formula) {
  const Scope outer(symbols, {.columns = true});
  const std::size_t rank = std::max<std::size_t>(1, symbols.spec.grid.size());
  const std::vector<SyntaxPointer>& arguments = formula.syntax->arguments;
  if (formula.syntax->kind != Syntax::Kind::call) return outer.coverage(*formula.syntax, {formula}, rank);
  if (is_multivariate(formula) && arguments.size() == 2) {
    const Coverage of_mean = outer.coverage(*arguments[0], {formula}, rank);
    return of_mean[0] ? of_mean : Coverage{outer.coverage(*arguments[1], {formula}, 2)[0]};
  }
  SyntaxPointer all = make_number(0);
  for (const SyntaxPointer& each : arguments) all = make_syntax(Syntax::Kind::call, "+", {all, each});
  return outer.coverage(*all, {formula}, rank);
}

}  // namespace ipf::impl
