#pragma once

// The local filter's arithmetic, with one site in each lane. The sites of a batch share one list of observed values,
// and a value that is out of a site's reach has weight zero there, so no lane depends on its neighbours.

#include "core/kernels.hpp"
#include "core/pack.hpp"

namespace ipf::impl::IPF_ISA {

constexpr std::size_t site_lanes = lane_multiple;

/// Gaspari and Cohn's (1999) function, which is zero from 2 on.
inline Pack taper_at(Pack z) {
  const Pack near = 1 + z * z * (-5.0 / 3 + z * (0.625 + z * (0.5 - 0.25 * z)));
  const Pack rest = (2 - z) * (2 - z);
  const Pack far = rest * rest * (z * (z + 2) - 0.5) / (12 * z);
  return z <= 1 ? near : (z < 2 ? far : Pack{});
}

inline void tapers(const double* sites, const double* const* values, std::size_t count, const double* periods,
                   double radius, double* out) {
  for (std::size_t j = 0; j < count; ++j) {
    for (std::size_t at = 0; at < site_lanes; at += width) {
      Pack squares{};
      for (std::size_t axis = 0; axis < 3; ++axis) {
        const Pack gap = abs(load(sites + axis * site_lanes + at) - values[j][axis]);
        const Pack shorter = smaller(gap, periods[axis] - gap);
        squares += shorter * shorter;
      }
      const Pack taper = taper_at(larger(sqrt(squares) - values[j][3], Pack{}) * (2 / radius));
      store(out + j * site_lanes + at, squares >= 0 ? taper : splat(1));  // NaN has no position, and reaches all
    }
  }
}

/// out[member] = the sum over the values of anomaly * weight.
inline void combine(const double* const* anomalies, const double* weights, std::size_t values, std::size_t members,
                    double* out) {
  constexpr std::size_t packs = site_lanes / width;
  constexpr std::size_t together = width == 1 ? 1 : 4;
  for (std::size_t next = 0; next < members; next += together) {
    const std::size_t first = next + together <= members || members < together ? next : members - together;
    Pack sums[together][packs] = {};
    for (std::size_t j = 0; j < values; ++j) {
#pragma GCC unroll 4
      for (std::size_t n = 0; n < together; ++n) {
        const Pack anomaly = splat(anomalies[j][first + n]);  // a short list is padded
        for (std::size_t p = 0; p < packs; ++p) sums[n][p] += anomaly * load(weights + j * site_lanes + p * width);
      }
    }
    for (std::size_t n = 0; n < together && first + n < members; ++n) {
      for (std::size_t p = 0; p < packs; ++p) store(out + (first + n) * site_lanes + p * width, sums[n][p]);
    }
  }
}

/// out[value] = its precision * (its anomalies . vector)
inline void project(const SiteProblem& problem, const double* vector, double* out) {
  constexpr std::size_t packs = site_lanes / width;
  constexpr std::size_t together = width == 1 ? 1 : 4;
  for (std::size_t first = 0; first < problem.values; first += together) {
    const double* rows[together];
    for (std::size_t j = 0; j < together; ++j)
      rows[j] = problem.anomalies[first + j < problem.values ? first + j : first];
    Pack sums[together][packs] = {};
    for (std::size_t n = 0; n < problem.members; ++n) {
#pragma GCC unroll 4
      for (std::size_t j = 0; j < together; ++j) {
        const Pack anomaly = splat(rows[j][n]);
        for (std::size_t p = 0; p < packs; ++p) sums[j][p] += anomaly * load(vector + n * site_lanes + p * width);
      }
    }
    for (std::size_t j = 0; j < together && first + j < problem.values; ++j) {
      for (std::size_t p = 0; p < packs; ++p) {
        const std::size_t at = (first + j) * site_lanes + p * width;
        store(out + at, sums[j][p] * load(problem.precisions + at));
      }
    }
  }
}

inline Pack inner(const double* a, const double* b, std::size_t members) {
  Pack even{};
  Pack odd{};
  for (std::size_t n = 0; n + 1 < members; n += 2) {
    even += load(a + n * site_lanes) * load(b + n * site_lanes);
    odd += load(a + (n + 1) * site_lanes) * load(b + (n + 1) * site_lanes);
  }
  const std::size_t last = (members - 1) * site_lanes;
  return members % 2 == 0 ? even + odd : (even + odd) + load(a + last) * load(b + last);
}

inline void add_multiple(double* to, Pack factor, const double* from, std::size_t members) {
  for (std::size_t at = 0; at < members * site_lanes; at += site_lanes)
    store(to + at, load(to + at) + factor * load(from + at));
}

inline void scale(const double* from, Pack factor, double* to, std::size_t members) {
  for (std::size_t at = 0; at < members * site_lanes; at += site_lanes) store(to + at, factor * load(from + at));
}

/// I + A in the basis that Lanczos's recurrence builds from one vector: a tridiagonal matrix. A lane that has converged
/// goes on with a coupling of zero.
struct Krylov {
  const SiteProblem& problem;
  double* diagonal = problem.work;
  double* coupling = diagonal + problem.most_steps * site_lanes;
  double* coefficients = coupling + problem.most_steps * site_lanes;
  double* inverses = coefficients + problem.most_steps * site_lanes;
  double* projected = inverses + problem.most_steps * site_lanes * shifts_at_once;
  double* basis = projected + problem.values * site_lanes;
  std::size_t steps = 0;

