#include "model/graph/derivative.hpp"

#include <algorithm>
#include <numbers>
#include <numeric>

namespace ipf::impl {
namespace {

/// A draw is a staircase, or at best a costly curve. Its slopes are taken to be those of mean + sd z.
Expr partial_of_draw(Op op, const std::array<Expr, 3>& given, std::size_t by) {
  const auto [z, a, b] = given;
  Graph& graph = *z.graph;
  const Expr one = graph.constant(1);
  Expr variance = a;
  std::array<Expr, 2> mean_slopes{one, graph.constant(0)};
  std::array<Expr, 2> variance_slopes = mean_slopes;
  if (op == Op::binomial_draw) {
    variance = a * b * (1 - b);
    mean_slopes = {b, a};
    variance_slopes = {b * (1 - b), a * (1 - 2 * b)};
  } else if (op == Op::negative_binomial_draw) {
    variance = a + a * a / b;
    variance_slopes = {1 + 2 * a / b, -(a * a / (b * b))};
  }
  const Expr sd = sqrt(variance);
  // The slope of a small sd is huge, and tells nothing of a draw that is nearly always zero.
  return by == 0 ? sd : mean_slopes.at(by - 1) + 0.5 * z * variance_slopes.at(by - 1) / call(Op::max, sd, one);
}

/// By central differences, for an operand that is positive.
Expr differenced(Op op, std::array<Expr, 3> given, std::size_t by) {
  const Expr centre = given.at(by);
  const auto at = [&](double factor) {
    given.at(by) = factor * centre;
    return centre.graph->operation(op, given[0], given[1], given[2]);
  };
  const Expr above = at(1.00001);
  return (above - at(0.99999)) / (0.00002 * centre);
}

/// The derivative of `self` = op(a, b) by one operand.
Expr partial(Op op, Expr self, const std::array<Expr, 3>& given, std::size_t by) {
  const Expr a = given[0];
  const Expr b = given[1];
  const bool by_first = by == 0;
  Graph& graph = *self.graph;
  const Expr zero = graph.constant(0);
  switch (op) {
    case Op::negate: return graph.constant(-1);
    case Op::sqrt: return select(a, 0.5 / self, zero);  // finite at zero, where square-root noise often sits
    case Op::abs: return less(zero, a) - less(a, zero);
    case Op::exp: return self;
    case Op::log: return 1 / a;
    case Op::sin: return call(Op::cos, a);
    case Op::cos: return -call(Op::sin, a);
    case Op::tan: return 1 + self * self;
    case Op::atan: return 1 / (1 + a * a);
    case Op::tanh: return 1 - self * self;
    case Op::erfc: return -2 * std::numbers::inv_sqrtpi * exp(-(a * a));
    // SLEEF has no digamma. Nine digits steer as well as sixteen.
    case Op::lgamma: return (call(Op::lgamma, 1.00001 * a) - call(Op::lgamma, 0.99999 * a)) / (0.00002 * a);
    case Op::add: return graph.constant(1);
    case Op::subtract: return graph.constant(by_first ? 1 : -1);
    case Op::multiply: return by_first ? b : a;
    case Op::divide: return by_first ? 1 / b : -(self * (1 / b));
    case Op::pow: return by_first ? b * call(Op::pow, a, -1 + b) : self * log(a);
    case Op::atan2: return (by_first ? b : -a) / (a * a + b * b);
    case Op::min: return by_first ? less(a, b) : 1 - less(a, b);
    case Op::max: return by_first ? less(b, a) : 1 - less(b, a);
    case Op::poisson_draw:
    case Op::gamma_draw:
    case Op::binomial_draw:
    case Op::negative_binomial_draw: return partial_of_draw(op, given, by);
    case Op::log_gamma_tail:
    case Op::log_beta_tail: return differenced(op, given, by);
    default: return zero;
  }
}

// A selection, not a product with 0 or 1: the branch not taken may be NaN.
SparseVector selected(Expr condition, const SparseVector& yes, const SparseVector& no) {
  const Expr zero = condition.graph->constant(0);
  SparseVector terms;
  for (const auto& [index, value] : yes) terms.push_back({index, select(condition, value, zero)});
  for (const auto& [index, value] : no) terms.push_back({index, select(condition, zero, value)});
  return collected(std::move(terms));
}

Dependence combined(Op op, Dependence a, Dependence b, Dependence c) {
  const Dependence highest = std::max({a, b, c});
  const bool keeps_affine = op == Op::add || op == Op::subtract || op == Op::negate ||
                            (op == Op::multiply && std::min(a, b) == Dependence::none) ||
                            (op == Op::divide && b == Dependence::none) || (op == Op::select && a == Dependence::none);
  return highest == Dependence::none || keeps_affine ? highest : Dependence::nonlinear;
}

/// A value for each node that some roots need.
template <class Value>
class NodeMap {
 public:
  explicit NodeMap(std::span<const Expr> roots) : ids(roots[0].graph->reachable(roots)), values_(ids.size() + 1) {}

  /// Other nodes share one spare value.
  Value& operator[](std::uint32_t id) {
    const auto found = std::lower_bound(ids.begin(), ids.end(), id);
    return found != ids.end() && *found == id ? values_[static_cast<std::size_t>(found - ids.begin())] : values_.back();
  }

