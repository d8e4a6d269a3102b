#pragma once

// model/arrays/ keeps an array as one element's formula. It can be run as a loop, or unrolled for the solvers, and
// both give the same bits.

#include <deque>
#include <map>
#include <memory>

#include "model/arrays/mixing.hpp"
#include "model/graph/graph.hpp"

namespace ipf::impl {

using ArrayId = std::uint32_t;

/// Numbers that an element's formula can read, by their place.
struct Array {
  enum class Kind : std::uint8_t {
    constants,
    uniforms,  ///< this and the next three are a stretch of those inputs, from `first`
    states,
    noises,
    external,
    formula,  ///< `element` at each value of the indices
    sum,      ///< the same, added up over the last `summed` of them
    mixed,    ///< `mixing` applied to `source`
  };

  Kind kind;
  std::size_t size = 1;  ///< unless it has indices
  std::size_t first = 0;
  std::span<const double> constants;
  Exprs indices;  ///< the last runs fastest
  std::size_t summed = 0;
  Expr element;
  ArrayId source = 0;
  std::shared_ptr<const Mixing> mixing;
  Constancy constancy = Constancy::varying;
};

/// An expression's nodes, operands first, with operands numbered by their place here.
struct Recipe {
  explicit Recipe(Expr expr);
  std::vector<std::uint32_t> ids;
  std::vector<Graph::Node> nodes;
};

/// A model's arrays, and the graph of their elements' formulas. No array depends on itself.
class Arrays {
 public:
  /// The place that reads as zero: it is past a wall. Any other that the array lacks reads as NaN.
  static constexpr double beyond_wall = -1;

  Graph graph;

  Arrays() = default;
  /// A copy with a graph of its own, in which more formulas may be derived.
  Arrays(const Arrays& other);
  /// This copy's counterparts of the original's expressions.
  Expr own(Expr expr) { return expr.graph != nullptr ? Expr{&graph, expr.id} : expr; }
  Exprs own(std::span<const Expr> exprs);

  /// A new loop variable, which counts from zero.
  Expr index(std::size_t extent);
  /// The variables for arrays of these lengths. They are the same each time, so equal formulas are one.
  Exprs indices(const std::vector<std::size_t>& lengths);
  [[nodiscard]] std::size_t extent(Expr index) const { return extents_[graph[index.id].operands[0]]; }
  [[nodiscard]] std::size_t count(std::span<const Expr> indices) const;
  /// In the order in which they were made.
  Exprs indices_in(Expr expr);
  /// The place of the present element in an array over these indices.
  Expr place(std::span<const Expr> indices);

  ArrayId add(Array array);
  ArrayId formula(Exprs indices, Expr element);
  Expr read(ArrayId array, Expr place);
  /// Pairwise, in the order of `LongSum`.
  Expr sum(Expr term, const Exprs& over);

  [[nodiscard]] const Array& operator[](ArrayId id) const { return arrays_[id]; }
  [[nodiscard]] std::size_t length(ArrayId id) const;

  /// The expression with other values for some indices.
  Expr at(Expr expr, std::span<const Expr> indices, std::span<const Expr> values);

  /// A known expression that is 0 at the elements where unrolling makes `expr` vanish: where a factor is a known zero
  /// or lies past a wall, even if the other is NaN.
  Expr survival(Expr expr);
  /// The expression with that written into it, so that a loop gives the same.
  Expr with_vanishing_terms(Expr expr);

  /// Visits each node that the expressions need, in the arrays that they read too, once for each formula.
  template <class Visit>
  void walk(Exprs roots, Visit visit) const {
    std::vector<bool> seen;
    for (std::size_t next = 0; next < roots.size(); ++next) {
      for (const std::uint32_t id : graph.reachable({&roots[next], 1})) {
        visit(graph[id]);
        if (graph[id].kind != Graph::Kind::element) continue;
        const ArrayId read = graph[id].operands[1];
        seen.resize(arrays_.size());
        if (!seen[read] && arrays_[read].element.graph != nullptr) roots.push_back(arrays_[read].element);
        seen[read] = true;
      }
    }
  }

  /// About how many operations one element of a formula is, when unrolled.
  [[nodiscard]] double operations_in(Expr element) const;
  /// About how many operations all the arrays are, when unrolled.
  [[nodiscard]] double unrolled_operations() const;

 private:
  Expr survival_of_reading(ArrayId id, Expr place);

  std::deque<Array> arrays_;
  std::map<std::uint32_t, Expr> survivals_;
  std::map<ArrayId, std::optional<ArrayId>> array_survivals_;
  std::vector<std::size_t> extents_;
  std::map<std::pair<std::size_t, std::size_t>, Expr> by_axis_and_length_;
};

/// Adds numbers in the order in which `LongSum` adds expressions.
template <class Term>
double pairwise_sum(std::size_t count, Term term) {
  std::array<double, 64> partial;
  std::size_t depth = 0;
  for (std::size_t k = 0; k < count; ++k) {
    double value = term(k);
    for (std::size_t carry = k; carry % 2 == 1; carry /= 2) value = partial[--depth] + value;
    partial[depth++] = value;
  }
  double total = 0;
  while (depth > 0) total += partial[--depth];
  return total;
}

/// The derivative of an element's formula by one element of an array of states, through all the arrays that it reads.
Expr slope_by_element(Arrays& arrays, Expr formula, ArrayId states, Expr place);

}  // namespace ipf::impl
