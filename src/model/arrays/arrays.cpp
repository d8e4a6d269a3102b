#include "model/arrays/arrays.hpp"

#include <algorithm>

#include "core/block.hpp"

namespace ipf::impl {

Recipe::Recipe(Expr expr) : ids(expr.graph->reachable({&expr, 1})) {
  for (const std::uint32_t id : ids) {
    Graph::Node& node = nodes.emplace_back((*expr.graph)[id]);
    for (std::size_t k = 0; k < node.arguments().size(); ++k)
      node.operands[k] = static_cast<std::uint32_t>(std::ranges::lower_bound(ids, node.operands[k]) - ids.begin());
  }
}

Arrays::Arrays(const Arrays& other) : graph(other.graph), arrays_(other.arrays_), extents_(other.extents_) {
  for (Array& array : arrays_) {
    array.indices = own(array.indices);
    array.element = own(array.element);
  }
}

Exprs Arrays::own(std::span<const Expr> exprs) {
  Exprs result;
  for (const Expr expr : exprs) result.push_back(own(expr));
  return result;
}

Expr Arrays::index(std::size_t extent) {
  extents_.push_back(extent);
  return graph.index(extents_.size() - 1);
}

Exprs Arrays::indices(const std::vector<std::size_t>& lengths) {
  Exprs result;
  for (const std::size_t length : lengths) {
    Expr& known = by_axis_and_length_[{result.size(), length}];
    if (known.graph == nullptr) known = index(length);
    result.push_back(known);
  }
  return result;
}

std::size_t Arrays::count(std::span<const Expr> indices) const {
  std::size_t product = 1;
  for (const Expr each : indices) product *= extent(each);
  return product;
}

Exprs Arrays::indices_in(Expr expr) {
  Exprs found;
  for (const std::uint32_t id : graph.reachable({&expr, 1})) {
    if (graph[id].kind == Graph::Kind::index) found.push_back({&graph, id});
  }
  return found;
}

Expr Arrays::place(std::span<const Expr> indices) {
  Expr result = graph.constant(0);
  for (const Expr each : indices) result = static_cast<double>(extent(each)) * result + each;
  return result;
}

ArrayId Arrays::add(Array array) {
  arrays_.push_back(std::move(array));
  return static_cast<ArrayId>(arrays_.size() - 1);
}

ArrayId Arrays::formula(Exprs indices, Expr element) {
  return add({.kind = Array::Kind::formula,
              .indices = std::move(indices),
              .element = element,
              .constancy = element.constancy()});
}

std::size_t Arrays::length(ArrayId id) const {
  const Array& array = arrays_[id];
  if (array.element.graph == nullptr) return array.size;
  return count(std::span(array.indices).first(array.indices.size() - array.summed));
}

Expr Arrays::read(ArrayId array, Expr place) {
  const Array& found = arrays_[array];
  const std::optional<double> known = place.constant();
  if (known == beyond_wall) return graph.constant(0);
  if (known && !(*known >= 0 && *known < static_cast<double>(length(array)))) return graph.constant(not_a_number);
  if (known && found.kind == Array::Kind::constants)
    return graph.constant(found.constants[static_cast<std::size_t>(*known)]);
  if (found.kind == Array::Kind::formula &&
      (found.element.is_zero() || (found.indices.empty() && !found.element.varies())))
    return found.element;
  return graph.element(array, place, found.constancy);
}

Expr Arrays::sum(Expr term, const Exprs& over) {
  if (term.is_zero()) return term;
  Exprs indices = indices_in(term);
  std::erase_if(indices, [&](Expr each) { return std::ranges::count(over, each) > 0; });
  const Expr outer = place(indices);
  indices.insert(indices.end(), over.begin(), over.end());
  return read(add({.kind = Array::Kind::sum,
                   .indices = std::move(indices),
                   .summed = over.size(),
                   .element = term,
                   .constancy = term.constancy()}),
              outer);
}

Expr Arrays::at(Expr expr, std::span<const Expr> indices, std::span<const Expr> values) {
  const Recipe recipe(expr);
  Exprs made;
  for (const Graph::Node& node : recipe.nodes) {
    const Expr same{&graph, recipe.ids[made.size()]};
    const auto replaced = std::ranges::find(indices, same);
    if (replaced != indices.end()) {
      made.push_back(values[static_cast<std::size_t>(replaced - indices.begin())]);
    } else if (node.kind == Graph::Kind::element) {
      made.push_back(read(node.operands[1], made[node.operands[0]]));
    } else {
      made.push_back(node.arguments().empty() ? same : graph.like(node, made));
    }
  }
  return made.back();
}

double Arrays::operations_in(Expr element) const {
  double operations = 0;
  for (const std::uint32_t id : graph.reachable({&element, 1})) {
    const Graph::Node& node = graph[id];
    if (node.kind == Graph::Kind::element && graph[node.operands[0]].constancy != Constancy::known)
      operations += 2 * static_cast<double>(length(node.operands[1]));
    if (node.kind == Graph::Kind::operation && node.varies()) ++operations;
  }
  return operations;
}

double Arrays::unrolled_operations() const {
  double total = 0;
  for (const Array& array : arrays_) {
    if (array.mixing) total += 2 * array.mixing->terms();
    if (array.element.graph != nullptr)
      total += static_cast<double>(count(array.indices)) * (1 + operations_in(array.element));
  }
  return total;
}

}  // namespace ipf::impl
