#include "model/graph/special.hpp"

#include <numbers>

namespace ipf::impl {
namespace {

using std::numbers::pi;

Expr at_least(double floor, Expr x) { return call(Op::max, x, x.graph->constant(floor)); }

/// log(ratio), mended by what rounding took from `excess` = ratio - 1.
Expr log_near_one(Expr ratio, Expr excess) { return log(ratio) + (excess - (-1 + ratio)) / at_least(1, ratio); }

/// Beyond a quarter of the period, a wrapped normal's Fourier series converges faster than the sum of its images.
Expr is_wide(Expr sd, Expr period) { return less(0.25 * period, sd); }

Expr squared_phase(Expr sd, Expr period) {
  const Expr phase = 2 * pi * sd / period;
  return phase * phase;
}

struct QuadratureNode {
  double place, weight;
};

/// The Gauss-Legendre rule on [0, 1].
std::vector<QuadratureNode> legendre_rule(int count) {
  std::vector<QuadratureNode> rule;
  for (int k = 0; k < count; ++k) {
    double x = apply(Op::cos, pi * (k + 0.75) / (count + 0.5));
    double slope = 0;
    for (int iteration = 0; iteration < 6; ++iteration) {
      double value = 1;
      double before = 0;
      for (int n = 1; n <= count; ++n) {
        const double next = ((2 * n - 1) * x * value - (n - 1) * before) / n;
        before = value;
        value = next;
      }
      slope = count * (x * value - before) / (x * x - 1);
      x -= value / slope;
    }
    rule.push_back({0.5 * (1 + x), 1 / ((1 - x * x) * slope * slope)});
  }
  return rule;
}

// Student's t is nearly normal in v, where v^2 = dof log(1 + t^2 / dof). Its density there is
// exp(-v^2 / 2 - student_normaliser) * student_stretch(v).

Expr student_normaliser(Expr dof) {
  const Expr half = 0.5 * dof;
  return (log_root_two_pi + 0.5) + (stirling_remainder(half) - stirling_remainder(0.5 + half)) -
         (-0.5 + half) * log_one_plus(1 / dof);
}

/// The root of x / (1 - exp(-x)), for x = v^2 / dof.
Expr student_stretch(Expr dof, Expr v) {
  const Expr half = 1e-30 + 0.5 * (v * v) / dof;
  return sqrt(half + half / call(Op::tanh, half));
}

/// The probability above v, over exp(-v^2 / 2 - student_normaliser).
Expr student_scaled_tail(Expr dof, Expr v) {
  static const std::vector<QuadratureNode> rule = legendre_rule(20);
  const Expr reach = 56 / (sqrt(56 + v * v) + v);  // where the integrand has fallen by exp(-28)
  Expr sum = v.graph->constant(0);
  for (const auto& [place, weight] : rule) {
    const Expr u = place * reach;
    sum = sum + weight * (exp(-(u * (v + 0.5 * u))) * student_stretch(dof, v + u));
  }
  return reach * sum;
}

/// The v that has the rank of the standard normal value w > 0, by Newton's method on the log of the tail.
Expr student_v_at(Expr dof, double w) {
  const double log_tail = apply(Op::log, 0.5 * apply(Op::erfc, w / std::numbers::sqrt2));
  Expr v = dof.graph->constant(w);
  for (int iteration = 0; iteration < 5; ++iteration) {
    const Expr tail = student_scaled_tail(dof, v);
    v = v + (-log_tail + log(tail) - 0.5 * (v * v) - student_normaliser(dof)) * tail / student_stretch(dof, v);
  }
  return v;
}

}  // namespace

Expr log_one_plus(Expr x) { return log_near_one(1 + x, x); }

Expr exp_minus_one(Expr x) {
  const Expr half = call(Op::tanh, 0.5 * x);
  return select(less(call(Op::abs, x), x.graph->constant(1)), 2 * half / (1 - half), -1 + exp(x));
}

Expr normal_cdf(Expr z) { return 0.5 * call(Op::erfc, -0.5 * std::numbers::sqrt2 * z); }

// Far out, erfc is too small for a double, and its asymptotic series takes over.
Expr log_normal_cdf(Expr z) {
  const Expr s = 1 / (z * z);
  const Expr series = -0.5 * (z * z) - (log_root_two_pi + log(-z)) + log(1 - s * (1 - s * (3 - s * (15 - 105 * s))));
  return select(less(30 + z, z.graph->constant(0)), series, log(normal_cdf(z)));
}

Expr count_times_log_ratio(Expr count, Expr mean, Expr excess) {
  return select(count, count * log_near_one(mean / count, excess / count), count.graph->constant(0));
}

Expr stirling_remainder(Expr count) {
  const Expr direct = call(Op::lgamma, 1 + count) - select(count, count * log(count), count) + count;
  const Expr inverse = 1 / count;
  Expr series = count.graph->constant(0);
  for (const double coefficient : {1.0 / 1188, -1.0 / 1680, 1.0 / 1260, -1.0 / 360, 1.0 / 12})
    series = coefficient + series * (inverse * inverse);
  return select(less(count, count.graph->constant(15)), direct, log_root_two_pi + 0.5 * log(count) + series * inverse);
}

Expr wrapped_normal_neg_log_density(Expr unwrapped, Expr residual, Expr sd, Expr period) {
  Graph& graph = *residual.graph;
  Expr images = graph.constant(1);  // relative to the nearest
  for (const double turns : {-1, 1, -2, 2}) {
    const Expr shift = turns * period;
    images = images + exp(-((residual + 0.5 * shift) * (shift / (sd * sd))));
  }
  const Expr first = call(Op::cos, 2 * pi / period * residual);
  Expr series = graph.constant(1);
  Expr cosine = first;
  Expr before = graph.constant(1);
  for (int n = 1; n <= 5; ++n) {
    series = series + (2 * exp(-0.5 * n * n * squared_phase(sd, period))) * cosine;
    const Expr next = 2 * first * cosine - before;
    before = cosine;
    cosine = next;
  }
  return select(is_wide(sd, period), log(period / series), unwrapped - log(images));
}

Expr wrapped_information_share(Expr sd, Expr period) {
  const Expr one = sd.graph->constant(1);
  const Expr phase = squared_phase(sd, period);
  return select(is_wide(sd, period), call(Op::min, one, 2 * phase * exp(-0.5 * phase)), one);
}

Expr student_neg_log_density(Expr dof, Expr residual, Expr scale) {
  const Expr z = residual / scale;
  return 0.5 * (1 + dof) * log_one_plus(z * z / dof) + (student_normaliser(dof) + log(scale));
}

// The nearest images are added up. The others lie almost evenly round the circle, so they count as the mass of the two
// tails, with the first Euler-Maclaurin correction, whose integral over the circle is zero.
Expr wrapped_student_neg_log_density(Expr dof, Expr residual, Expr scale, Expr period) {
  constexpr int most_turns = 6;
  const Expr nearest = student_neg_log_density(dof, residual, scale);
  Expr images = residual.graph->constant(1);
  for (int turns = -most_turns; turns <= most_turns; ++turns) {
    if (turns != 0) images = images + exp(nearest - student_neg_log_density(dof, residual + turns * period, scale));
  }
  const Expr edge = (most_turns + 0.5) * period;
  const Expr z = edge / scale;
  const Expr v = sqrt(dof * log_one_plus(z * z / dof));
  const Expr tails =
      exp(nearest - (0.5 * (v * v) + student_normaliser(dof))) * (2 * student_scaled_tail(dof, v) / period);
  const Expr slope = exp(nearest - student_neg_log_density(dof, edge, scale)) *
                     ((1 + dof) * edge / (dof * scale * scale + edge * edge));
  return nearest - log(images + tails + slope * (residual * residual / period - 1.0 / 12 * period));
}

// v / noise is a Chebyshev series in a variable that takes all noises up to 30 into [-1, 1]. The coefficients depend on
// dof alone, so all particles share them.
Expr student_from_normal(Expr dof, Expr noise) {
  constexpr int terms = 28;
  constexpr double bend = 3;
  const double least = 1 / apply(Op::sqrt, 1 + 30 * 30 / bend);
  Graph& graph = *noise.graph;
  Exprs coefficients(terms, graph.constant(0));
  for (int node = 0; node < terms; ++node) {
    const double angle = pi * (node + 0.5) / terms;
    const double s = least + (1 - least) * 0.5 * (1 + apply(Op::cos, angle));
    const double w = apply(Op::sqrt, bend * (1 / (s * s) - 1));
    const Expr ratio = 1 / w * student_v_at(dof, w);
    for (int n = 0; Expr & coefficient : coefficients)
      coefficient = coefficient + 2.0 / terms * apply(Op::cos, n++ * angle) * ratio;
  }
  const Expr x = -1 + 2 / (1 - least) * at_least(0, -least + 1 / sqrt(1 + 1 / bend * (noise * noise)));
  Expr sum = graph.constant(0);
  Expr later = sum;
  for (std::size_t n = terms - 1; n > 0; --n) {
    const Expr next = coefficients[n] + 2 * x * sum - later;
    later = sum;
    sum = next;
  }
  const Expr v = noise * (0.5 * coefficients[0] + x * sum - later);
  return v * exp(0.5 * (v * v) / dof) / student_stretch(dof, v);
}

}  // namespace ipf::impl
