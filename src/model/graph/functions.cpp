#include "model/graph/functions.hpp"

#include <numbers>

#include "model/graph/special.hpp"

namespace ipf::impl {
namespace {

template <Op Operation>
constexpr Function unary{1, [](const Exprs& x) { return call(Operation, x[0]); }};
template <Op Operation>
constexpr Function binary{2, [](const Exprs& x) { return call(Operation, x[0], x[1]); }};

Expr is_true(Expr x) { return 1 - call(Op::equal, x, x.graph->constant(0)); }

Expr lesser(Expr a, double b) { return less(a, a.graph->constant(b)); }

/// `whole`, with the slope of x, so that a particle can be steered through it.
Expr looked_through(Expr x, Expr whole) {
  return x.varies() ? x.graph->bound(Op::max, x.graph->bound(Op::min, x, whole), whole) : whole;
}

Expr sinh_of(Expr x) {
  const Expr slope = call(Op::tanh, x);
  return slope * (0.5 * (exp(x) + exp(-x)));
}

Expr erf_of(Expr x) {
  const Expr s = x * x;
  const Expr series = 2 * std::numbers::inv_sqrtpi * x * (1 - s * (1.0 / 3 - s * (0.1 - 1.0 / 42 * s)));
  return select(lesser(s, 4e-4), series, 1 - call(Op::erfc, x));
}

Expr logistic_of(Expr x) {
  const Expr small = exp(select(lesser(x, 0), x, -x));
  return select(lesser(x, 0), small, x.graph->constant(1)) / (1 + small);
}

Expr cosine_for(Expr sine) { return sqrt((1 - sine) * (1 + sine)); }

}  // namespace

Expr floor_of(Expr x) {
  const Expr nearest = call(Op::round, x);
  return nearest - less(x, nearest);
}

Expr modulo(Expr a, Expr b) { return a - b * floor_of(a.graph->quotient(a, b)); }

const std::map<std::string, Function>& functions() {
  static const std::map<std::string, Function> table{
      {"+", binary<Op::add>},
      {"-", binary<Op::subtract>},
      {"*", binary<Op::multiply>},
      {"/", binary<Op::divide>},
      {"^", binary<Op::pow>},
      {"<", binary<Op::less>},
      {"<=", binary<Op::less_equal>},
      {"==", binary<Op::equal>},
      {">", {2, [](const Exprs& x) { return less(x[1], x[0]); }}},
      {">=", {2, [](const Exprs& x) { return call(Op::less_equal, x[1], x[0]); }}},
      {"!=", {2, [](const Exprs& x) { return 1 - call(Op::equal, x[0], x[1]); }}},
      {"&&", {2, [](const Exprs& x) { return is_true(x[0]) * is_true(x[1]); }}},
      {"||", {2, [](const Exprs& x) { return call(Op::max, is_true(x[0]), is_true(x[1])); }}},
      {"!", {1, [](const Exprs& x) { return 1 - is_true(x[0]); }}},
      {"floor", {1, [](const Exprs& x) { return looked_through(x[0], floor_of(x[0])); }}},
      {"ceil", {1, [](const Exprs& x) { return looked_through(x[0], -floor_of(-x[0])); }}},
      {"round", {1, [](const Exprs& x) { return looked_through(x[0], call(Op::round, x[0])); }}},
      {"mod", {2, [](const Exprs& x) { return modulo(x[0], x[1]); }}},
      {"asin", {1, [](const Exprs& x) { return call(Op::atan2, x[0], cosine_for(x[0])); }}},
      {"acos", {1, [](const Exprs& x) { return call(Op::atan2, cosine_for(x[0]), x[0]); }}},
      {"sinh", {1, [](const Exprs& x) { return sinh_of(x[0]); }}},
      {"cosh", {1, [](const Exprs& x) { return 0.5 * (exp(x[0]) + exp(-x[0])); }}},
      {"erf", {1, [](const Exprs& x) { return erf_of(x[0]); }}},
      {"normal_cdf", {1, [](const Exprs& x) { return normal_cdf(x[0]); }}},
      {"log1p", {1, [](const Exprs& x) { return log_one_plus(x[0]); }}},
      {"expm1", {1, [](const Exprs& x) { return exp_minus_one(x[0]); }}},
      {"logistic", {1, [](const Exprs& x) { return logistic_of(x[0]); }}},
      {"if", {3, [](const Exprs& x) { return select(x[0], x[1], x[2]); }}},
      {"log10", {1, [](const Exprs& x) { return std::numbers::log10e * log(x[0]); }}},
      {"negate", unary<Op::negate>},
      {"exp", unary<Op::exp>},
      {"log", unary<Op::log>},
      {"sqrt", unary<Op::sqrt>},
      {"abs", unary<Op::abs>},
      {"sin", unary<Op::sin>},
      {"cos", unary<Op::cos>},
      {"tan", unary<Op::tan>},
      {"atan", unary<Op::atan>},
      {"tanh", unary<Op::tanh>},
      {"lgamma", unary<Op::lgamma>},
      {"atan2", binary<Op::atan2>},
      {"min", binary<Op::min>},
      {"max", binary<Op::max>},
  };
  return table;
}

}  // namespace ipf::impl
