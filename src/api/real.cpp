#include "api/real.hpp"

#include "core/limits.hpp"

namespace ipf {
namespace {

template <class... Reals>
Real record(const char* name, const Reals&... arguments) {
  impl::SyntaxPointer call = impl::make_syntax(impl::Syntax::Kind::call, name, {impl::Access::syntax(arguments)...});
  if (call->depth > impl::limits::expression_depth) {
    throw impl::InputError(fmt::format("an expression chains more than {} operations; add long sums in groups",
                                       impl::limits::expression_depth));
  }
  return impl::Access::real(std::move(call));
}

Real element_of(const Real& array, std::vector<impl::SyntaxPointer> subscripts) {
  const impl::Syntax& named = *impl::Access::syntax(array);
  if (named.kind != impl::Syntax::Kind::name && named.kind != impl::Syntax::Kind::column)
    throw impl::InputError(
        "only an array that a Model returned takes a subscript; put it on each array in the expression");
  return impl::Access::real(impl::make_syntax(impl::Syntax::Kind::element, named.name, std::move(subscripts)));
}

}  // namespace

Real::Real(double value) : syntax_(impl::make_number(value)) {}

Real& Real::operator+=(const Real& other) { return *this = *this + other; }
Real& Real::operator-=(const Real& other) { return *this = *this - other; }
Real& Real::operator*=(const Real& other) { return *this = *this * other; }
Real& Real::operator/=(const Real& other) { return *this = *this / other; }

Real Real::operator[](const Real& i) const { return element_of(*this, {i.syntax_}); }
Real Real::operator()(const Real& i, const Real& j) const { return element_of(*this, {i.syntax_, j.syntax_}); }
Real Real::operator()(const Real& i, const Real& j, const Real& k) const {
  return element_of(*this, {i.syntax_, j.syntax_, k.syntax_});
}

Real operator-(const Real& a) { return record("negate", a); }
Real operator!(const Real& a) { return record("!", a); }
Real operator+(const Real& a, const Real& b) { return record("+", a, b); }
Real operator-(const Real& a, const Real& b) { return record("-", a, b); }
Real operator*(const Real& a, const Real& b) { return record("*", a, b); }
Real operator/(const Real& a, const Real& b) { return record("/", a, b); }
Real operator<(const Real& a, const Real& b) { return record("<", a, b); }
Real operator<=(const Real& a, const Real& b) { return record("<=", a, b); }
Real operator>(const Real& a, const Real& b) { return record(">", a, b); }
Real operator>=(const Real& a, const Real& b) { return record(">=", a, b); }
Real operator==(const Real& a, const Real& b) { return record("==", a, b); }
Real operator!=(const Real& a, const Real& b) { return record("!=", a, b); }

Real exp(const Real& x) { return record("exp", x); }
Real log(const Real& x) { return record("log", x); }
Real log10(const Real& x) { return record("log10", x); }
Real sqrt(const Real& x) { return record("sqrt", x); }
Real abs(const Real& x) { return record("abs", x); }
Real sin(const Real& x) { return record("sin", x); }
Real cos(const Real& x) { return record("cos", x); }
Real tan(const Real& x) { return record("tan", x); }
Real atan(const Real& x) { return record("atan", x); }
Real tanh(const Real& x) { return record("tanh", x); }
Real lgamma(const Real& x) { return record("lgamma", x); }
Real floor(const Real& x) { return record("floor", x); }
Real ceil(const Real& x) { return record("ceil", x); }
Real round(const Real& x) { return record("round", x); }
Real asin(const Real& x) { return record("asin", x); }
Real acos(const Real& x) { return record("acos", x); }
Real sinh(const Real& x) { return record("sinh", x); }
Real cosh(const Real& x) { return record("cosh", x); }
Real erf(const Real& x) { return record("erf", x); }
Real log1p(const Real& x) { return record("log1p", x); }
Real expm1(const Real& x) { return record("expm1", x); }
Real logistic(const Real& x) { return record("logistic", x); }
Real normal_cdf(const Real& z) { return record("normal_cdf", z); }
Real mod(const Real& a, const Real& b) { return record("mod", a, b); }
Real pow(const Real& x, const Real& exponent) { return record("^", x, exponent); }
Real atan2(const Real& y, const Real& x) { return record("atan2", y, x); }
Real min(const Real& a, const Real& b) { return record("min", a, b); }
Real max(const Real& a, const Real& b) { return record("max", a, b); }
Real where(const Real& condition, const Real& yes, const Real& no) { return record("if", condition, yes, no); }
Real next(const Real& state) { return record("next", state); }
Real sum(const Real& term) { return record("sum", term); }

// The index is named by how deep the sum lies, so that the same code always records the same formula.
Real sum_over(const std::function<Real(const Real& index)>& term) {
  thread_local std::size_t depth = 0;
  struct Level {
    std::size_t number = ++depth;
    ~Level() { --depth; }
  } const level;
  const Real index =
      impl::Access::real(impl::make_syntax(impl::Syntax::Kind::name, fmt::format("the index of sum {}", level.number)));
  return record("sum", term(index), index);
}

Real at(const Real& field, const std::vector<Real>& position) {
  std::vector<impl::SyntaxPointer> arguments{impl::Access::syntax(field)};
  for (const Real& each : position) arguments.push_back(impl::Access::syntax(each));
  return impl::Access::real(impl::make_syntax(impl::Syntax::Kind::call, "at", std::move(arguments)));
}

Distribution Distribution::normal(const Real& mean, const Real& sd) { return Distribution(record("normal", mean, sd)); }
Distribution Distribution::lognormal(const Real& log_mean, const Real& log_sd) {
  return Distribution(record("lognormal", log_mean, log_sd));
}
Distribution Distribution::student_t(const Real& dof, const Real& location, const Real& scale) {
  return Distribution(record("student_t", dof, location, scale));
}
Distribution Distribution::poisson(const Real& rate) { return Distribution(record("poisson", rate)); }
Distribution Distribution::negative_binomial(const Real& mean, const Real& size) {
  return Distribution(record("negative_binomial", mean, size));
}
Distribution Distribution::binomial(const Real& trials, const Real& probability) {
  return Distribution(record("binomial", trials, probability));
}
Distribution Distribution::beta_binomial(const Real& trials, const Real& a, const Real& b) {
  return Distribution(record("beta_binomial", trials, a, b));
}
Distribution Distribution::rounded_normal(const Real& mean, const Real& sd) {
  return Distribution(record("rounded_normal", mean, sd));
}
Distribution Distribution::categorical(const std::vector<Real>& probabilities) {
  std::vector<impl::SyntaxPointer> arguments;
  for (const Real& each : probabilities) arguments.push_back(impl::Access::syntax(each));
  return Distribution(
      impl::Access::real(impl::make_syntax(impl::Syntax::Kind::call, "categorical", std::move(arguments))));
}
Distribution Distribution::inverse_gamma(const Real& shape, const Real& scale) {
  return Distribution(record("inverse_gamma", shape, scale));
}
Distribution Distribution::stationary() {
  return Distribution(impl::Access::real(impl::make_syntax(impl::Syntax::Kind::name, "stationary")));
}
Distribution Distribution::gamma(const Real& shape, const Real& scale) {
  return Distribution(record("gamma", shape, scale));
}
Distribution Distribution::beta(const Real& a, const Real& b) { return Distribution(record("beta", a, b)); }
Distribution Distribution::laplace(const Real& location, const Real& scale) {
  return Distribution(record("laplace", location, scale));
}
Distribution Distribution::uniform(const Real& a, const Real& b) { return Distribution(record("uniform", a, b)); }
Distribution Distribution::multivariate_normal(const Real& mean, const Real& covariance) {
  return Distribution(record("multivariate_normal", mean, covariance));
}
Distribution Distribution::log_density(const Real& expression) {
  return Distribution(record("log_density", expression));
}

}  // namespace ipf
