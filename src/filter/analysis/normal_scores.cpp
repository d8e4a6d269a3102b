#include "filter/analysis/normal_scores.hpp"

#include <numbers>

namespace ipf::impl {
namespace {

/// Where the mean is so many sds from zero, a count or a gamma variable is as good as normal.
constexpr double nearly_normal = 30;

/// The standard normal number above which lies a probability of at most a half, to within 0.0005 (Hastings 1955).
double score_of_tail(double log_probability) {
  if (log_probability == -infinity) return infinity;
  const double t = std::sqrt(-2 * std::min(log_probability, -std::numbers::ln2));
  return t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1 + t * (1.432788 + t * (0.189269 + t * 0.001308)));
}

double log_sum(double a, double b) {
  return std::min(a, b) == -infinity ? std::max(a, b)
                                     : std::max(a, b) + apply(Op::log, 1 + apply(Op::exp, -std::abs(a - b)));
}

double count_score(double count, double mean, double variance) {
  constexpr double least_excess = 1e-6;  // of the variance over the mean; this much is a Poisson distribution
  const double excess = std::abs(variance / mean - 1) < least_excess ? least_excess : variance / mean - 1;
  const double size = mean / std::abs(excess);  // for a negative excess, the number of trials
  if (excess < 0 && count >= size + 1) return (count - mean) / std::max(1.0, std::sqrt(variance));
  // The log-probability of the counts up to k, or of those above it.
  const auto log_tail = [&](double k, bool above) {
    if (k < 0 || (excess < 0 && k >= size)) return (k < 0) == above ? 0 : -infinity;
    const double other = excess < 0 ? size - k : size;
    const double share = excess < 0 ? -excess : excess / (1 + excess);
    return above ? apply(Op::log_beta_tail, k + 1, other, share) : apply(Op::log_beta_tail, other, k + 1, 1 - share);
  };
  const bool above = count > mean;
  const double log_outer = log_sum(log_tail(count - 1, above), log_tail(count, above)) - std::numbers::ln2;
  const double log_inner = apply(Op::log, 1 - apply(Op::exp, log_outer));
  return above ? normal_score(log_inner, log_outer) : normal_score(log_outer, log_inner);
}

}  // namespace

double normal_score(double log_below, double log_above) {
  const double total = log_sum(log_below, log_above);
  return log_below < log_above ? -score_of_tail(log_below - total) : score_of_tail(log_above - total);
}

double normal_score(Family family, double value, double mean, double sd, double shape) {
  const double plain = (value - mean) / sd;
  const double variance = sd * sd;
  if (has_trials(family) && 2 * mean > shape) return -normal_score(family, shape - value, shape - mean, sd, shape);
  const bool is_skewed = mean > 0 && sd > 0 && mean < nearly_normal * sd;
  if (is_count(family) && is_skewed && family != Family::categorical) return count_score(value, mean, variance);
  if (is_count(family)) return (value - mean) / std::max(sd, 1.0);  // one event is never very strange
  if (family == Family::gamma && is_skewed) {
    const auto log_tail = [&](double above) {
      return apply(Op::log_gamma_tail, mean * mean / variance, value * mean / variance, above);
    };
    return normal_score(log_tail(0), log_tail(1));
  }
  if (family == Family::inverse_gamma && is_skewed) {
    const double fitted_shape = mean * mean / variance + 2;
    const auto log_tail = [&](double above) {
      return apply(Op::log_gamma_tail, fitted_shape, mean * (fitted_shape - 1) / value, 1 - above);
    };
    return normal_score(log_tail(0), log_tail(1));
  }
  if (const double size = mean * (1 - mean) / variance - 1; family == Family::beta && size > 0 && size < infinity)
    return normal_score(apply(Op::log_beta_tail, size * mean, size * (1 - mean), value),
                        apply(Op::log_beta_tail, size * (1 - mean), size * mean, 1 - value));
  if (family == Family::laplace)
    return std::copysign(score_of_tail(-std::numbers::ln2 - std::numbers::sqrt2 * std::abs(plain)), plain);
  if (family != Family::student_t || !(shape < infinity)) return plain;
  // Wallace (1959). With 2 degrees of freedom or fewer, `sd` is the scale.
  const double squared = plain * plain / (shape > 2 ? shape - 2 : shape);
  return std::copysign(std::sqrt(shape * apply(Op::log, 1 + squared)) * (8 * shape + 1) / (8 * shape + 3), plain);
}

}  // namespace ipf::impl
