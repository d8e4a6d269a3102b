#include "model/graph/graph.hpp"

#include <algorithm>
#include <bit>
#include <cmath>

#include "core/digest.hpp"
#include "core/error.hpp"
#include "core/limits.hpp"

namespace ipf::impl {
namespace {

constexpr std::uint32_t vacant = ~std::uint32_t{0};

}  // namespace

std::optional<double> Expr::constant() const {
  const Graph::Node& node = (*graph)[id];
  return node.kind == Graph::Kind::constant ? std::optional(node.value()) : std::nullopt;
}

Constancy Expr::constancy() const { return (*graph)[id].constancy; }

std::span<const std::uint32_t> Graph::Node::arguments() const {
  if (kind == Kind::element) return {operands.data(), 1};
  return {operands.data(), kind == Kind::operation || kind == Kind::bound ? operand_count(op) : 0};
}

double Graph::Node::value() const { return std::bit_cast<double>((std::uint64_t{operands[0]} << 32U) | operands[1]); }

Graph::Graph() : table_(64, vacant) { constant(0); }

std::uint32_t& Graph::slot_of(const Node& node) {
  const std::uint64_t head = (std::uint64_t{node.operands[0]} << 32U) | node.operands[1];
  const std::uint64_t tail = (std::uint64_t{node.operands[2]} << 8U) | static_cast<std::uint8_t>(node.op);
  for (std::size_t at = scrambled(head + golden_stride * tail);; ++at) {
    std::uint32_t& slot = table_[at & (table_.size() - 1)];
    if (slot == vacant || nodes_[slot] == node) return slot;
  }
}

Expr Graph::intern(const Node& node) {
  if (2 * nodes_.size() >= table_.size()) {
    table_.assign(4 * table_.size(), vacant);
    for (std::uint32_t id = 0; id < nodes_.size(); ++id) slot_of(nodes_[id]) = id;
  }
  std::uint32_t& slot = slot_of(node);
  if (slot == vacant) {
    if (is_frozen_) throw std::logic_error("a built model's graph cannot grow");
    if (nodes_.size() >= limits::operations) {
      throw InputError(fmt::format("the model needs more than {} operations; give its step as a compiled plug-in",
                                   limits::operations));
    }
    slot = static_cast<std::uint32_t>(nodes_.size());
    nodes_.push_back(node);
  }
  return {this, slot};
}

Expr Graph::constant(double value) {
  const auto bits = std::bit_cast<std::uint64_t>(value + 0.0);
  return intern({.operands = {static_cast<std::uint32_t>(bits >> 32U), static_cast<std::uint32_t>(bits), 0}});
}

Expr Graph::uniform(std::size_t slot, Constancy constancy) {
  return intern({Kind::uniform, Op::copy, constancy, {static_cast<std::uint32_t>(slot), 0, 0}});
}

Exprs Graph::variables(std::size_t count) {
  Exprs result(count);
  for (Expr& variable : result) {
    variable =
        intern({Kind::variable, Op::copy, Constancy::varying, {static_cast<std::uint32_t>(nodes_.size()), 0, 0}});
  }
  return result;
}

Expr Graph::index(std::size_t number) {
  return intern({.kind = Kind::index, .operands = {static_cast<std::uint32_t>(number), 0, 0}});
}

Expr Graph::element(std::uint32_t array, Expr place, Constancy of_array) {
  return intern({Kind::element, Op::copy, std::max(of_array, place.constancy()), {place.id, array, 0}});
}

Expr Graph::bound(Op min_or_max, Expr value, Expr limit) {
  if (value.constant() && limit.constant()) return operation(min_or_max, value, limit);
  return intern({Kind::bound, min_or_max, std::max(value.constancy(), limit.constancy()), {value.id, limit.id, 0}});
}

Expr Graph::quotient(Expr a, Expr b) { return exact_operation(Op::divide, a, b, {}); }

Expr Graph::like(const Node& node, std::span<const Expr> values) {
  std::array<Expr, 3> given{};
  std::ranges::transform(node.arguments(), given.begin(), [&](std::uint32_t k) { return values[k]; });
  // A known zero removes what is not known, even where that turns out to be infinite.
  const bool vanishes =
      node.op == Op::multiply ? given[0].is_zero() || given[1].is_zero() : node.op == Op::divide && given[0].is_zero();
  if (vanishes && node.constancy != Constancy::known) return constant(0);
  return node.kind == Kind::bound ? bound(node.op, given[0], given[1])
                                  : exact_operation(node.op, given[0], given[1], given[2]);
}

Expr Graph::operation(Op op, Expr a, Expr b, Expr c) {
  const std::optional<Expr> cheaper = rewritten(op, a, b);
  return cheaper ? *cheaper : exact_operation(op, a, b, c);
}

Expr Graph::exact_operation(Op op, Expr a, Expr b, Expr c) {
  Node node{Kind::operation, op, Constancy::known, {a.id, b.id, c.id}};
  bool all_constant = true;
  for (const std::uint32_t id : node.arguments()) {
    node.constancy = std::max(node.constancy, nodes_[id].constancy);
    all_constant &= nodes_[id].kind == Kind::constant;
  }
  if (all_constant) return constant(apply(op, nodes_[a.id].value(), nodes_[b.id].value(), nodes_[c.id].value()));
  if (const std::optional<Expr> simpler = simplified(op, a, b, c)) return *simpler;
  if ((op == Op::add || op == Op::multiply) && b.id < a.id) std::swap(node.operands[0], node.operands[1]);
  return intern(node);
}

std::optional<Expr> Graph::inside(Expr expr, Op outer) {
  const Node& node = nodes_[expr.id];
  return node.kind == Kind::operation && node.op == outer ? std::optional(Expr{this, node.operands[0]}) : std::nullopt;
}

/// Cheaper forms, which may round differently. Arithmetic on indices stays as it is written.
std::optional<Expr> Graph::rewritten(Op op, Expr a, Expr b) {
  if (a.constancy() == Constancy::known && (b.graph == nullptr || b.constancy() == Constancy::known))
    return std::nullopt;
  if (op == Op::log) return inside(a, Op::exp);
  if (op == Op::pow) {
    if (const auto exponent = b.constant()) return simplified_power(a, *exponent);
  }
  if (op != Op::divide || a.is_zero()) return std::nullopt;
  if (a.varies() && !b.varies()) return a * (1 / b);
  if (const auto exponent = inside(b, Op::exp)) return a * exp(-*exponent);
  return std::nullopt;
}

std::optional<Expr> Graph::simplified(Op op, Expr a, Expr b, Expr c) {
  switch (op) {
    case Op::negate: return inside(a, Op::negate);
    case Op::add:
      if (a.is_zero()) return b;
      if (b.is_zero()) return a;
      if (const auto positive = inside(b, Op::negate)) return a - *positive;
      if (const auto positive = inside(a, Op::negate)) return b - *positive;
      break;
    case Op::subtract:
      if (b.is_zero()) return a;
      if (a.is_zero()) return -b;
      if (const auto positive = inside(b, Op::negate)) return a + *positive;
      break;
    case Op::multiply:
      if (b.constant()) std::swap(a, b);
      if (a.is_zero()) return a;
      if (a.constant() == 1.0) return b;
      if (a.constant() == -1.0) return -b;
      break;
    case Op::divide:
      if (a.is_zero()) return a;
      break;
    case Op::select:
      if (b == c) return b;
      if (const auto condition = a.constant()) return *condition != 0 ? b : c;
      break;
    default: break;
  }
  return std::nullopt;
}

std::optional<Expr> Graph::simplified_power(Expr base, double exponent) {
  if (exponent == 0.5) return sqrt(base);
  if (exponent != std::floor(exponent) || std::abs(exponent) > 16) return std::nullopt;
  Expr result = constant(1);
  for (auto bits = static_cast<unsigned>(std::abs(exponent)); bits > 0; bits >>= 1U, base = base * base) {
    if ((bits & 1U) != 0) result = result * base;
  }
  return exponent < 0 ? 1 / result : result;
}

std::vector<std::uint32_t> Graph::reachable(std::span<const Expr> roots) const {
  thread_local std::vector<bool> marks;  // all false between calls, so the cost is that of what is found
  std::vector<bool>& seen = marks;
  if (seen.size() < nodes_.size()) seen.resize(nodes_.size());
  std::vector<std::uint32_t> found;
  const auto visit = [&](std::uint32_t id) {
    if (!seen[id]) found.push_back(id);
    seen[id] = true;
  };
  for (const Expr root : roots) visit(root.id);
  for (std::size_t next = 0; next < found.size();) {
    for (const std::uint32_t id : nodes_[found[next++]].arguments()) visit(id);
  }
  for (const std::uint32_t id : found) seen[id] = false;
  std::sort(found.begin(), found.end());
  return found;
}

}  // namespace ipf::impl
