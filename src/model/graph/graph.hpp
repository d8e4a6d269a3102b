#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>
#include <vector>

#include "core/kernels.hpp"

namespace ipf::impl {

class Graph;

/// How often a value can change, from never to most often.
enum class Constancy : std::uint8_t {
  known,    ///< it follows from numbers and indices
  fixed,    ///< from those and parameters
  shared,   ///< from those, time and data, so all particles have the same
  varying,  ///< between particles
};

/// A node of a graph. Arithmetic on these builds more nodes.
struct Expr {
  Graph* graph = nullptr;
  std::uint32_t id = 0;

  bool operator==(const Expr&) const = default;
  [[nodiscard]] std::optional<double> constant() const;
  [[nodiscard]] bool is_zero() const { return constant() == 0.0; }
  [[nodiscard]] Constancy constancy() const;
  [[nodiscard]] bool varies() const { return constancy() == Constancy::varying; }
};
using Exprs = std::vector<Expr>;

/// All the expressions of a model and its solvers. Equal expressions are one node, constants are folded, and zeros
/// vanish, so a matrix computation written densely costs only what its sparsity needs. Operands precede their users.
class Graph {
 public:
  enum class Kind : std::uint8_t {
    constant,
    uniform,   ///< an input that all particles share: time, a parameter, a datum
    variable,  ///< an input with a value for each particle
    operation,
    bound,  ///< a floor or ceiling on a state: a min or max that derivatives look through
    // These occur only in the formulas of `Arrays`.
    index,
    element,  ///< its operands are a place, and an array's number
  };

  struct Node {
    Kind kind = Kind::constant;
    Op op = Op::copy;
    Constancy constancy = Constancy::known;
    std::array<std::uint32_t, 3> operands{};  ///< a constant's bits, or an input's number

    bool operator==(const Node&) const = default;
    [[nodiscard]] std::span<const std::uint32_t> arguments() const;
    [[nodiscard]] double value() const;
    [[nodiscard]] bool varies() const { return constancy == Constancy::varying; }
  };

  Graph();
  /// A copy with the same ids, which may grow even if the original is frozen.
  Graph(const Graph& other) : nodes_(other.nodes_), table_(other.table_) {}
  Graph& operator=(const Graph&) = delete;

  /// From now on, to make a new node is a programming error.
  void freeze() { is_frozen_ = true; }

  Expr constant(double value);
  Expr uniform(std::size_t slot, Constancy constancy = Constancy::shared);
  Exprs variables(std::size_t count);
  Expr operation(Op op, Expr a, Expr b = {}, Expr c = {});
  /// A true division, where `/` may multiply by the inverse: 49 / 49 is then not quite 1.
  Expr quotient(Expr a, Expr b);
  Expr bound(Op min_or_max, Expr value, Expr limit);
  Expr index(std::size_t number);
  Expr element(std::uint32_t array, Expr place, Constancy of_array);
  /// The operation or bound of another graph's node, whose operands number `values`. Unlike `operation`, it makes no
  /// simplification that could change a bit of the result.
  Expr like(const Node& node, std::span<const Expr> values);

  [[nodiscard]] const Node& operator[](std::uint32_t id) const { return nodes_[id]; }
  [[nodiscard]] std::size_t size() const { return nodes_.size(); }

  /// The nodes that `roots` need, operands first.
  [[nodiscard]] std::vector<std::uint32_t> reachable(std::span<const Expr> roots) const;

 private:
  Expr intern(const Node& node);
  std::uint32_t& slot_of(const Node& node);
  Expr exact_operation(Op op, Expr a, Expr b, Expr c);
  std::optional<Expr> simplified(Op op, Expr a, Expr b, Expr c);
  std::optional<Expr> rewritten(Op op, Expr a, Expr b);
  std::optional<Expr> inside(Expr expr, Op outer);
  std::optional<Expr> simplified_power(Expr base, double exponent);

  std::vector<Node> nodes_;
  std::vector<std::uint32_t> table_;
  bool is_frozen_ = false;
};

inline Expr operator-(Expr a) { return a.graph->operation(Op::negate, a); }
inline Expr operator+(Expr a, Expr b) { return a.graph->operation(Op::add, a, b); }
inline Expr operator-(Expr a, Expr b) { return a.graph->operation(Op::subtract, a, b); }
inline Expr operator*(Expr a, Expr b) { return a.graph->operation(Op::multiply, a, b); }
inline Expr operator/(Expr a, Expr b) { return a.graph->operation(Op::divide, a, b); }
inline Expr operator+(double a, Expr b) { return b.graph->constant(a) + b; }
inline Expr operator-(double a, Expr b) { return b.graph->constant(a) - b; }
inline Expr operator*(double a, Expr b) { return b.graph->constant(a) * b; }
inline Expr operator/(double a, Expr b) { return b.graph->constant(a) / b; }
inline Expr call(Op op, Expr a, Expr b = {}) { return a.graph->operation(op, a, b); }
inline Expr sqrt(Expr a) { return call(Op::sqrt, a); }
inline Expr exp(Expr a) { return call(Op::exp, a); }
inline Expr log(Expr a) { return call(Op::log, a); }
inline Expr less(Expr a, Expr b) { return call(Op::less, a, b); }
inline Expr select(Expr condition, Expr yes, Expr no) {
  return condition.graph->operation(Op::select, condition, yes, no);
}

}  // namespace ipf::impl
