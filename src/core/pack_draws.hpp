#pragma once

// Random draws as functions of one standard normal z: each is the value of its distribution that has the rank of z. So
// it is exact, it never falls as z rises, and the implicit filter can steer it as it does any noise. A draw with
// impossible arguments is NaN.

#include "core/pack_tails.hpp"

namespace ipf::impl::IPF_ISA {

/// Beyond this, a normal tail is too small for a double.
inline Pack within_reach(Pack z) { return smaller(splat(35), larger(splat(-35), z)); }

/// With scale 1.
inline Pack gamma_draw(Pack noise, Pack shape) {
  constexpr double large_shape = 3000;
  const Pack z = within_reach(noise);
  const Mask is_solved_for = (shape > 0) & (shape < large_shape) & (abs(z) >= 0);
  const Pack a = is_solved_for ? shape : splat(1);
  const Pack outer = normal_tail(-abs(z));
  const Pack target = log(outer);

  // The start is the larger of Wilson and Hilferty's (1931) and the one that is exact near zero.
  const Pack stirling = stirling_remainder(a);
  const Pack near_zero = ((z > 0 ? log_one_plus(-outer) : target) + stirling - a) / a + log(a);
  const Pack root = 1 - 1 / (9 * a) + z / (3 * sqrt(a));
  Pack log_x = larger(log(a * root * root * root), near_zero);
  Mask active = is_solved_for & (near_zero > -37);
  log_x = active ? log_x : near_zero;
  // Halley's method on the logarithm of the outer tail, which is concave in log x.
  for (int iteration = 0; iteration < 60 && any(active); ++iteration) {
    const Pack x = active ? exp(log_x) : a;
    const Pack front = -(deviance(a, x) + stirling);
    const Tails tails = gamma_tails(a, x, front);
    const Pack tail = z > 0 ? tails.above : tails.below;
    const Pack slope = (z > 0 ? -a : a) * exp(front - tail);
    const Pack newton = (target - tail) / slope;
    const Pack bend = smaller(splat(2), larger(splat(0.5), 1 + 0.5 * newton * (a - x - slope)));
    const Pack step = smaller(splat(2), larger(splat(-10), newton / bend));
    log_x = active ? log_x + step : log_x;
    active = active & (abs(step) * sqrt(1 + larger(a, x)) > 1e-4);
  }

  // Cornish and Fisher's (1937) series.
  const Pack sd = sqrt(shape);
  const Pack s = z * z;
  const Pack last = z * ((9 * s + 256) * s - 433) * (1.0 / 38880) / sd - ((3 * s + 7) * s - 16) * (1.0 / 810);
  const Pack large = shape + (sd * z + ((s - 1) * (1.0 / 3) + (z * (s - 7) * (1.0 / 36) + last / sd) / sd));
  return is_solved_for ? exp(log_x) : (shape == 0 ? 0 * z : (shape > 0 ? large : splat(undefined)));
}

/// A distribution of counts in which P(k + 1) = P(k) (rise + growth k) / (k + 1). That is Poisson's for a growth of 0,
/// the binomial for less, and the negative binomial for more (Panjer 1981).
struct Counts {
  Pack mean, rise, growth, log_at_zero, most;
};

/// Adds up the probabilities from zero. Lanes that it settles leave `open`.
inline Pack count_by_adding(Pack z, const Counts& counts, Mask& open, Mask wanted) {
  constexpr int most_terms = 150;
  Pack left = normal_tail(z);
  Pack probability = exp(counts.log_at_zero);
  Pack count{};
  Mask active = wanted;
  for (int k = 0; k < most_terms; ++k) {
    left -= probability;
    active = active & (left > 0) & (count < counts.most);
    if (!any(active)) break;
    count = active ? count + 1 : count;
    probability *= (counts.rise + counts.growth * static_cast<double>(k)) * (1.0 / (k + 1));
  }
  open = open & ((wanted ? (active ? splat(1) : Pack{}) : splat(1)) != 0);
  return count;
}

/// Gallops from a guess, and then halves. `tails_at` gives those of the counts up to k, and above it.
template <class TailsAt>
Pack count_by_search(Pack z, Pack guess, Pack most, Mask active, TailsAt tails_at) {
  const Pack target = log(normal_tail(-abs(z)));
  Pack low = splat(-1);  // too few
  Pack high = most;      // enough
  Pack probe = larger(smaller(guess, most - 1), Pack{});
  double stride = 1;
  for (int iteration = 0; iteration < 250 && any(active); ++iteration, stride *= 2) {
    const Tails tails = tails_at(probe, active);
    const Mask is_enough = (z > 0 ? target - tails.above : tails.below - target) >= 0;
    high = active ? (is_enough ? probe : high) : high;
    low = active ? (is_enough ? low : probe) : low;
    const Pack reach = larger(splat(stride), stride * 0x1p-50 * probe);
    const Pack next = is_enough ? high - reach : low + reach;
    probe = (next > low) & (next < high) ? next : floor(0.5 * (low + high));
    active = active & (probe > low) & (probe < high);
  }
  return high;
}

/// Small counts are added up. For large ones an asymptotic series nearly always settles which whole number it is, and
/// only the rest need the distribution's own tails (Giles 2016).
template <class TailsAt>
Pack count_draw(Pack noise, const Counts& counts, Mask is_valid, TailsAt tails_at) {
  const Pack z = within_reach(noise);
  const Pack dispersion = 1 / (1 - counts.growth);
  const Pack variance = counts.mean * dispersion;
  Mask open = is_valid & (counts.mean > 0) & (counts.mean < huge) & (abs(z) >= 0);
  Pack count = is_valid & (counts.mean == 0) ? 0 * z : splat(undefined);

  const Mask is_small = open & (counts.mean < 25) & (z < 5);
  if (any(is_small)) count = is_small ? count_by_adding(z, counts, open, is_small) : count;
  if (!any(open)) return count;

  const Pack skew = 2 * dispersion - 1;  // the third cumulant over the second, and then the fourth
  const Pack kurtosis = 1 + 6 * dispersion * (dispersion - 1);
  const Pack sd = sqrt(variance);
  const Pack s = z * z;
  const Pack last = z * (kurtosis * (s - 3) * (1.0 / 24) - skew * skew * (2 * s - 5) * (1.0 / 36) - 1.0 / 24);
  const Pack smooth = counts.mean + 0.5 + (sd * z + (skew * (s - 1) * (1.0 / 6) + last / sd));
  const Pack size = larger(skew, splat(1));
  const Pack error = size * size * size * (0.1 + s * (0.05 + 0.025 * s)) / variance;
  const Pack guess = floor(smooth);
  const Mask is_sure = (error < 1e-8) | ((smooth - guess > error) & (guess + 1 - smooth > error));
  count = open ? guess : count;
  open = open & ((is_sure ? Pack{} : splat(1)) != 0);
  if (!any(open)) return count;
  return open ? count_by_search(z, error < sd ? guess : floor(counts.mean), counts.most, open, tails_at) : count;
}

inline Pack poisson_draw(Pack z, Pack rate) {
  return count_draw(z, {rate, rate, Pack{}, -rate, splat(huge)}, rate >= 0, [&](Pack k, Mask active) {
    const Tails tails = gamma_tails(active ? k + 1 : splat(1), active ? rate : splat(1));
    return Tails{tails.above, tails.below};
  });
}

/// Trials that are not whole are rounded down.
inline Pack binomial_draw(Pack z, Pack given_trials, Pack probability) {
  const Pack trials = floor(given_trials);
  const Mask counts_misses = probability > 0.5;
  const Pack p = counts_misses ? 1 - probability : probability;
  const Pack odds = p / (1 - p);
  const Counts counts{trials * p, trials * odds, -odds, trials * log_one_plus(-p), trials};
  const Pack count = count_draw(counts_misses ? -z : z, counts, (trials >= 0) & (p >= 0), [&](Pack k, Mask active) {
    const Pack point = active ? p : splat(0.5);
    return beta_tails(active ? trials - k : splat(1), active ? k + 1 : splat(1), 1 - point, point);
  });
  return counts_misses ? trials - count : count;
}

inline Pack negative_binomial_draw(Pack z, Pack mean, Pack size) {
  const Pack share = mean / (mean + size);
  const Pack rest = size / (mean + size);
  const Counts counts{mean, size * share, share, -size * log_one_plus(mean / size), splat(huge)};
  return count_draw(z, counts, (mean >= 0) & (size > 0) & (size < huge), [&](Pack k, Mask active) {
    return beta_tails(active ? size : splat(1), active ? k + 1 : splat(1), active ? rest : splat(0.5),
                      active ? share : splat(0.5));
  });
}

}  // namespace ipf::impl::IPF_ISA
