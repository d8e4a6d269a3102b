#include <numbers>
#include <stdexcept>

#include "model/distributions/distribution.hpp"
#include "model/graph/special.hpp"

namespace ipf::impl {
namespace {

Expr is_below_zero(Expr x) { return less(x, x.graph->constant(0)); }

/// For a symmetric distribution, from the logarithm of the tail that lies beyond z.
Expr log_symmetric_below(Expr z, Expr log_outer) {
  return select(is_below_zero(z), log_outer, log_one_plus(-exp(log_outer)));
}

Expr beta_below(Expr a, Expr b, Expr x) { return a.graph->operation(Op::log_beta_tail, a, b, x); }

Expr gamma_tail(Expr shape, Expr x, bool above) {
  return x.graph->operation(Op::log_gamma_tail, shape, x, x.graph->constant(above ? 1 : 0));
}

/// The log-probability of the counts up to k, or of those above it.
Expr log_counts(const Distribution& distribution, Expr k, bool above) {
  const Exprs& given = distribution.arguments;
  const Expr certain = k.graph->constant(above ? -infinity : 0);
  if (distribution.family == Family::rounded_normal)
    return log_normal_cdf((above ? -1 : 1) * (0.5 + k - given[0]) / given[1]);
  if (distribution.family == Family::poisson) return gamma_tail(1 + k, given[0], !above);
  if (distribution.family == Family::binomial) {
    const Expr tail = above ? beta_below(1 + k, given[0] - k, given[1]) : beta_below(given[0] - k, 1 + k, 1 - given[1]);
    return select(less(k, given[0]), tail, certain);
  }
  const Expr total = given[0] + given[1];
  return above ? beta_below(1 + k, given[1], given[0] / total) : beta_below(given[1], 1 + k, given[1] / total);
}

}  // namespace

Expr log_probability_past(const Distribution& distribution, Expr limit, bool above) {
  const Exprs& given = distribution.arguments;
  const auto standard = [&](Expr point, std::size_t location) {
    return (above ? -1 : 1) * (point - given[location]) / given[location + 1];
  };
  switch (distribution.family) {
    case Family::normal: return log_normal_cdf(standard(limit, 0));
    case Family::lognormal: return log_normal_cdf(standard(log(limit), 0));
    case Family::laplace: {
      const Expr z = standard(limit, 0);
      return log_symmetric_below(z, -std::numbers::ln2 + select(is_below_zero(z), z, -z));
    }
    case Family::student_t: {
      const Expr z = standard(limit, 1);
      const Expr half = limit.graph->constant(0.5);
      return log_symmetric_below(z,
                                 -std::numbers::ln2 + beta_below(0.5 * given[0], half, given[0] / (given[0] + z * z)));
    }
    case Family::gamma: return gamma_tail(given[0], limit / given[1], above);
    case Family::beta: return above ? beta_below(given[1], given[0], 1 - limit) : beta_below(given[0], given[1], limit);
    case Family::inverse_gamma: return gamma_tail(given[0], given[1] / limit, !above);
    case Family::rounded_normal:
    case Family::poisson:
    case Family::binomial:
    case Family::negative_binomial:
      return above ? select(limit, log_counts(distribution, -1 + limit, true), limit)
                   : log_counts(distribution, limit, false);
    default: throw std::logic_error("this family has no tails");
  }
}

}  // namespace ipf::impl
