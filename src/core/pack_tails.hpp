#pragma once

// The tails of the gamma and beta distributions, for a pack of lanes. Each loop runs until every lane has converged,
// and leaves a lane alone once it has, so that none depends on its neighbours.

#include "core/pack.hpp"

namespace ipf::impl::IPF_ISA {

using Mask = decltype(Pack{} < Pack{});

inline bool any(Mask mask) {
  const Pack ones = mask ? splat(1) : Pack{};
  double count = 0;
  for (std::size_t i = 0; i < width; ++i) count += lane(ones, i);
  return count > 0;
}

constexpr double undefined = __builtin_nan("");

inline Pack floor(Pack x) {
  const Pack nearest = (x + rounder) - rounder;
  return abs(x) < 0x1p51 ? (nearest > x ? nearest - 1 : nearest) : x;
}

/// log(ratio), mended by what rounding took from `excess` = ratio - 1.
inline Pack log_near_one(Pack ratio, Pack excess) {
  return log(ratio) + (excess - (ratio - 1)) / larger(ratio, splat(1));
}
inline Pack log_one_plus(Pack x) { return log_near_one(1 + x, x); }

/// log(a!) - a log(a) + a, for a positive a (Loader 2000).
inline Pack stirling_remainder(Pack a) {
  const Pack inverse = 1 / a;
  const Pack s = inverse * inverse;
  const Pack series = inverse * (1.0 / 12 - s * (1.0 / 360 - s * (1.0 / 1260 - s * (1.0 / 1680 - s * (1.0 / 1188)))));
  const Pack large = 0.91893853320467274178 + 0.5 * log(a) + series;
  return any(a < 15) ? (a < 15 ? IPF_SLEEF(lgamma, u10)(1 + a) - a * log(a) + a : large) : large;
}

/// a log(a / mean) + mean - a
inline Pack deviance(Pack a, Pack mean) { return (mean - a) - a * log_near_one(mean / a, (mean - a) / a); }

/// The probability of the standard normal distribution, below z.
inline Pack normal_tail(Pack z) { return 0.5 * IPF_SLEEF(erfc, u15)(-0.70710678118654752440 * z); }

/// The logarithms of the probabilities below a point and above it.
struct Tails {
  Pack below, above;

  static Tails from(Pack one, Mask is_below) {
    const Pack other = log_one_plus(-exp(smaller(splat(0), one)));
    return {is_below ? one : other, is_below ? other : one};
  }
};

/// b0 + a1 / (b1 + a2 / (b2 + ...)) by Lentz's method, for the `active` lanes. `terms` gives a and b for n = 1, 2, ...
template <class Terms>
Pack continued_fraction(Pack first, Mask active, Terms terms) {
  constexpr double tiny = 1e-300;
  constexpr int most_terms = 100000;
  const auto not_zero = [](Pack x) { return abs(x) < tiny ? splat(tiny) : x; };
  Pack value = not_zero(first);
  Pack c = value;
  Pack d{};
  for (int n = 1; n < most_terms && any(active); ++n) {
    Pack a;
    Pack b;
    terms(n, a, b);
    d = 1 / not_zero(b + a * d);
    c = not_zero(b + a / c);
    value = active ? value * (c * d) : value;
    active = active & (abs(c * d - 1) > 4e-16);
  }
  return value;
}

/// Beyond this shape a tail is that of the normal at the root of twice the deviance, to five digits.
constexpr double nearly_normal_shape = 1e8;

inline Pack log_normal_tail_at(Pack twice_deviance) {
  const Pack root = sqrt(larger(twice_deviance, splat(0)));
  return root < 30 ? log(normal_tail(-root)) : -0.5 * twice_deviance - log(2.5066282746310002 * root);
}

/// x^a exp(-x) / a!, as a logarithm.
inline Pack log_gamma_front(Pack a, Pack x) { return -(deviance(a, x) + stirling_remainder(a)); }

/// Of the gamma distribution with shape a > 0 and scale 1, at x > 0. `front` is `log_gamma_front`.
inline Tails gamma_tails(Pack a, Pack x, Pack front) {
  const Mask is_below = x < a + 1;
  const Mask is_moderate = a < nearly_normal_shape;
  Pack term = splat(1);
  Pack sum = term;
  Pack divisor = a;
  for (Mask active = is_below & is_moderate; any(active); active = active & (term > 1e-16 * sum)) {
    divisor += 1;
    term *= x / divisor;
    sum = active ? sum + term : sum;
  }
  const Pack fraction = continued_fraction(x + 1 - a, (x >= a + 1) & is_moderate, [&](double n, Pack& top, Pack& base) {
    top = n * (a - n);
    base = (x - a) + (2 * n + 1);
  });
  Pack tail = front + log(is_below ? sum : a / fraction);
  if (any(a >= nearly_normal_shape)) tail = is_moderate ? tail : log_normal_tail_at(2 * deviance(a, x));
  return Tails::from(tail, is_below);
}

inline Tails gamma_tails(Pack a, Pack x) { return gamma_tails(a, x, log_gamma_front(a, x)); }

/// Of the beta distribution with a, b > 0, at x between 0 and 1. `rest` is 1 - x, with its own digits.
inline Tails beta_tails(Pack a, Pack b, Pack x, Pack rest) {
  const Pack total = a + b;
  const Mask is_below = x * (b + 1) < rest * (a + 1);
  const Pack deviances = deviance(a, total * x) + deviance(b, total * rest);
  const Pack near = is_below ? a : b;
  const Pack far = is_below ? b : a;
  const Pack point = is_below ? x : rest;
  const Mask is_moderate = smaller(a, b) < nearly_normal_shape;
  const Pack fraction = continued_fraction(splat(1), is_moderate, [&](int n, Pack& top, Pack& base) {
    const int half = n / 2;
    const double m = half;
    const Pack below = near + static_cast<double>(n);
    top = point * (n % 2 == 0 ? m * (far - m) : -((near + m) * (total + m))) / (below * (below - 1));
    base = splat(1);
  });
  Pack tail = (stirling_remainder(total) - stirling_remainder(a) - stirling_remainder(b)) - deviances +
              log(far / (total * fraction));
  if (any(smaller(a, b) >= nearly_normal_shape)) tail = is_moderate ? tail : log_normal_tail_at(2 * deviances);
  return Tails::from(tail, is_below);
}

// The operations, which take any numbers.

inline Pack log_gamma_tail(Pack a, Pack x, Pack above) {
  const Mask is_inside = (a > 0) & (a < huge) & (x > 0) & (x < huge);
  const Tails tails = gamma_tails(is_inside ? a : splat(1), is_inside ? x : splat(1));
  const Pack at_an_end = (x <= 0 ? above : 1 - above) != 0 ? Pack{} : splat(-huge);
  return is_inside ? (above != 0 ? tails.above : tails.below)
                   : ((a > 0) & (abs(x) >= 0) ? at_an_end : splat(undefined));
}

inline Pack log_beta_tail(Pack a, Pack b, Pack x) {
  const Mask has_shapes = (a > 0) & (b > 0) & (a + b < 1e150);
  const Mask is_inside = has_shapes & (x > 0) & (x < 1);
  const Pack point = is_inside ? x : splat(0.5);
  const Pack inside = beta_tails(is_inside ? a : splat(1), is_inside ? b : splat(1), point, 1 - point).below;
  return is_inside ? inside : (has_shapes & (abs(x) >= 0) ? (x <= 0 ? splat(-huge) : Pack{}) : splat(undefined));
}

}  // namespace ipf::impl::IPF_ISA