  const std::vector<std::uint32_t> ids;

 private:
  std::vector<Value> values_;
};

}  // namespace

SparseVector collected(SparseVector terms) {
  const auto by_index = [](const SparseEntry& a, const SparseEntry& b) { return a.index < b.index; };
  if (!std::is_sorted(terms.begin(), terms.end(), by_index)) std::stable_sort(terms.begin(), terms.end(), by_index);
  std::size_t kept = 0;
  for (const SparseEntry& term : terms) {
    if (kept > 0 && terms[kept - 1].index == term.index) {
      terms[kept - 1].value = terms[kept - 1].value + term.value;
    } else {
      terms[kept++] = term;
    }
  }
  terms.resize(kept);
  std::erase_if(terms, [](const SparseEntry& term) { return term.value.is_zero(); });
  return terms;
}

void add_scaled(SparseVector& terms, Expr factor, const SparseVector& vector) {
  for (const auto& [index, value] : vector) terms.push_back({index, factor * value});
}

Expr entry_at(Graph& graph, const SparseVector& vector, std::size_t index) {
  const auto found = std::ranges::lower_bound(vector, index, {}, &SparseEntry::index);
  return found != vector.end() && found->index == index ? found->value : graph.constant(0);
}

Expr add_dot(Expr start, const SparseVector& vector, std::span<const Expr> dense) {
  for (const auto& [index, value] : vector) start = start + value * dense[index];
  return start;
}

void LongSum::add(Expr term) {
  for (std::size_t carry = count_++; carry % 2 == 1; carry /= 2) {
    term = partial_sums_.back() + term;
    partial_sums_.pop_back();
  }
  partial_sums_.push_back(term);
}

Expr LongSum::total() const {
  return std::accumulate(partial_sums_.rbegin() + 1, partial_sums_.rend(), partial_sums_.back());
}

RoughSlopes::RoughSlopes(std::span<const Expr> outputs, std::span<const Expr> variables,
                         std::span<const KnownGradient> known) {
  if (outputs.empty()) return;
  Graph& graph = *outputs[0].graph;
  NodeMap<SparseVector> gradients(outputs);
  for (std::size_t i = 0; i < variables.size(); ++i) gradients[variables[i].id] = {{i, graph.constant(1)}};
  for (const auto& [variable, gradient] : known) gradients[variable.id] = gradient;
  for (const std::uint32_t id : gradients.ids) {
    const Graph::Node node = graph[id];
    if (!node.varies() || node.kind == Graph::Kind::variable || node.kind == Graph::Kind::element) continue;
    const auto [a, b, c] = node.operands;
    if (node.kind == Graph::Kind::bound) {
      gradients[id] = gradients[a];  // the true slope, zero, would leave the minimiser stuck on the floor
    } else if (node.op == Op::select) {
      gradients[id] = selected({&graph, a}, gradients[b], gradients[c]);
    } else {
      SparseVector terms;
      for (std::size_t k = 0; k < node.arguments().size(); ++k) {
        const SparseVector& inner = gradients[node.operands[k]];
        if (!inner.empty())
          add_scaled(terms, partial(node.op, {&graph, id}, {{{&graph, a}, {&graph, b}, {&graph, c}}}, k), inner);
      }
      gradients[id] = collected(std::move(terms));
    }
  }
  for (const Expr output : outputs) rows_.push_back(gradients[output.id]);
}

Expr substituted(Expr expr, Expr old, Expr replacement) {
  Graph& graph = *expr.graph;
  NodeMap<Expr> made({&expr, 1});
  for (const std::uint32_t id : made.ids) {
    const Graph::Node node = graph[id];
    std::array<Expr, 3> operands{};
    std::ranges::transform(node.arguments(), operands.begin(), [&](std::uint32_t operand) { return made[operand]; });
    if (id == old.id) {
      made[id] = replacement;
    } else {
      made[id] = node.kind == Graph::Kind::operation ? graph.operation(node.op, operands[0], operands[1], operands[2])
                                                     : Expr{&graph, id};
    }
  }
  return made[expr.id];
}

Dependence dependence(std::span<const Expr> outputs, std::span<const Expr> variables) {
  if (outputs.empty()) return Dependence::none;
  const Graph& graph = *outputs[0].graph;
  NodeMap<Dependence> kinds(outputs);
  for (const Expr variable : variables) kinds[variable.id] = Dependence::affine;
  for (const std::uint32_t id : kinds.ids) {
    const Graph::Node& node = graph[id];
    if (!node.varies() || node.kind == Graph::Kind::variable || node.kind == Graph::Kind::element) continue;
    std::array<Dependence, 3> of{};
    std::transform(node.arguments().begin(), node.arguments().end(), of.begin(),
                   [&](std::uint32_t operand) { return kinds[operand]; });
    kinds[id] = combined(node.op, of[0], of[1], of[2]);
  }
  Dependence highest = Dependence::none;
  for (const Expr output : outputs) highest = std::max(highest, kinds[output.id]);
  return highest;
}

}  // namespace ipf::impl
