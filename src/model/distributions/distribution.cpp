#include "model/distributions/distribution.hpp"

#include <cmath>
#include <numbers>
#include <random>

#include "core/numbers.hpp"
#include "core/text.hpp"
#include "model/graph/special.hpp"

namespace ipf::impl {
namespace {

struct Argument {
  const char* name;
  Requirement::Rule rule;
};

struct Signature {
  Family family;
  std::vector<Argument> arguments;
};

const std::map<std::string, Signature>& signatures() {
  using enum Requirement::Rule;
  static const std::map<std::string, Signature> table{
      {"normal", {Family::normal, {{"mean", finite}, {"sd", positive}}}},
      {"lognormal", {Family::lognormal, {{"log_mean", finite}, {"log_sd", positive}}}},
      {"student_t", {Family::student_t, {{"dof", positive}, {"location", finite}, {"scale", positive}}}},
      {"poisson", {Family::poisson, {{"rate", not_negative}}}},
      {"negative_binomial", {Family::negative_binomial, {{"mean", not_negative}, {"size", positive}}}},
      {"binomial", {Family::binomial, {{"trials", whole}, {"probability", probability}}}},
      {"gamma", {Family::gamma, {{"shape", positive}, {"scale", positive}}}},
      {"beta", {Family::beta, {{"a", positive}, {"b", positive}}}},
      {"laplace", {Family::laplace, {{"location", finite}, {"scale", positive}}}},
      {"multivariate_normal", {Family::normal, {{"mean", finite}, {"covariance", finite}}}},
      {"uniform", {Family::uniform, {{"a", finite}, {"b", finite}}}},
      {"log_density", {Family::log_density, {{"expression", finite}}}},
  };
  return table;
}

const Signature& checked_signature(const Formula& formula) {
  const Syntax& syntax = *formula.syntax;
  if (!names_a_distribution(formula)) {
    std::vector<std::string> names;
    for (const auto& [name, signature] : signatures()) names.push_back(name);
    if (syntax.kind != Syntax::Kind::call || !is_identifier(syntax.name))
      formula.refuse("expected a distribution, such as normal(mean, sd)");
    formula.refuse("unknown distribution " + in_quotes(syntax.name) + suggestion(syntax.name, names));
  }
  const std::vector<Argument>& expected = signatures().at(syntax.name).arguments;
  if (syntax.arguments.size() != expected.size()) {
    std::vector<std::string> names;
    for (const Argument& argument : expected) names.emplace_back(argument.name);
    formula.refuse(fmt::format("wrong number of arguments; write {}({})", syntax.name, listed(names)));
  }
  return signatures().at(syntax.name);
}

/// Lets the standard distributions draw from a counter-based stream.
struct StreamEngine {
  using result_type = std::uint64_t;
  const RandomStream& stream;
  std::size_t index;
  std::size_t draws = 0;

