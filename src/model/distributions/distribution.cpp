#include "model/distributions/distribution.hpp"

#include <cmath>
#include <numbers>
#include <numeric>
#include <random>

#include "core/numbers.hpp"
#include "core/text.hpp"
#include "model/graph/functions.hpp"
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
      {"beta_binomial", {Family::beta_binomial, {{"trials", whole}, {"a", positive}, {"b", positive}}}},
      {"rounded_normal", {Family::rounded_normal, {{"mean", finite}, {"sd", not_negative}}}},
      {"categorical", {Family::categorical, {{"a probability", not_negative}}}},  // as many as there are classes
      {"inverse_gamma", {Family::inverse_gamma, {{"shape", positive}, {"scale", positive}}}},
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
  if (syntax.name == "categorical") {
    if (syntax.arguments.size() < 2) formula.refuse("give a probability for each class, as in categorical(p0, p1, p2)");
  } else if (syntax.arguments.size() != expected.size()) {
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

double nearly_normal_count(double mean, double variance, const StreamEngine& engine) {
  return std::round(mean + std::sqrt(variance) * engine.stream.normal(engine.index));
}

double poisson(double rate, StreamEngine& engine) {
  if (!(rate > 0)) return rate == 0 ? 0 : not_a_number;
  if (rate > nearly_normal) return nearly_normal_count(rate, rate, engine);
  return static_cast<double>(std::poisson_distribution<long>(rate)(engine));
}

double binomial(double trials, double probability, StreamEngine& engine) {
  if (!(trials >= 0 && probability >= 0 && probability <= 1)) return not_a_number;
  if (probability > 0.5) return trials - binomial(trials, 1 - probability, engine);
  const double mean = trials * probability;
  if (mean > nearly_normal) return nearly_normal_count(mean, mean * (1 - probability), engine);
  if (trials > largest_whole) return poisson(mean, engine);
  return static_cast<double>(std::binomial_distribution<long>(static_cast<long>(trials), probability)(engine));
}

}  // namespace

bool names_a_distribution(const Formula& formula) {
  return formula.syntax->kind == Syntax::Kind::call && signatures().contains(formula.syntax->name);
}

