#pragma once

#include <unordered_map>

#include "model/arrays/arrays.hpp"

namespace ipf::impl {

/// Writes arrays out element by element in another graph, where the solvers can see each one's sparsity.
class Unroller {
 public:
  /// That graph's variables for the arrays of each kind.
  struct Inputs {
    std::span<const Expr> states, noises, external;
    std::map<std::size_t, Expr> by_slot;  ///< for the uniforms that are to differ between lanes
  };

  Unroller(const Arrays& arrays, Graph& graph, Inputs inputs)
      : arrays_(arrays), graph_(graph), inputs_(std::move(inputs)) {}

  Expr element(ArrayId array, std::size_t place);
  /// A formula over `indices`, at one place.
  Expr element(Expr formula, std::span<const Expr> indices, std::size_t place);

 private:
  Expr build(ArrayId id, std::size_t place);
  Expr mixed(const Array& array, std::size_t place);
  Expr chosen(ArrayId array, Expr place);
  Expr chosen_among(ArrayId array, Expr place, std::size_t first, std::size_t end);

  const Arrays& arrays_;
  Graph& graph_;
  Inputs inputs_;
  std::unordered_map<ArrayId, Exprs> built_;
  std::unordered_map<std::uint32_t, Recipe> recipes_;
  std::map<std::pair<ArrayId, std::uint32_t>, Expr> choices_;
};

}  // namespace ipf::impl