  static constexpr result_type min() { return 0; }
  static constexpr result_type max() { return ~result_type{0}; }
  result_type operator()() { return stream.bits(index, draws++); }
};

/// A count with a greater mean is normal to five digits, and the standard library's samplers lose theirs.
constexpr double nearly_normal = 1e10;

double rounded_normal(double mean, double variance, const StreamEngine& engine) {
  return std::round(mean + std::sqrt(variance) * engine.stream.normal(engine.index));
}

double poisson(double rate, StreamEngine& engine) {
  if (!(rate > 0)) return rate == 0 ? 0 : not_a_number;
  if (rate > nearly_normal) return rounded_normal(rate, rate, engine);
  return static_cast<double>(std::poisson_distribution<long>(rate)(engine));
}

double binomial(double trials, double probability, StreamEngine& engine) {
  if (!(trials >= 0 && probability >= 0 && probability <= 1)) return not_a_number;
  if (probability > 0.5) return trials - binomial(trials, 1 - probability, engine);
  const double mean = trials * probability;
  if (mean > nearly_normal) return rounded_normal(mean, mean * (1 - probability), engine);
  if (trials > largest_whole) return poisson(mean, engine);
  return static_cast<double>(std::binomial_distribution<long>(static_cast<long>(trials), probability)(engine));
}

}  // namespace

bool names_a_distribution(const Formula& formula) {
  return formula.syntax->kind == Syntax::Kind::call && signatures().contains(formula.syntax->name);
}

Distribution lower_distribution(const Formula& formula, const Indices& indices, Scope& scope, bool may_be_sharp) {
  const auto& [family, expected] = checked_signature(formula);
  if (is_multivariate(formula))
    formula.refuse(
        "this serves only initial values and observations; draw normal(0, 1) for each element, and mix those with "
        "sum()");
  Distribution distribution{family};
  for (std::size_t k = 0; k < expected.size(); ++k) {
    const Expr value =
        distribution.arguments.emplace_back(scope.lower(*formula.syntax->arguments[k], {formula, indices}));
    Requirement requirement{value, expected[k].rule, expected[k].name, &formula};
    if (may_be_sharp && requirement.rule == Requirement::Rule::positive && (k > 0 || family == Family::gamma) &&
        family != Family::negative_binomial)
      requirement.rule = Requirement::Rule::not_negative;
    scope.require(requirement);
  }
  if (family == Family::uniform) {
    const Expr width = distribution.arguments[1] - distribution.arguments[0];
    if (width.constancy() <= Constancy::fixed)
      scope.require({width, Requirement::Rule::not_negative, "b - a", &formula});
  }
  return distribution;
}

Expr lower_mean(const Formula& formula, const Indices& indices, Scope& scope) {
  const char* name = checked_signature(formula).arguments[0].name;
  const Expr mean = scope.lower(*formula.syntax->arguments[0], {formula, indices});
  scope.require({mean, Requirement::Rule::finite, name, &formula});
  return mean;
}

std::string impossible_value(Family family, double value) {
  if (!std::isfinite(value)) return "a value must be finite";
  if (family == Family::lognormal && value <= 0) return "a lognormal value must be positive";
  if (family == Family::gamma && value <= 0) return "a gamma value must be positive";
  if (family == Family::beta && (value <= 0 || value >= 1)) return "a beta value must lie strictly between 0 and 1";
  return is_count(family) && (value < 0 || value != std::floor(value)) ? "a count must be a whole number, 0 or more"
                                                                       : "";
}

Expr draw_from(const Distribution& distribution, const Formula& formula, Expr noise) {
  const Exprs& given = distribution.arguments;
  Graph& graph = *noise.graph;
  const auto tail_below = [](Expr z) { return 0.5 * call(Op::erfc, -0.5 * std::numbers::sqrt2 * z); };
  switch (distribution.family) {
    case Family::normal: return given[0] + given[1] * noise;
    case Family::lognormal: return exp(given[0] + given[1] * noise);
    case Family::uniform: return given[0] + (given[1] - given[0]) * tail_below(noise);
    case Family::student_t: return given[1] + given[2] * student_from_normal(given[0], noise);
    case Family::laplace: {
      const Expr sign = 1 - 2 * less(noise, graph.constant(0));
      return given[0] - given[1] * (sign * log(2 * tail_below(-(sign * noise))));
    }
    case Family::gamma: return given[1] * call(Op::gamma_draw, noise, given[0]);
    case Family::poisson: return call(Op::poisson_draw, noise, given[0]);
    case Family::binomial: return graph.operation(Op::binomial_draw, noise, given[0], given[1]);
    case Family::negative_binomial: return graph.operation(Op::negative_binomial_draw, noise, given[0], given[1]);
    default:
      formula.refuse(
          "this serves only observations; draw from normal, lognormal, student_t, laplace, uniform, gamma, poisson, "
          "binomial or negative_binomial");
  }
}

double sample(Family family, std::span<const double> arguments, const RandomStream& stream, std::size_t index) {
  StreamEngine engine{stream, index};
  constexpr double tiniest = std::numeric_limits<double>::min();  // a value of 0 could not be assimilated
  const auto gamma = [&](double shape) { return apply(Op::gamma_draw, stream.normal(index), shape); };
  switch (family) {
    case Family::normal: return arguments[0] + arguments[1] * stream.normal(index);
    case Family::lognormal: return apply(Op::exp, arguments[0] + arguments[1] * stream.normal(index));
    case Family::student_t:
      return arguments[0] > 0 ? arguments[1] + arguments[2] * std::student_t_distribution(arguments[0])(engine)
                              : not_a_number;
    case Family::poisson: return poisson(arguments[0], engine);
    case Family::negative_binomial:
      return arguments[1] > 0
                 ? poisson(arguments[0] / arguments[1] * std::gamma_distribution(arguments[1])(engine), engine)
                 : not_a_number;
    case Family::binomial: return binomial(std::round(arguments[0]), arguments[1], engine);
    case Family::gamma: return std::max(arguments[1] * gamma(arguments[0]), tiniest);
    case Family::beta: {
      const double first = std::max(gamma(arguments[0]), tiniest);
      const double second =
          apply(Op::gamma_draw, RandomStream(engine(), Purpose::measurement, 0).normal(0), arguments[1]);
      return std::min(first / (first + second), 1 - 0x1p-53);
    }
    case Family::laplace: {
      const double z = stream.normal(index);
      return arguments[0] +
             arguments[1] * std::copysign(apply(Op::log, apply(Op::erfc, std::abs(z) / std::numbers::sqrt2)), z);
    }
    default: return not_a_number;
  }
}

}  // namespace ipf::impl
