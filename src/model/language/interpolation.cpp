// at(field, position...): linear interpolation between the points of a grid.

#include "core/block.hpp"
#include "model/graph/functions.hpp"
#include "model/language/scope.hpp"

namespace ipf::impl {
namespace {

/// The indices on either side of a position, and the share of the upper.
struct Bracket {
  Expr lower, upper, share;
};

/// The index that a position stands for.
Expr cells_at(const GridAxis& line, Expr position) {
  Graph& graph = *position.graph;
  if (line.points.empty()) return graph.quotient(-line.origin + position, graph.constant(line.spacing));
  LongSum passed(graph);
  for (std::size_t k = 1; k < line.points.size(); ++k) {
    const Expr share =
        graph.quotient(-line.points[k - 1] + position, graph.constant(line.points[k] - line.points[k - 1]));
    passed.add(call(Op::min, call(Op::max, share, graph.constant(0)), graph.constant(1)));
  }
  return passed.total();
}

/// NaN off the grid.
Bracket bracket(const Axis& axis, Expr position, Scope& scope, const Formula& formula) {
  Graph& graph = *position.graph;
  const GridAxis line = axis.grid ? *axis.grid : GridAxis{"the array"};
  const Expr length = graph.constant(static_cast<double>(axis.length));
  const bool wraps = line.boundary == Boundary::wrap && line.points.empty();
  Requirement rule{position,
                   wraps ? Requirement::Rule::finite : Requirement::Rule::on_grid,
                   "the position along " + line.name,
                   &formula,
                   line.origin,
                   line.coordinate(axis.length - 1)};
  if (rule.low > rule.high) std::swap(rule.low, rule.high);
  if (!wraps && line.kind == GridAxis::Kind::longitude)
    rule.value = position = position - 360 * call(Op::round, 1.0 / 360 * (-(rule.low + rule.high) / 2 + position));
  scope.require(rule);

  Expr cells = cells_at(line, position);
  if (wraps) {
    cells = modulo(cells, length);
  } else {
    const Expr is_off = less(position, graph.constant(rule.low - rule.slack())) +
                        less(graph.constant(rule.high + rule.slack()), position);
    cells = select(is_off, graph.constant(not_a_number),
                   call(Op::min, call(Op::max, cells, graph.constant(0)), -1 + length));
  }
  const Expr lower = call(Op::min, floor_of(cells), -1 + length);
  return {lower, select(call(Op::equal, 1 + lower, length), wraps ? graph.constant(0) : lower, 1 + lower),
          cells - lower};
}

/// Files mostly put latitude first, and people longitude.
void refuse_swapped(const Syntax& call, const Axes& axes, const Formula& formula) {
  const auto is_for = [&](std::size_t position, std::size_t axis) {
    const Syntax& given = *call.arguments[position + 1];
    return (given.kind == Syntax::Kind::name || given.kind == Syntax::Kind::column) && axes[axis].grid &&
           direction_of(kind_of_coordinate(given.name), given.name) ==
               direction_of(axes[axis].grid->kind, axes[axis].grid->name);
  };
  for (std::size_t k = 0; k < axes.size(); ++k) {
    for (std::size_t other = 0; other < k; ++other) {
      if (is_for(k, other) && is_for(other, k))
        formula.refuse(fmt::format("at() takes positions in the order of the array's axes, so put {} before {}",
                                   call.arguments[k + 1]->name, call.arguments[other + 1]->name));
    }
  }
}

}  // namespace

Expr Scope::interpolate(const Syntax& syntax, const Context& context) {
  const Syntax& field = *syntax.arguments[0];
  const std::size_t rank = std::max<std::size_t>(2, symbols_.spec.grid.size());
  Exprs positions;
  for (const SyntaxPointer& each : std::span(syntax.arguments).subspan(1)) positions.push_back(lower(*each, context));
  if (is_trial_) return lower(field, {context.formula, new_indices(rank), context.locals});
  const Coverage covered = coverage(field, context, rank);
  const Axes axes = axes_in(covered);
  if (axes.empty() || axes.size() != positions.size()) {
    context.formula.refuse(
        fmt::format("at() takes an array and a position along each of its axes, as in at(u{})",
                    axes.size() < 2 ? ", east" : (axes.size() == 2 ? ", east, north" : ", east, north, depth")));
  }
  refuse_swapped(syntax, axes, context.formula);
  std::vector<Bracket> brackets;
  for (std::size_t k = 0; k < axes.size(); ++k) {
    note_place(positions[k], {}, context);
    brackets.push_back(bracket(axes[k], positions[k], *this, context.formula));
  }
  Exprs corner(axes.size());
  const std::function<Expr(std::size_t)> blend = [&](std::size_t k) {
    if (k == axes.size()) return lower(field, {context.formula, indices_over(covered, corner), context.locals});
    corner[k] = brackets[k].lower;
    const Expr below = blend(k + 1);
    corner[k] = brackets[k].upper;
    const Expr above = blend(k + 1);
    return (1 - brackets[k].share) * below + brackets[k].share * above;
  };
  return blend(0);
}

}  // namespace ipf::impl
