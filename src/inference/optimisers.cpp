// Local maximisation of a surface: by quasi-Newton steps if it is exact, and otherwise by a simplex.
#include <nlopt.h>

#include <exception>

#include "inference/modes.hpp"

namespace ipf::impl {
namespace {

/// One Nelder-Mead search, which needs neither slopes nor finite heights. Exceptions cannot cross NLopt's C frames.
void nelder_mead(const std::function<double(const Point&)>& height, Point point, double first_step) {
  struct Context {
    const std::function<double(const Point&)>& height;
    std::unique_ptr<nlopt_opt_s, void (*)(nlopt_opt)> optimiser;
    std::exception_ptr error;
  } context{height, {nlopt_create(NLOPT_LN_NELDERMEAD, static_cast<unsigned>(point.size())), nlopt_destroy}};
  const auto objective = [](unsigned count, const double* coordinates, double* /*gradient*/, void* data) {
    Context& shared = *static_cast<Context*>(data);
    try {
      return std::max(shared.height(Eigen::Map<const Point>(coordinates, count)), -1e300);
    } catch (...) {
      shared.error = std::current_exception();
      nlopt_force_stop(shared.optimiser.get());
      return 0.0;
    }
  };
  constexpr double height_tolerance = 0.05;      // the simplex need only get near the maximum
  constexpr double coordinate_tolerance = 1e-5;  // ends a simplex that has collapsed
  constexpr int runs_per_parameter = 40;         // bounds the work on a surface too noisy for the tolerances
  nlopt_opt optimiser = context.optimiser.get();
  nlopt_set_max_objective(optimiser, objective, &context);
  nlopt_set_initial_step1(optimiser, first_step);
  nlopt_set_ftol_abs(optimiser, height_tolerance);
  nlopt_set_xtol_abs1(optimiser, coordinate_tolerance);
  nlopt_set_maxeval(optimiser, runs_per_parameter * static_cast<int>(point.size()));
  double unused = 0;
  nlopt_optimize(optimiser, point.data(), &unused);
  if (context.error) std::rethrow_exception(context.error);
}

/// The heights one `step` from a point along each axis, less the point's own; zero where the model fails.
Point rises(Surface& surface, const Mode& at, double step, Fidelity fidelity) {
  const Eigen::Index d = at.point.size();
  std::vector<Point> points;
  for (Eigen::Index k = 0; k < d; ++k) points.emplace_back(at.point + step * Point::Unit(d, k));
  Point result(d);
  for (Eigen::Index k = 0; const double height : surface.fixed_heights(points, fidelity))
    result[k++] = height > -infinity ? height - at.height : 0;
  return result;
}

/// A higher point along `step`, on which the height starts to rise by `predicted`; or `at` itself.
Mode search_line(Surface& surface, const Mode& at, const Point& step, double predicted, Fidelity fidelity) {
  constexpr double longest = 1.5;             // a leap could land on the plateau beside a bound
  constexpr double sufficient_rise = 1e-4;    // the share of the predicted rise that accepts a step
  constexpr double nearly_linear = 0.6;       // the share of the predicted rise above which a longer step is tried
  constexpr double shrink = 0.3, growth = 3;  // of the length, after a step that was too long or too short
  constexpr int most_backtracks = 10;
  const double limit = longest / step.cwiseAbs().maxCoeff();
  const auto visit = [&](double length) {
    const Point point = (at.point + length * step).cwiseMax(-Surface::farthest).cwiseMin(Surface::farthest);
    return Mode{point, surface.height(point, fidelity)};
  };
  double length = std::min(1.0, limit);
  Mode next = visit(length);
  for (int attempt = 0; !(next.height > at.height + sufficient_rise * length * predicted); ++attempt) {
    if (attempt == most_backtracks) return at;
    next = visit(length *= shrink);
  }
  while (length >= 1 && length < limit && next.height > at.height + nearly_linear * length * predicted) {
    const Mode farther = visit(length = std::min(growth * length, limit));
    if (farther.height <= next.height) break;
    next = farther;
  }
  return next;
}

/// The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno, with slopes by differencing.
Mode quasi_newton(Surface& surface, Mode at, Fidelity fidelity, Eigen::Index iterations, double tolerance) {
  constexpr double nudge = 1e-7, stride = 1e-4;  // the steps of the first and the second differences
  constexpr double least_curvature = 0.1;        // bounds the first step along a flat axis
  constexpr double negligible_share = 1e-4;      // of the tolerance: a smaller predicted rise is not worth a search
  constexpr int most_slow_steps = 3;             // in a row, each gaining less than the tolerance
  Point slope = rises(surface, at, nudge, fidelity) / nudge;
  const Point bend = (rises(surface, at, stride, fidelity) - stride * slope) * (2 / (stride * stride));
  Eigen::MatrixXd inverse =
      bend.cwiseAbs().cwiseMax(slope.cwiseAbs()).cwiseMax(least_curvature).cwiseInverse().asDiagonal();
  for (int slow = 0; iterations > 0 && slow < most_slow_steps; --iterations) {
    const Point step = inverse.lazyProduct(slope);
    const double predicted = step.dot(slope);
    if (!(predicted > negligible_share * tolerance && predicted < infinity)) break;
    const Mode next = search_line(surface, at, step, predicted, fidelity);
    if (next.height == at.height) break;
    slow = next.height < at.height + tolerance ? slow + 1 : 0;
    const Point moved = next.point - at.point;
    at = next;
    const Point new_slope = rises(surface, at, nudge, fidelity) / nudge;
    const Point change = slope - new_slope;
    slope = new_slope;
    if (const double product = moved.dot(change); product > 0) {
      const Point guess = inverse.lazyProduct(change);
      const Point mixed = (1 + change.dot(guess) / product) / 2 * moved - guess;
      inverse += (mixed.lazyProduct(moved.transpose()) + moved.lazyProduct(mixed.transpose())) / product;
    }
  }
  return at;
}

}  // namespace

// Noise and plateaus stall a simplex, so it is opened again, each time the other way, until that gains little.
Mode maximise_by_simplex(Surface& surface, const Point& from, Fidelity fidelity, Depth depth, double first_step) {
  Mode best{from, -infinity};
  const auto height = [&](const Point& point) {
    const double found = point.cwiseAbs().maxCoeff() > Surface::farthest ? -infinity : surface.height(point, fidelity);
    if (found > best.height) best = {point, found};
    return found;
  };
  constexpr double worthwhile_gain = 1.5;  // in height; two searches in a row that gain less end the restarts
  const int most_searches = depth == Depth::thorough ? 12 : 1;  // bounds the work where noise keeps giving gains
  for (int search = 0, fruitless = 0; search < most_searches && fruitless < 2; ++search) {
    const double before = best.height;
    nelder_mead(height, best.point, search % 2 == 0 ? first_step : -first_step);
    fruitless = best.height > before + worthwhile_gain ? 0 : fruitless + 1;
  }
  return best;
}

Mode maximise(Surface& surface, const Point& from, Fidelity fidelity, Depth depth, double first_step) {
  if (!surface.is_exact()) return maximise_by_simplex(surface, from, fidelity, depth, first_step);
  constexpr double brief_tolerance = 0.01, thorough_tolerance = 1e-5;  // in height: to rank modes, and to report one
  constexpr int most_restarts = 4;  // each forgets the curvature that the last has learnt
  Mode best{from, surface.height(from, fidelity)};
  if (best.height == -infinity) return best;
  if (depth == Depth::brief) return quasi_newton(surface, best, fidelity, 12 + 4 * from.size(), brief_tolerance);
  for (int search = 0; search < most_restarts; ++search) {
    const double before = best.height;
    best = quasi_newton(surface, best, fidelity, 40 + 15 * from.size(), thorough_tolerance);
    if (best.height < before + exact_height_tolerance) break;
  }
  return best;
}

}  // namespace ipf::impl
