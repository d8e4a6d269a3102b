#include "model/evaluation/ranges.hpp"

#include <cmath>

namespace ipf::impl {
namespace {

Interval hull(Interval a, Interval b) { return {std::min(a.low, b.low), std::max(a.high, b.high)}; }

Interval product(Interval a, Interval b) {
  const auto times = [](double x, double y) { return x == 0 || y == 0 ? 0 : x * y; };
  const auto [low, high] =
      std::minmax({times(a.low, b.low), times(a.low, b.high), times(a.high, b.low), times(a.high, b.high)});
  return {low, high};
}

Interval image(Op op, Interval a, Interval b, Interval c) {
  if (a.low == a.high && b.low == b.high && c.low == c.high)
    return {apply(op, a.low, b.low, c.low), apply(op, a.low, b.low, c.low)};
  switch (op) {
    case Op::negate: return {-a.high, -a.low};
    case Op::sqrt:
    case Op::log: a.low = std::max(a.low, 0.0); [[fallthrough]];
    case Op::round:
    case Op::exp:
    case Op::atan:
    case Op::tanh: return {apply(op, a.low), apply(op, a.high)};
    case Op::erfc: return {apply(op, a.high), apply(op, a.low)};
    case Op::sin:
    case Op::cos: return {-1, 1};
    case Op::add: return {a.low + b.low, a.high + b.high};
    case Op::subtract: return {a.low - b.high, a.high - b.low};
    case Op::multiply: return product(a, b);
    case Op::divide: return b.low > 0 || b.high < 0 ? product(a, {1 / b.high, 1 / b.low}) : Interval();
    case Op::min:
    case Op::max: return {apply(op, a.low, b.low), apply(op, a.high, b.high)};
    case Op::abs:
    case Op::poisson_draw:
    case Op::gamma_draw:
    case Op::negative_binomial_draw: return {0, infinity};
    case Op::binomial_draw: return {0, b.high};
    case Op::less:
    case Op::less_equal:
    case Op::equal: return {0, 1};
    case Op::select: return hull(b, c);
    default: return {};
  }
}

/// The ranges after a transition, from those before it.
std::vector<Interval> ranges_after(const Unrolled& model, const Transition& transition,
                                   const std::vector<Interval>& before, std::span<const double> parameters) {
  const Graph& graph = *model.graph;
  std::unordered_map<std::uint32_t, Interval> found;
  for (std::size_t row = 0; row < before.size(); ++row) found[model.states[row].id] = before[row];
  for (const std::uint32_t id : graph.reachable(transition.next)) {
    const Graph::Node& node = graph[id];
    const std::size_t parameter = node.operands[0] - Symbols::first_parameter_slot;
    if (node.kind == Graph::Kind::constant) found[id] = {node.value(), node.value()};
    if (node.kind == Graph::Kind::uniform && parameter < parameters.size())
      found[id] = {parameters[parameter], parameters[parameter]};
    if (node.arguments().empty()) continue;
    std::array<Interval, 3> of{{{0, 0}, {0, 0}, {0, 0}}};
    std::ranges::transform(node.arguments(), of.begin(), [&](std::uint32_t operand) { return found[operand]; });
    // A draw that fails is NaN, which is no value of a living particle.
    if (node.op == Op::select && std::isnan(of[2].low)) of[2] = of[1];
    const Interval own = image(node.op, of[0], of[1], of[2]);
    found[id] = own.low <= own.high ? own : Interval();
  }
  std::vector<Interval> after;
  for (const Expr next : transition.next) after.push_back(found[next.id]);
  return after;
}

}  // namespace

// An end that moves is sent on to 0, 1 or infinity, so that the search ends. One last step then brings back what bounds
// hold.
std::vector<Interval> state_ranges(const Unrolled& model, std::span<const double> parameters) {
  const std::vector<Interval> first =
      ranges_after(model, model.initial, std::vector<Interval>(model.state_count()), parameters);
  for (std::vector<Interval> widened = first;;) {
    std::vector<Interval> next = ranges_after(model, model.step, widened, parameters);
    const std::vector<Interval> before = widened;
    for (std::size_t row = 0; row < next.size(); ++row) {
      if (next[row].low < widened[row].low) widened[row].low = next[row].low < 0 ? -infinity : 0;
      if (next[row].high > widened[row].high) widened[row].high = next[row].high > 1 ? infinity : 1;
      next[row] = hull(first[row], next[row]);
    }
    if (widened == before) return next;
  }
}

}  // namespace ipf::impl
