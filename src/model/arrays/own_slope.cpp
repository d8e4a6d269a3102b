#include <algorithm>

#include "model/arrays/arrays.hpp"
#include "model/graph/derivative.hpp"
#include "model/graph/functions.hpp"

namespace ipf::impl {
namespace {

class SlopeFinder {
 public:
  SlopeFinder(Arrays& arrays, ArrayId states, Expr place) : arrays_(arrays), states_(states), place_(place) {}

  Expr of(Expr formula) {
    Graph& graph = arrays_.graph;
    std::vector<KnownGradient> known;
    for (const std::uint32_t id : graph.reachable({&formula, 1})) {
      if (graph[id].kind != Graph::Kind::element || !graph[id].varies()) continue;
      const Expr slope = of_reading({&graph, id});
      if (!slope.is_zero()) known.push_back({{&graph, id}, {{0, slope}}});
    }
    return entry_at(graph, RoughSlopes({&formula, 1}, {}, known)[0], 0);
  }

 private:
  /// The slope of a whole array's sum that reads each state only in its own term, as a mean does.
  std::optional<Expr> own_term(const Array& array) {
    if (array.summed == 0 || array.summed != array.indices.size() ||
        arrays_.count(array.indices) != arrays_.length(states_))
      return std::nullopt;
    const Exprs own_indices = arrays_.indices_in(place_);
    const auto extent = [this](Expr index) { return arrays_.extent(index); };
    if (!std::ranges::equal(own_indices, array.indices, {}, extent, extent) || arrays_.place(own_indices) != place_)
      return std::nullopt;
    const Expr summed = arrays_.place(array.indices);
    for (const std::uint32_t id : arrays_.graph.reachable({&array.element, 1})) {
      const Graph::Node& node = arrays_.graph[id];
      if (node.kind != Graph::Kind::element || !node.varies()) continue;
      if (node.operands[1] == states_ ? node.operands[0] != summed.id
                                      : arrays_[node.operands[1]].element.graph != nullptr)
        return std::nullopt;
    }
    return arrays_.at(array.element, array.indices, own_indices);
  }

  Expr of_reading(Expr reading) {
    if (const auto found = slopes_.find(reading.id); found != slopes_.end()) return found->second;
    Graph& graph = arrays_.graph;
    const ArrayId id = graph[reading.id].operands[1];
    const Expr place{&graph, graph[reading.id].operands[0]};
    if (id == states_) return place == place_ ? graph.constant(1) : call(Op::equal, place, place_);
    const Array& array = arrays_[id];
    if (array.element.graph == nullptr) return graph.constant(0);

    if (const std::optional<Expr> term = own_term(array)) return slopes_[reading.id] = of(*term);

    // The element that is read is written out in place, with new indices for any sum.
    Exprs values(array.indices.size());
    Expr rest = call(Op::max, place, graph.constant(0));
    for (std::size_t k = values.size(); k-- > 0;) {
      const std::size_t extent = arrays_.extent(array.indices[k]);
      const bool is_summed = k + array.summed >= values.size();
      values[k] = is_summed ? arrays_.index(extent) : modulo(rest, graph.constant(static_cast<double>(extent)));
      if (!is_summed) rest = graph.quotient(rest - values[k], graph.constant(static_cast<double>(extent)));
    }
    Expr slope = of(arrays_.at(array.element, array.indices, values));
    if (array.summed > 0) slope = arrays_.sum(slope, {values.end() - static_cast<long>(array.summed), values.end()});
    return slopes_[reading.id] = select(less(place, graph.constant(0)), graph.constant(0), slope);
  }

  Arrays& arrays_;
  ArrayId states_;
  Expr place_;
  std::map<std::uint32_t, Expr> slopes_;
};

}  // namespace

Expr slope_by_element(Arrays& arrays, Expr formula, ArrayId states, Expr place) {
  return SlopeFinder(arrays, states, place).of(formula);
}

}  // namespace ipf::impl
