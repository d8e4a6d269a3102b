#include "model/arrays/unrolling.hpp"

#include "core/block.hpp"
#include "model/graph/derivative.hpp"

namespace ipf::impl {

Expr Unroller::element(ArrayId array, std::size_t place) {
  const Array& found = arrays_[array];
  switch (found.kind) {
    case Array::Kind::constants: return graph_.constant(found.constants[place]);
    case Array::Kind::uniforms: return graph_.uniform(found.first + place);
    case Array::Kind::states: return inputs_.states[found.first + place];
    case Array::Kind::noises: return inputs_.noises[found.first + place];
    case Array::Kind::external: return inputs_.external[found.first + place];
    default: break;
  }
  Exprs& built = built_[array];
  built.resize(arrays_.length(array));
  if (built[place].graph == nullptr) built[place] = build(array, place);
  return built[place];
}

Expr Unroller::build(ArrayId id, std::size_t place) {
  const Array& array = arrays_[id];
  if (array.kind == Array::Kind::mixed) return mixed(array, place);
  if (array.kind == Array::Kind::formula) return element(array.element, array.indices, place);
  const std::size_t terms = arrays_.count(std::span(array.indices).last(array.summed));
  LongSum sum(graph_);
  for (std::size_t k = 0; k < terms; ++k) sum.add(element(array.element, array.indices, place * terms + k));
  return sum.total();
}

Expr Unroller::mixed(const Array& array, std::size_t place) {
  const Mixing& mixing = *array.mixing;
  const std::size_t inner = place % mixing.inner;
  const std::size_t outer = place / mixing.inner / mixing.outputs;
  const Mixing::Band band = mixing.band(outer * mixing.inner + inner, place / mixing.inner % mixing.outputs);
  LongSum sum(graph_);
  for (std::size_t input = band.first; const double weight : band.weights)
    sum.add(weight * element(array.source, (outer * mixing.inputs + input++ % mixing.inputs) * mixing.inner + inner));
  return sum.total();
}

// What is known is kept as plain numbers until it is used, or the graph would fill with the arithmetic of indices.
Expr Unroller::element(Expr formula, std::span<const Expr> indices, std::size_t place) {
  const Recipe& recipe = recipes_.try_emplace(formula.id, formula).first->second;
  std::vector<double> numbers(recipe.nodes.size());
  Exprs made(recipe.nodes.size());
  const auto as_node = [&](std::size_t k) {
    return made[k].graph != nullptr ? made[k] : made[k] = graph_.constant(numbers[k]);
  };
  const auto index_value = [&](std::uint32_t id) {
    std::size_t rest = place;
    std::size_t k = indices.size() - 1;
    for (; indices[k].id != id; --k) rest /= arrays_.extent(indices[k]);
    return static_cast<double>(rest % arrays_.extent(indices[k]));
  };
  for (std::size_t k = 0; k < made.size(); ++k) {
    const Graph::Node& node = recipe.nodes[k];
    const auto [a, b, c] = node.operands;
    if (node.kind == Graph::Kind::constant) {
      numbers[k] = node.value();
    } else if (node.kind == Graph::Kind::index) {
      numbers[k] = index_value(recipe.ids[k]);
    } else if (node.kind == Graph::Kind::uniform) {
      made[k] = inputs_.by_slot.contains(a) ? inputs_.by_slot[a] : graph_.uniform(a);
    } else if (node.kind == Graph::Kind::element) {
      const std::optional<double> known = made[a].graph == nullptr ? numbers[a] : made[a].constant();
      const bool is_there = known && *known >= 0 && *known < static_cast<double>(arrays_.length(b));
      made[k] = is_there ? element(b, static_cast<std::size_t>(*known)) : chosen(b, as_node(a));
      if (node.constancy == Constancy::known) numbers[k] = made[k].constant().value_or(not_a_number);
    } else if (node.constancy == Constancy::known) {
      const std::size_t count = node.arguments().size();
      numbers[k] = apply(node.op, numbers[a], count > 1 ? numbers[b] : 0, count > 2 ? numbers[c] : 0) + 0.0;
    } else {
      for (const std::uint32_t argument : node.arguments()) as_node(argument);
      made[k] = graph_.like(node, made);
    }
  }
  return as_node(made.size() - 1);
}

/// An element whose place is not known until the run.
Expr Unroller::chosen(ArrayId array, Expr place) {
  if (const auto found = choices_.find({array, place.id}); found != choices_.end()) return found->second;
  const Expr none = select(call(Op::equal, place, graph_.constant(Arrays::beyond_wall)), graph_.constant(0),
                           graph_.constant(not_a_number));
  if (place.constant()) return none;
  const Expr is_there = call(Op::less_equal, graph_.constant(0), place);
  return choices_[{array, place.id}] = select(is_there, chosen_among(array, place, 0, arrays_.length(array)), none);
}

Expr Unroller::chosen_among(ArrayId array, Expr place, std::size_t first, std::size_t end) {
  if (end - first == 1) return element(array, first);
  const std::size_t middle = (first + end) / 2;
  const Expr lower = chosen_among(array, place, first, middle);
  const Expr upper = chosen_among(array, place, middle, end);
  return select(less(place, graph_.constant(static_cast<double>(middle))), lower, upper);
}

}  // namespace ipf::impl
