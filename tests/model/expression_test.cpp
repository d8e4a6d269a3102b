#include <rapidcheck.h>

#include <cmath>
#include <numbers>

#include "support/models.hpp"

namespace ipf::impl {
namespace {

double value_of(const std::string& text) { return constant_value(parse_formula(text, {})); }

TEST(Expression, OperatorsBindAsInMathematics) {
  const std::vector<std::pair<std::string, double>> cases{{"-2^2", -4},
                                                          {"2^3^2", 512},
                                                          {"2**-1", 0.5},
                                                          {"1 - 2 - 3", -4},
                                                          {"8 / 4 / 2", 1},
                                                          {"2 + 3 * 4", 14},
                                                          {"(2 + 3) * 4", 20},
                                                          {"1.5D+02", 150},
                                                          {".5e1", 5},
                                                          {"1 < 2 ? 3 : 4", 3},
                                                          {"if(2 <= 1, 3, 4)", 4},
                                                          {"1 > 2 || 2 == 2 && 3 != 4", 1},
                                                          {"0 ? 1 : 0 ? 2 : 3", 3},
                                                          {"log10(1000)", 3},
                                                          {"atan2(1, 0)", std::numbers::pi / 2},
                                                          {"min(2, max(1, 3))", 2},
                                                          {"lgamma(5)", std::log(24)},
                                                          {"tan(pi / 4) + tanh(0) + cos(0)", 2}};
  for (const auto& [text, expected] : cases) EXPECT_DOUBLE_EQ(value_of(text), expected) << text;
}

TEST(Expression, FaultsAreNamed) {
  std::string chain = "1";
  for (int k = 0; k < 5000; ++k) chain += "+1";
  const std::vector<std::pair<std::string, std::string>> cases{{"1 +", "at the end"},
                                                               {"(1", "expected ')'"},
                                                               {"2 x", "an operator before 'x'"},
                                                               {"1.2.3", "'1.2.3' is not a readable number"},
                                                               {"sqr(2)", "did you mean 'sqrt'"},
                                                               {"min(1)", "takes 2"},
                                                               {"", "at the end"},
                                                               {std::string(10000, '('), "nested more than"},
                                                               {std::string(10000, '-') + "1", "nested more than"},
                                                               {chain, "chains more than"}};
  for (const auto& entry : cases) EXPECT_TRUE(refuses([&] { value_of(entry.first); }, entry.second)) << entry.first;
}

/// A random smooth expression of x and y, with a plain evaluation of it.
struct RandomExpression {
  std::string text;
  std::function<double(double, double)> value;
};

RandomExpression random_expression(int depth) {
  const int kind = *rc::gen::resize(100, rc::gen::inRange(0, depth == 0 ? 3 : 13));
  if (kind == 0) return {"x", [](double x, double) { return x; }};
  if (kind == 1) return {"y", [](double, double y) { return y; }};
  if (kind == 2) return {"p", [](double, double) { return 0.7; }};
  const RandomExpression a = random_expression(depth - 1);
  const RandomExpression b = random_expression(depth - 1);
  const auto joined = [&](const char* pattern, double (*function)(double, double)) {
    return RandomExpression{fmt::format(fmt::runtime(pattern), a.text, b.text),
                            [=](double x, double y) { return function(a.value(x, y), b.value(x, y)); }};
  };
  switch (kind) {
    case 3: return joined("({} + {})", [](double u, double v) { return u + v; });
    case 4: return joined("({} - -{})", [](double u, double v) { return u + v; });
    case 5: return joined("({} * {})", [](double u, double v) { return u * v; });
    case 6: return joined("({} / (2 + sin({})))", [](double u, double v) { return u / (2 + std::sin(v)); });
    case 7:
      return joined("(2 + cos({}))^tanh({})",
                    [](double u, double v) { return std::pow(2 + std::cos(u), std::tanh(v)); });
    case 8:
      return joined("log(exp(atan({})) + ({})^2)",
                    [](double u, double v) { return std::log(std::exp(std::atan(u)) + v * v); });
    case 9:
      return joined("atan2({}, sqrt(1 + ({})^4))",
                    [](double u, double v) { return std::atan2(u, std::sqrt(1 + std::pow(v, 4))); });
    case 10: return joined("(x > 0 ? {} : max({}, -99))", [](double u, double) { return u; });
    case 11:
      return joined("(tan(sin({})) - abs(9 + sin({})))",
                    [](double u, double v) { return std::tan(std::sin(u)) - 9 - std::sin(v); });
    default:
      return joined("min(lgamma(2 + sin({})), 9 + ({})^2)",
                    [](double u, double) { return std::lgamma(2 + std::sin(u)); });
  }
}

// A resumed run compiles its programs in another order.
TEST(Expression, FusedProductsDoNotDependOnWhatTheGraphHeldBefore) {
  const auto results = [](bool second_first) {
    Graph graph;
    const Exprs x = graph.variables(4);
    if (second_first) std::ignore = x[2] * x[3];
    const Expr first = x[0] * x[1];
    const Exprs sum{first + x[2] * x[3]};
    Block numbers(5, 64);
    RandomStream(1, Purpose::sample, 0).normals(0, 4, 0, 64, numbers.view());
    Tape(graph, {x}, {sum}, Tape::Products::fused).run({}, {numbers.view(), numbers.view(4)}, 64);
    return std::vector(numbers.row(4), numbers.row(4) + 64);
  };
  EXPECT_EQ(results(false), results(true));
}

TEST(Expression, ProgramsAndDerivativesAgreeWithPlainEvaluationAndDifferencing) {
  EXPECT_TRUE(rc::check([] {
    const RandomExpression expression = random_expression(4);
    TestModel model(spec_from("parameters.p = 0.7\nstate.y.initial = 0\nstate.x = {initial = 0, next = '" +
                              expression.text + "'}"));
    const Unrolled& form = model.stepper.form();
    Exprs outputs{form.step.next[1], form.graph->constant(0), form.graph->constant(0)};
    const RoughSlopes gradient({outputs.data(), 1}, form.states);
    for (const auto& [index, slope] : gradient[0]) outputs[1 + index] = slope;
    Block in(2, 1, 0.6);
    *in.row(0) = -1.3;
    Block out(3, 1);
    Tape(*form.graph, {form.states}, {outputs}).run(model.stepper.evaluator().uniforms(), {in.view(), out.view()}, 1);
    const auto& f = expression.value;
    constexpr double h = 1e-6;
    const std::array expected{f(0.6, -1.3), (f(0.6, -1.3 + h) - f(0.6, -1.3 - h)) / (2 * h),
                              (f(0.6 + h, -1.3) - f(0.6 - h, -1.3)) / (2 * h)};
    for (std::size_t k = 0; k < 3; ++k)
      RC_ASSERT(std::abs(*out.row(k) - expected[k]) < (k == 0 ? 1e-11 : 1e-6) * (1 + std::abs(expected[k])));
  }));
}

}  // namespace
}  // namespace ipf::impl
