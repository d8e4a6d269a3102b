#include "model/observations/observation_operator.hpp"

#include <algorithm>

namespace ipf::impl {
namespace {

Exprs varying_elements(Expr formula) {
  Exprs found;
  for (const std::uint32_t id : formula.graph->reachable({&formula, 1})) {
    if ((*formula.graph)[id].kind == Graph::Kind::element && (*formula.graph)[id].varies())
      found.push_back({formula.graph, id});
  }
  return found;
}

bool is_affine_in_elements(Expr formula) {
  return dependence({&formula, 1}, varying_elements(formula)) != Dependence::nonlinear;
}

void add_once(Exprs& list, Expr expr) {
  if (expr.varies() && std::ranges::count(list, expr) == 0) list.push_back(expr);
}

/// The largest affine parts, through which all else depends on the states. Parts that read the same one element are
/// that.
Exprs largest_affine_parts(const Exprs& formulas) {
  Exprs parts;
  Exprs open;
  for (const Expr formula : formulas) add_once(open, formula);
  for (std::size_t next = 0; next < open.size(); ++next) {
    const Expr expr = open[next];
    if (!is_affine_in_elements(expr)) {
      for (const std::uint32_t id : (*expr.graph)[expr.id].arguments()) add_once(open, {expr.graph, id});
      continue;
    }
    // Inward while one operand carries it all, so that x + 1 and 2 * x meet.
    Expr core = expr;
    for (Exprs inner{core}; inner.size() == 1;) {
      core = inner[0];
      inner.clear();
      const Graph::Node& node = (*expr.graph)[core.id];
      for (const std::uint32_t id :
           node.kind == Graph::Kind::element ? std::span<const std::uint32_t>() : node.arguments())
        add_once(inner, {expr.graph, id});
    }
    add_once(parts, core);
  }
  return parts;
}

Exprs carriers_of(const Distribution& distribution) {
  Exprs arguments = distribution.arguments;
  if (distribution.family == Family::student_t) std::swap(arguments[0], arguments[1]);  // the location comes first
  Exprs parts = largest_affine_parts(arguments);
  if (parts.size() <= 1 || distribution.family == Family::log_density) return parts;
  parts.clear();
  for (const Expr argument : arguments) {
    const Graph::Node& node = (*argument.graph)[argument.id];
    add_once(parts, node.op == Op::exp ? Expr{argument.graph, node.operands[0]} : argument);
  }
  return parts;
}

}  // namespace

ObservationOperator::ObservationOperator(Arrays& arrays, const Observed& given, bool as_normal) : observed(&given) {
  const Exprs indices = arrays.own(given.indices);
  Channel channel = given.element.mapped([&](Expr formula) { return arrays.own(formula); });
  channel.marginal.reset();
  Exprs& arguments = channel.distribution.arguments;
  is_normal =
      as_normal || (channel.has_normal_error() && !arguments[1].varies() && is_affine_in_elements(arguments[0]));
  if (as_normal && given.family() == Family::log_density)
    given.spec->distribution.refuse(
        R"(a log_density has no mean or variance for method "letkf"; use filter.method = "local")");
  if (as_normal && (channel.below || channel.above))
    given.spec->origin.refuse(
        R"(method "letkf" would take a censored value for an exact one; use filter.method = "local")");
  // An angle's mean stays in the member's own turn, so that a member's run needs no value.
  const auto moments = [&] {
    Channel plain = channel;
    plain.period.reset();
    return plain.moments();
  };
  std::tie(mean, variance) = moments();
  quantities = is_normal ? Exprs{mean} : carriers_of(channel.distribution);
  if (is_normal) add_once(quantities, variance);
  if (quantities.empty()) quantities.push_back(arrays.graph.constant(0));
  carriers = quantities.size();
  if (carriers > 2 && given.family() == Family::log_density)
    given.spec->distribution.refuse(
        "the local filter takes a log_density of at most two separate functions of the states; split it into several "
        "observations");
  for (const Expr argument : given.element.marginal ? Exprs{arrays.own(given.element.marginal->first)} : arguments)
    find_readings(arrays, argument, indices);

  Exprs inputs;
  for (std::size_t k = 0; k < carriers; ++k)
    inputs.push_back(
        arrays.read(arrays.add({Array::Kind::external, given.size(), k * given.size()}), arrays.place(indices)));
  const auto through_inputs = [&](Expr formula) {
    return formula.varies() ? arrays.at(formula, std::span(quantities).first(carriers), inputs) : formula;
  };
  if (is_normal) {
    mean = inputs[0];
    variance = through_inputs(variance);
    return;
  }
  std::ranges::transform(arguments, arguments.begin(), through_inputs);
  neg_log_density = channel.neg_log_density();
  std::tie(mean, variance) = moments();
}

void ObservationOperator::find_readings(Arrays& arrays, Expr formula, const Exprs& indices) {
  const Exprs elements = varying_elements(formula);
  const SparseVector slopes = elements.empty() ? SparseVector() : RoughSlopes({&formula, 1}, elements)[0];
  for (std::size_t k = 0; k < elements.size(); ++k) {
    const Graph::Node node = arrays.graph[elements[k].id];
    const Array& array = arrays[node.operands[1]];
    if (array.kind == Array::Kind::sum) {
      Exprs with_sum = indices;
      with_sum.insert(with_sum.end(), array.indices.end() - static_cast<long>(array.summed), array.indices.end());
      find_readings(arrays, array.element, with_sum);
    }
    const Expr place{&arrays.graph, node.operands[0]};
    if (array.kind != Array::Kind::states || (place.varies() && indices.size() != observed->indices.size())) continue;
    const Expr slope = entry_at(arrays.graph, slopes, k);
    const Expr weight = slope.varies() || slope.is_zero() ? arrays.survival(formula) : call(Op::abs, slope);
    readings.push_back(
        {node.operands[1], indices, place, weight, place.varies() ? std::optional(quantities.size()) : std::nullopt});
    if (place.varies()) quantities.push_back(place);
  }
}

}  // namespace ipf::impl