Distribution lower_distribution(const Formula& formula, const Indices& indices, Scope& scope, Usage usage) {
  using enum Requirement::Rule;
  const auto& [family, expected] = checked_signature(formula);
  if (is_multivariate(formula))
    formula.refuse(
        "this serves only initial values and observations; draw normal(0, 1) for each element, and mix those with "
        "sum()");
  Distribution distribution{family};
  for (std::size_t k = 0; k < formula.syntax->arguments.size(); ++k) {
    Expr& value = distribution.arguments.emplace_back(scope.lower(*formula.syntax->arguments[k], {formula, indices}));
    const auto& [name, rule] = expected[std::min(k, expected.size() - 1)];
    Requirement requirement{value, rule, name, &formula};
    const bool is_spread = rule == positive && (k > 0 || family == Family::gamma) && !is_count(family) &&
                           family != Family::beta && family != Family::inverse_gamma;
    if (is_spread && (usage == Usage::draw || (usage == Usage::may_be_exact && family == Family::normal)))
      requirement.rule = not_negative;
    // Trials that the model works out as it goes are rounded down. A draw does that by itself.
    if (rule == whole && (value.varies() || (value.constancy() > Constancy::fixed && !scope.uses_columns(value)))) {
      requirement.rule = not_negative;
      if (usage != Usage::draw) value = functions().at("floor").build({value});
    }
    scope.require(requirement);
  }
  if (family == Family::categorical) {
    const Exprs& all = distribution.arguments;
    scope.require(
        {std::accumulate(all.begin() + 1, all.end(), all[0]), positive, "the sum of the probabilities", &formula});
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
  if (family == Family::inverse_gamma && value <= 0) return "an inverse_gamma value must be positive";
  if (family == Family::beta && (value <= 0 || value >= 1)) return "a beta value must lie strictly between 0 and 1";
  return is_count(family) && (value < 0 || value != std::floor(value)) ? "a count must be a whole number, 0 or more"
                                                                       : "";
}

Exprs class_shares(const Exprs& probabilities) {
  Graph& graph = *probabilities[0].graph;
  Expr total = graph.constant(0);
  for (const Expr each : probabilities)
    total = total + select(less(each, graph.constant(0)), graph.constant(not_a_number), each);
  Exprs shares;
  for (const Expr each : probabilities) shares.push_back(each / total);
  return shares;
}

Expr draw_from(const Distribution& distribution, const Formula& formula, const std::function<Expr()>& new_noise) {
  const Exprs& given = distribution.arguments;
  const Expr noise = new_noise();
  Graph& graph = *noise.graph;
  const auto beta = [&](Expr a, Expr b, Expr first_noise) {
    const Expr first = std::numeric_limits<double>::min() + call(Op::gamma_draw, first_noise, a);
    return first / (first + call(Op::gamma_draw, -new_noise(), b));
  };
  switch (distribution.family) {
    case Family::normal: return given[0] + given[1] * noise;
    case Family::lognormal: return exp(given[0] + given[1] * noise);
    case Family::uniform: return given[0] + (given[1] - given[0]) * normal_cdf(noise);
    case Family::student_t: return given[1] + given[2] * student_from_normal(given[0], noise);
    case Family::laplace: {
      const Expr sign = 1 - 2 * less(noise, graph.constant(0));
      return given[0] - given[1] * (sign * log(2 * normal_cdf(-(sign * noise))));
    }
    case Family::gamma: return given[1] * call(Op::gamma_draw, noise, given[0]);
    case Family::poisson: return call(Op::poisson_draw, noise, given[0]);
    case Family::binomial: return graph.operation(Op::binomial_draw, noise, given[0], given[1]);
    case Family::negative_binomial: return graph.operation(Op::negative_binomial_draw, noise, given[0], given[1]);
    case Family::inverse_gamma: return given[1] / call(Op::gamma_draw, -noise, given[0]);
    case Family::beta: return beta(given[0], given[1], noise);
    case Family::beta_binomial:
      return graph.operation(Op::binomial_draw, noise, given[0], beta(given[1], given[2], new_noise()));
    case Family::rounded_normal: {
      const Expr plain = given[0] + given[1] * noise;
      const Expr count = graph.bound(Op::max, functions().at("round").build({plain}), graph.constant(0));
      return select(call(Op::equal, plain, plain), count, plain);
    }
    case Family::categorical: {
      const Exprs shares = class_shares(given);
      Expr above = graph.constant(0);  // the probability of this class or a later one
      Expr drawn = graph.constant(0);
      for (std::size_t k = shares.size(); k-- > 1;) drawn = drawn + less(normal_cdf(-noise), above = above + shares[k]);
      return select(call(Op::equal, above, above), drawn, above);
    }
    default: formula.refuse("a log_density serves only observations; draw from a named distribution");
  }
}

double sample(Family family, std::span<const double> arguments, const RandomStream& stream, std::size_t index) {
  StreamEngine engine{stream, index};
  constexpr double tiniest = std::numeric_limits<double>::min();  // a value of 0 could not be assimilated
  const auto gamma = [&](double shape) { return apply(Op::gamma_draw, stream.normal(index), shape); };
  const auto beta = [&](double a, double b) {
    const double first = std::max(gamma(a), tiniest);
    const double second = apply(Op::gamma_draw, RandomStream(engine(), Purpose::measurement, 0).normal(0), b);
    return std::min(first / (first + second), 1 - 0x1p-53);
  };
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
    case Family::binomial: return binomial(arguments[0], arguments[1], engine);
    case Family::gamma: return std::max(arguments[1] * gamma(arguments[0]), tiniest);
    case Family::inverse_gamma: return arguments[1] / std::max(gamma(arguments[0]), tiniest);
    case Family::beta: return beta(arguments[0], arguments[1]);
    case Family::beta_binomial: {
      StreamEngine own{stream, index, 1U << 20U};  // apart from the numbers that the chance takes
      return binomial(arguments[0], beta(arguments[1], arguments[2]), own);
    }
    case Family::rounded_normal:
      return std::max(std::round(arguments[0] + arguments[1] * stream.normal(index)), 0.0) + 0.0;
    case Family::categorical: {
      if (!std::ranges::all_of(arguments, [](double each) { return each >= 0; })) return not_a_number;
      double left = stream.uniform(index) * std::reduce(arguments.begin(), arguments.end());
      for (double number = 0; const double each : arguments) {
        if ((left -= each) < 0) return number;
        ++number;
      }
      return not_a_number;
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