  [[nodiscard]] double* vector(std::size_t k) const { return basis + k * problem.members * site_lanes; }

  void build() {
    const std::size_t members = problem.members;
    Pack pivots[site_lanes / width] = {};
    Pack residuals[site_lanes / width] = {};
    for (bool goes_on = true; goes_on && steps < problem.most_steps; ++steps) {
      project(problem, vector(steps), projected);
      combine(problem.anomalies, projected, problem.values, members, vector(steps + 1));
      goes_on = false;
      for (std::size_t at = 0, p = 0; at < site_lanes; at += width, ++p) {
        double* next = vector(steps + 1) + at;
        const Pack own = inner(next, vector(steps) + at, members);
        const Pack before = steps > 0 ? load(coupling + (steps - 1) * site_lanes + at) : Pack{};
        add_multiple(next, -own, vector(steps) + at, members);
        if (steps > 0) add_multiple(next, -before, vector(steps - 1) + at, members);
        for (std::size_t k = 0; k <= steps; ++k)  // or rounding would bring old directions back
          add_multiple(next, -inner(next, vector(k) + at, members), vector(k) + at, members);
        const Pack length = sqrt(inner(next, next, members));
        pivots[p] = steps > 0 ? (1 + own) - before * before / pivots[p] : 1 + own;
        residuals[p] = (steps > 0 ? residuals[p] : splat(1)) * length / pivots[p];
        // A large eigenvalue makes the residual small long before the root is right, so that is allowed for.
        const Pack kept = residuals[p] * sqrt(abs(pivots[p])) > problem.tolerance ? length : Pack{};
        residuals[p] = kept > 0 ? residuals[p] : Pack{};
        store(diagonal + steps * site_lanes + at, 1 + own);
        store(coupling + steps * site_lanes + at, kept);
        scale(next, kept > 0 ? 1 / kept : Pack{}, next, members);
        for (std::size_t k = 0; k < width; ++k) goes_on |= lane(kept, k) > 0;
      }
    }
  }

  /// coefficients = the sum of weight * (T + shift)^-1 e_1, for the lanes from `at`.
  void solve(const double* shifts, const double* weights, std::size_t count, std::size_t at) const {
    for (std::size_t k = 0; k < steps; ++k) store(coefficients + k * site_lanes + at, Pack{});
    for (std::size_t first = 0; first < count; first += shifts_at_once) {
      const std::size_t some = count - first < shifts_at_once ? count - first : shifts_at_once;
      const auto inverse = [&](std::size_t k, std::size_t s) {
        return inverses + (k * shifts_at_once + s) * site_lanes;
      };
      for (std::size_t k = steps; k-- > 0;) {
        const Pack link = load(coupling + k * site_lanes + at);
        for (std::size_t s = 0; s < some; ++s) {
          const Pack later = k + 1 < steps ? link * link * load(inverse(k + 1, s)) : Pack{};
          store(inverse(k, s), 1 / ((load(diagonal + k * site_lanes + at) + shifts[first + s]) - later));
        }
      }
      Pack solutions[shifts_at_once];
      for (std::size_t k = 0; k < steps; ++k) {
        Pack total = load(coefficients + k * site_lanes + at);
        for (std::size_t s = 0; s < some; ++s) {
          const Pack given =
              k > 0 ? -(load(coupling + (k - 1) * site_lanes + at) * solutions[s]) : splat(weights[first + s]);
          total += solutions[s] = given * load(inverse(k, s));
        }
        store(coefficients + k * site_lanes + at, total);
      }
    }
  }
};

inline void transform(const SiteProblem& problem, double* anomalies, double* shift, double* squares) {
  const std::size_t members = problem.members;
  Krylov krylov{problem};
  for (std::size_t at = 0; at < site_lanes; at += width) {
    const Pack length = sqrt(inner(anomalies + at, anomalies + at, members));
    store(squares + at, length);
    scale(anomalies + at, length > 0 ? 1 / length : Pack{}, krylov.vector(0) + at, members);
  }
  krylov.build();
  for (std::size_t at = 0; at < site_lanes; at += width) {
    const Pack length = load(squares + at);
    const double none = 0;
    const double whole = 1;
    krylov.solve(&none, &whole, 1, at);
    Pack moved{};
    for (std::size_t k = 0; k < krylov.steps; ++k)
      moved +=
          load(krylov.coefficients + k * site_lanes + at) * inner(krylov.vector(k) + at, problem.pull + at, members);
    store(shift + at, length * moved);
    store(squares + at, length * length * load(krylov.coefficients + at));
    if (problem.shift_count == 0) continue;
    krylov.solve(problem.shifts, problem.shift_weights, problem.shift_count, at);
    scale(krylov.vector(0) + at, length * load(krylov.coefficients + at), anomalies + at, members);
    for (std::size_t k = 1; k < krylov.steps; ++k)
      add_multiple(anomalies + at, length * load(krylov.coefficients + k * site_lanes + at), krylov.vector(k) + at,
                   members);
  }
}

}  // namespace ipf::impl::IPF_ISA
