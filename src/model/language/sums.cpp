// sum(term, m) over a new index, and sum(term) over whole arrays.

#include "core/limits.hpp"
#include "core/text.hpp"
#include "model/language/scope.hpp"

namespace ipf::impl {

Expr Scope::sum(const Syntax& syntax, const Context& context) {
  const Syntax& term = *syntax.arguments[0];
  if (syntax.arguments.size() == 2 && syntax.arguments[1]->kind == Syntax::Kind::name)
    return sum_over_name(term, *syntax.arguments[1], context);
  if (syntax.arguments.size() != 1)
    context.formula.refuse("write sum(x) for a whole array, or sum(w[m] * x[m], m) with a new name for the index");
  const Key key = key_of(syntax, {context.formula, {}, context.locals});  // it uses none of the indices around it
  const auto found = known_.find(key);
  return found != known_.end() ? found->second : known_[key] = sum_over_arrays(term, context);
}

Expr Scope::sum_over_arrays(const Syntax& term, const Context& context) {
  const std::size_t rank = std::max<std::size_t>(2, symbols_.spec.grid.size());
  if (is_trial_) return lower(term, {context.formula, new_indices(rank), context.locals});
  const Coverage covered = coverage(term, context, rank);
  Exprs over;
  for (const Axis& axis : axes_in(covered)) over.push_back(symbols_.arrays.index(axis.length));
  if (over.empty()) context.formula.refuse("sum() needs an array to add up, as in sum(x) or sum(w[m] * x[m], m)");
  return add_up(lower(term, {context.formula, over_whole_arrays(indices_over(covered, over)), context.locals}), over,
                context);
}

Expr Scope::sum_over_name(const Syntax& term, const Syntax& name, const Context& context) {
  if (symbols_.find(name.name) != nullptr || name.name == "t" || name.name == "pi")
    context.formula.refuse(in_quotes(name.name) + " already has a meaning; give the sum's index a new name");
  Local local{name.name, {symbols_.arrays.index(0)}, context.locals};
  const auto lower_in = [&](Scope& scope) {
    Context inner{context.formula, context.indices, &local};
    const std::size_t which = index_number(name.name);
    if (which < inner.indices.size() && (which == 0 || inner.indices[which].value.graph != nullptr))
      inner.indices[which] = local.index;
    return scope.lower(term, inner);
  };
  if (is_trial_) return lower_in(*this);
  Scope scope = trial();
  lower_in(scope);
  const Axis axis = scope.axis_for(local.index.value, true).value_or(Axis{});
  const std::size_t length = axis.length;
  if (length == 0)
    context.formula.refuse(
        fmt::format("{0} indexes no declared array, so the sum has no length; write a term such as x[{0}]", name.name));
  for (const Use& use : scope.uses_) {
    if (use.subscript != local.index.value || use.axis->length == length) continue;
    context.formula.refuse(fmt::format("{} runs over {} elements, but {} has {} there; make the sizes agree", name.name,
                                       length, in_quotes(use.array), use.axis->length));
  }
  local.index = {symbols_.arrays.index(length), length, axis.labels};
  return add_up(lower_in(*this), {local.index.value}, context);
}

Expr Scope::add_up(Expr term, const Exprs& over, const Context& context) {
  double terms = 1;
  for (const Expr index : symbols_.arrays.indices_in(term)) terms *= static_cast<double>(symbols_.arrays.extent(index));
  if (terms > limits::terms) {
    context.formula.refuse(
        fmt::format("over all its elements this sum has {:.3g} terms, and the limit is {}; take what is the same for "
                    "each element out of it",
                    terms, limits::terms));
  }
  return symbols_.arrays.sum(term, over);
}

}  // namespace ipf::impl
