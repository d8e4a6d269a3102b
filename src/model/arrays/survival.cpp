// Which elements of a formula are zero by its form.

#include "model/arrays/arrays.hpp"

namespace ipf::impl {

Expr Arrays::survival_of_reading(ArrayId id, Expr place) {
  const Expr one = graph.constant(1);
  if (place.constancy() != Constancy::known) return one;
  if (!array_survivals_.contains(id)) {
    Array array = arrays_[id];
    array.element = array.element.graph != nullptr ? survival(array.element) : one;
    array.constancy = Constancy::known;
    array_survivals_[id] = array.element == one ? std::nullopt : std::optional(add(std::move(array)));
  }
  if (const std::optional<ArrayId> own = array_survivals_[id]) return select(read(*own, place), one, graph.constant(0));
  const Graph::Node node = graph[place.id];
  const bool has_wall = node.op == Op::select && Expr{&graph, node.operands[1]}.constant() == beyond_wall;
  return has_wall ? call(Op::equal, {&graph, node.operands[0]}, graph.constant(0)) : one;
}

Expr Arrays::survival(Expr expr) {
  if (const auto found = survivals_.find(expr.id); found != survivals_.end()) return found->second;
  const Graph::Node node = graph[expr.id];
  const Expr one = graph.constant(1);
  const auto operand = [&](std::size_t k) { return Expr{&graph, node.operands.at(k)}; };
  const auto either = [&](std::size_t a, std::size_t b) {
    const Expr first = survival(operand(a));
    const Expr second = first == one ? one : survival(operand(b));
    return select(first, one, second);
  };
  Expr result = one;
  if (node.constancy == Constancy::known) {
    result = select(expr, one, graph.constant(0));
  } else if (node.kind == Graph::Kind::element) {
    result = survival_of_reading(node.operands[1], operand(0));
  } else if (node.op == Op::negate || node.op == Op::divide || node.op == Op::sqrt || node.op == Op::abs) {
    result = survival(operand(0));
  } else if (node.op == Op::multiply) {
    const Expr first = survival(operand(0));
    result = first * survival(operand(1));
  } else if (node.op == Op::add || node.op == Op::subtract) {
    result = either(0, 1);
  } else if (node.op == Op::select) {
    result = operand(0).constancy() == Constancy::known ? select(operand(0), survival(operand(1)), survival(operand(2)))
                                                        : either(1, 2);
  }
  return survivals_[expr.id] = result;
}

Expr Arrays::with_vanishing_terms(Expr expr) {
  const Recipe recipe(expr);
  Exprs made;
  for (const Graph::Node& node : recipe.nodes) {
    const Expr same{&graph, recipe.ids[made.size()]};
    const bool is_kept =
        node.constancy == Constancy::known || node.arguments().empty() || node.kind == Graph::Kind::element;
    Expr& own = made.emplace_back(is_kept ? same : graph.like(node, made));
    if (!is_kept && (node.op == Op::multiply || node.op == Op::divide))
      own = select(survival(same), own, graph.constant(0));
  }
  return made.back();
}

}  // namespace ipf::impl
