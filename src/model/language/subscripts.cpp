// From an array's subscripts to a place in it.

#include <algorithm>
#include <cmath>

#include "core/block.hpp"
#include "core/text.hpp"
#include "model/graph/functions.hpp"
#include "model/language/scope.hpp"

namespace ipf::impl {
namespace {

/// factor * base + offset, with whole numbers.
struct Shifted {
  Expr base;
  double factor = 1, offset = 0;
};

/// So that (i + 1) - 1 and 3 - (3 - i) are i again.
Shifted unshifted(Expr expr) {
  for (Shifted result{expr};;) {
    const Graph::Node node = (*expr.graph)[result.base.id];
    if (node.kind != Graph::Kind::operation) return result;
    Expr kept{expr.graph, node.operands[0]};
    if (node.op == Op::negate) {
      result = {kept, -result.factor, result.offset};
      continue;
    }
    if (node.op != Op::add && node.op != Op::subtract && node.op != Op::multiply) return result;
    Expr other{expr.graph, node.operands[1]};
    const bool is_swapped = kept.constant().has_value();
    if (is_swapped) std::swap(kept, other);
    const double number = other.constant().value_or(0.5);
    if (number != std::floor(number) || std::abs(number * result.factor) > 1e12) return result;
    const double sign = node.op == Op::subtract ? -1 : 1;
    result = node.op == Op::multiply ? Shifted{kept, result.factor * number, result.offset}
                                     : Shifted{kept, result.factor * (is_swapped ? sign : 1),
                                               result.offset + result.factor * number * (is_swapped ? 1 : sign)};
  }
}

Expr tidied(Expr subscript) {
  const auto [base, factor, offset] = unshifted(subscript);
  return offset + factor * base;
}

bool has_term(Expr sum, Expr term) {
  const Expr base = unshifted(sum).base;
  const Graph::Node node = (*sum.graph)[base.id];
  if (base == term || node.kind != Graph::Kind::operation || (node.op != Op::add && node.op != Op::subtract))
    return base == term;
  return has_term({sum.graph, node.operands[0]}, term) || has_term({sum.graph, node.operands[1]}, term);
}

/// Whether it counts along from an index, and so follows the boundary. One from a table or the data must be in range.
bool is_relative(Expr subscript, const Scope::Context& context) {
  const Graph& graph = *subscript.graph;
  const auto is_reading = [&](std::uint32_t id) { return graph[id].kind == Graph::Kind::element; };
  if (subscript.constancy() == Constancy::known && std::ranges::none_of(graph.reachable({&subscript, 1}), is_reading))
    return true;
  const auto counts_from = [&](const BoundIndex& index) {
    return index.value.graph != nullptr && has_term(subscript, unshifted(index.value).base);
  };
  for (const Scope::Local* local = context.locals; local != nullptr; local = local->outer) {
    if (counts_from(local->index)) return true;
  }
  return std::ranges::any_of(context.indices, counts_from);
}

/// Arrays are combined element by element, so labels that they share must be in the same places.
void require_same_order(const Labels* wanted, const Labels* given, const std::string& array, const Formula& formula) {
  if (wanted == nullptr || given == nullptr || wanted == given || wanted->names() == given->names() ||
      !given->overlaps(*wanted))
    return;
  formula.refuse(
      fmt::format("{} has the labels {}, but {} are needed here; list the same labels in the same order, or pick one, "
                  "as in {}['{}']",
                  in_quotes(array), listed(given->names()), listed(wanted->names()), array, given->names()[0]));
}

bool is_i(const Syntax& syntax) { return syntax.kind == Syntax::Kind::name && syntax.name == "i"; }

std::string example_subscripts(std::size_t rank) { return rank == 1 ? "0" : (rank == 2 ? "0, 0" : "0, 0, 0"); }

}  // namespace

Expr Scope::place_in(const Symbol& symbol, const Syntax& syntax, const Context& context) {
  const Formula& formula = context.formula;
  const std::size_t rank = symbol.axes.size();
  const bool is_bare = syntax.kind != Syntax::Kind::element;
  if (!is_bare && rank == 0) formula.refuse(in_quotes(syntax.name) + " is not an array; drop the index");
  const auto is_bound = [](const BoundIndex& index) { return index.value.graph != nullptr; };
  const auto bound = static_cast<std::size_t>(std::ranges::count_if(context.indices, is_bound));
  const bool fits =
      std::all_of(context.indices.begin(), context.indices.begin() + rank, is_bound) && (bound == rank || is_trial_);
  if (is_bare && rank > 0 && !fits) {
    formula.refuse(fmt::format("{} is an array{}; give an index, as in {}[{}]", in_quotes(syntax.name),
                               bound > 0 ? " of another shape" : "", syntax.name, example_subscripts(rank)));
  }
  if (!is_bare && syntax.arguments.size() != rank) {
    formula.refuse(fmt::format("{} has {} elements, so it takes {} subscript(s), as in {}[{}]", in_quotes(syntax.name),
                               lengths_of(symbol.axes), rank, syntax.name, example_subscripts(rank)));
  }

  // Plain arrays of states may differ in size, as on the two rings of Lorenz's model with two scales.
  const bool may_differ = !is_bare && rank > 0 && !symbol.axes[0].grid &&
                          (symbol.kind == Symbol::Kind::state || symbol.kind == Symbol::Kind::draw);
  Expr place = graph_.constant(0);
  Expr is_beyond = graph_.constant(0);
  for (std::size_t k = 0; k < rank; ++k) {
    const Axis& axis = symbol.axes[k];
    const std::optional<BoundIndex> plain = is_bare ? context.indices[k] : index_named(*syntax.arguments[k], context);
    if (plain && plain->length > 0 && plain->length != axis.length && !may_differ) {
      formula.refuse(fmt::format("{} has {} elements, but {} are needed {}; make the sizes agree",
                                 in_quotes(syntax.name), lengths_of(symbol.axes), plain->length,
                                 rank > 1 ? fmt::format("along its index {}", k + 1) : "here"));
    }
    if (plain) require_same_order(plain->labels.get(), axis.labels.get(), syntax.name, formula);
    Expr index = plain ? plain->value : subscript(syntax, k, axis, context);
    if (is_trial_) uses_.push_back({index, &axis, syntax.name});
    if (!plain || plain->length != axis.length) {
      index = within(axis, index, syntax.name, context);
      if (axis.boundary() == Boundary::zero) is_beyond = is_beyond + less(index, graph_.constant(0));
    }
    place = static_cast<double>(axis.length) * place + index;
  }
  return is_trial_ ? graph_.constant(0) : select(is_beyond, graph_.constant(Arrays::beyond_wall), place);
}

Expr Scope::subscript(const Syntax& syntax, std::size_t which, const Axis& axis, const Context& context) {
  const Syntax& written = *syntax.arguments[which];
  if (written.kind == Syntax::Kind::text) {
    const std::optional<std::size_t> found = axis.labels ? axis.labels->find(written.name) : std::nullopt;
    if (found) return graph_.constant(static_cast<double>(*found));
    context.formula.refuse(
        fmt::format("{} has no label {}{}", in_quotes(syntax.name), in_quotes(written.name),
                    axis.labels ? suggestion(written.name, axis.labels->names()) : "; it has none, so give a number"));
  }
  const Syntax* named = &written;
  while (named->kind == Syntax::Kind::call) named = named->arguments[0].get();
  const bool is_hidden = which < symbols_.spec.grid.size() && named->name == std::string(1, "ijk"[which]);
  if (is_hidden && axis.grid && symbols_.find(named->name) != nullptr)
    context.formula.refuse(
        fmt::format("{} is declared, so it is not the grid's index; rename it", in_quotes(named->name)));
  const Expr index = tidied(lower(written, context));
  const Symbol* symbol = written.kind == Syntax::Kind::call ? nullptr : symbols_.find(written.name);
  const bool is_literal =
      written.kind == Syntax::Kind::number || (symbol != nullptr && symbol->kind == Symbol::Kind::parameter);
  if (is_literal && axis.length > 0 && index.constant() >= static_cast<double>(axis.length)) {
    context.formula.refuse(fmt::format("{} has no element {}; its indices run from 0 to {}", in_quotes(syntax.name),
                                       index.constant().value_or(0), axis.length - 1));
  }
  const bool is_negated = written.arguments.size() == 1 && written.arguments[0]->kind == Syntax::Kind::number;
  if ((is_literal || is_negated) && axis.boundary() != Boundary::wrap && index.constant() && index.constant() < 0)
    context.formula.refuse(fmt::format("{} does not wrap along that axis, so count from 0; the last index is {}",
                                       in_quotes(syntax.name), axis.length - 1));
  return index;
}

/// Negative past a wall of zeros, and NaN if it is no index at all.
Expr Scope::within(const Axis& axis, Expr subscript, const std::string& array, const Context& context) {
  if (!is_relative(subscript, context)) return checked_index(axis, subscript, array, context);
  if (graph_[unshifted(subscript).base.id].kind != Graph::Kind::index) {
    require({subscript, Requirement::Rule::integer, "the index of " + in_quotes(array), &context.formula});
    subscript =
        select(call(Op::equal, subscript, call(Op::round, subscript)), subscript, graph_.constant(not_a_number));
  }
  const Expr length = graph_.constant(static_cast<double>(axis.length));
  switch (axis.boundary()) {
    case Boundary::wrap: return modulo(subscript, length);
    case Boundary::zero: return select(call(Op::less_equal, length, subscript), graph_.constant(-1), subscript);
    default: return call(Op::min, call(Op::max, subscript, graph_.constant(0)), -1 + length);
  }
}

Expr Scope::checked_index(const Axis& axis, Expr subscript, const std::string& array, const Context& context) {
  const auto last = static_cast<double>(axis.length - 1);
  note_place(subscript, axis, context);
  require({subscript, Requirement::Rule::index, "the index of " + in_quotes(array), &context.formula, 0, last});
  const Expr nearest =
      call(Op::min, call(Op::max, call(Op::round, subscript), graph_.constant(0)), graph_.constant(last));
  return select(call(Op::equal, subscript, nearest), subscript, graph_.constant(not_a_number));
}

void Scope::note_place(Expr place, const Axis& axis, const Context& context) {
  for (const std::size_t k : symbols_.columns_in({place})) symbols_.columns[k].gives_place = true;
  const std::optional<std::size_t> plain = symbols_.column_of(graph_[place.id]);
  if (!plain || !axis.labels) return;
  Column& found = symbols_.columns[*plain];
  if (found.labels && found.labels->names() != axis.labels->names()) {
    context.formula.refuse(
        fmt::format("the column {} indexes arrays whose labels differ; give them the same labels, in the same order",
                    in_quotes(found.name)));
  }
  found.labels = axis.labels;
}

/// A definition has no ends of its own, so only a label or an index from elsewhere needs the axis that it covers.
Indices Scope::definition_indices(const Symbol& symbol, const Syntax& syntax, const Context& context) {
  if (syntax.kind != Syntax::Kind::element) return context.indices;
  Indices indices;
  if (syntax.arguments.size() > indices.size())
    context.formula.refuse(in_quotes(syntax.name) + " has too many subscripts");
  const Formula& formula = symbols_.spec.definitions[symbol.declaration].formula;
  for (std::size_t k = 0; k < syntax.arguments.size(); ++k) {
    const auto covered = [&] {
      return is_trial_ ? std::nullopt : coverage(*formula.syntax, {formula}, syntax.arguments.size())[k];
    };
    Expr& index = indices[k].value;
    if (syntax.arguments[k]->kind == Syntax::Kind::text) {
      index = is_trial_ ? graph_.constant(0) : subscript(syntax, k, covered().value_or(Axis{}), context);
      continue;
    }
    index = subscript(syntax, k, {}, context);
    if (is_relative(index, context)) {
      require({index, Requirement::Rule::integer, "the index of " + in_quotes(syntax.name), &context.formula});
    } else if (const std::optional<Axis> axis = covered()) {
      index = checked_index(*axis, index, syntax.name, context);
    }
  }
  return indices;
}

Expr Scope::column(const Syntax& syntax, const Context& context) {
  const std::size_t rank = syntax.arguments.size();
  const Axes& grid = symbols_.spec.grid;
  if (rank > 1 && rank != grid.size()) {  // one cell of a field that is not the model's, in the order of its file
    std::string name = syntax.name;
    for (std::size_t k = 0; k < rank; ++k) {
      const std::optional<double> index = subscript(syntax, k, {}, context).constant();
      if (!index || *index < 0 || *index != std::floor(*index)) {
        context.formula.refuse(fmt::format(
            "undefined name {}{} (data that do not lie on the model's grid take one index, or else whole numbers)",
            in_quotes(syntax.name), suggestion(syntax.name, symbols_.names())));
      }
      name += fmt::format("{}{}", k == 0 ? '[' : ',', *index);
    }
    return column(*make_syntax(Syntax::Kind::column, name + "]"), context);
  }
  if (rank == 1 && is_i(*syntax.arguments[0]) && symbols_.find("i") == nullptr &&
      !index_named(*syntax.arguments[0], context)) {
    throw UnsizedData(context.formula.describe(fmt::format(
                          "{0} is not declared, so it is data, and nothing says how far i runs in {1}[i]; name a data "
                          "file that has that array, or give the observation a `size`",
                          in_quotes(syntax.name), syntax.name)),
                      syntax.name);
  }
  Axes axes = rank > 1 ? grid : Axes(rank);
  Expr place = graph_.constant(0);
  for (std::size_t k = 0; k < rank; ++k) {
    Expr index = syntax.arguments[k]->kind == Syntax::Kind::text ? Expr() : subscript(syntax, k, axes[k], context);
    if (index.graph == nullptr || index.constancy() != Constancy::known) {
      context.formula.refuse(fmt::format(
          "{0} is not declared, so it is data, and the index of {0} must be a whole number, made of numbers and i{1}",
          in_quotes(syntax.name), suggestion(syntax.name, symbols_.names())));
    }
    require({index, Requirement::Rule::integer, "the index of " + in_quotes(syntax.name), &context.formula});
    if (rank > 1) index = checked_index(axes[k], index, syntax.name, context);
    place = static_cast<double>(axes[k].length) * place + index;
  }
  return is_trial_ ? graph_.uniform(Symbols::time_slot) : symbols_.column(syntax.name, axes, place, context.formula);
}

}  // namespace ipf::impl
