#include "inference/climb.hpp"

#include <nlopt.h>

#include <cmath>
#include <exception>

namespace ipf::impl {
namespace {

using Point = Surface::Point;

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
  nlopt_opt optimiser = context.optimiser.get();
  nlopt_set_max_objective(optimiser, objective, &context);
  nlopt_set_initial_step1(optimiser, first_step);
  nlopt_set_ftol_abs(optimiser, 0.05);
  nlopt_set_xtol_abs1(optimiser, 1e-5);
  nlopt_set_maxeval(optimiser, 40 * static_cast<int>(point.size()));
  double unused = 0;
  nlopt_optimize(optimiser, point.data(), &unused);
  if (context.error) std::rethrow_exception(context.error);
}

/// Noise and plateaus stall a simplex, so it is opened again, each time the other way, until that gains little.
Hill climb_noisy(Surface& surface, const Point& from, Detail detail, Effort effort, double first_step) {
  Hill best{from, -infinity};
  const auto height = [&](const Point& point) {
    const double found = point.cwiseAbs().maxCoeff() > Surface::farthest ? -infinity : surface.height(point, detail);
    if (found > best.height) best = {point, found};
    return found;
  };
  const int most_searches = effort == Effort::thorough ? 12 : 1;
  for (int search = 0, fruitless = 0; search < most_searches && fruitless < 2; ++search) {
    const double before = best.height;
    nelder_mead(height, best.top, search % 2 == 0 ? first_step : -first_step);
    fruitless = best.height > before + 1.5 ? 0 : fruitless + 1;
  }
  return best;
}

/// The heights one `step` from a point along each axis, less the point's own; zero where the model fails.
Point rises(Surface& surface, const Hill& at, double step, Detail detail) {
  const Eigen::Index d = at.top.size();
  std::vector<Point> points;
  for (Eigen::Index k = 0; k < d; ++k) points.emplace_back(at.top + step * Point::Unit(d, k));
  Point result(d);
  for (Eigen::Index k = 0; const double height : surface.fixed_heights(points, detail))
    result[k++] = height > -infinity ? height - at.height : 0;
  return result;
}

/// A higher point along `step`, on which the height starts to rise by `promise`; or `at` itself.
Hill search_line(Surface& surface, const Hill& at, const Point& step, double promise, Detail detail) {
  constexpr double longest = 1.5;  // a leap could land on the plateau beside a bound
  const double limit = longest / step.cwiseAbs().maxCoeff();
  const auto visit = [&](double length) {
    const Point point = (at.top + length * step).cwiseMax(-Surface::farthest).cwiseMin(Surface::farthest);
    return Hill{point, surface.height(point, detail)};
  };
  double length = std::min(1.0, limit);
  Hill next = visit(length);
  for (int attempt = 0; !(next.height > at.height + 1e-4 * length * promise); ++attempt) {
    if (attempt == 10) return at;
    next = visit(length *= 0.3);
  }
  while (length >= 1 && length < limit && next.height > at.height + 0.6 * length * promise) {
    const Hill farther = visit(length = std::min(3 * length, limit));
    if (farther.height <= next.height) break;
    next = farther;
  }
  return next;
}

/// The quasi-Newton method of Broyden, Fletcher, Goldfarb and Shanno, with slopes by differencing.
Hill quasi_newton(Surface& surface, Hill at, Detail detail, Eigen::Index iterations, double tolerance) {
  constexpr double nudge = 1e-7;
  constexpr double stride = 1e-4;
  Point slope = rises(surface, at, nudge, detail) / nudge;
  const Point bend = (rises(surface, at, stride, detail) - stride * slope) * (2 / (stride * stride));
  Eigen::MatrixXd inverse = bend.cwiseAbs().cwiseMax(slope.cwiseAbs()).cwiseMax(0.1).cwiseInverse().asDiagonal();
  for (int slow = 0; iterations > 0 && slow < 3; --iterations) {
    const Point step = inverse.lazyProduct(slope);
    const double promise = step.dot(slope);
    if (!(promise > 1e-4 * tolerance && promise < infinity)) break;
    const Hill next = search_line(surface, at, step, promise, detail);
    if (next.height == at.height) break;
    slow = next.height < at.height + tolerance ? slow + 1 : 0;
    const Point moved = next.top - at.top;
    at = next;
    const Point new_slope = rises(surface, at, nudge, detail) / nudge;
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

Hill climb_exact(Surface& surface, const Point& from, Detail detail, Effort effort) {
  Hill best{from, surface.height(from, detail)};
  if (best.height == -infinity) return best;
  if (effort == Effort::brief) return quasi_newton(surface, best, detail, 12 + 4 * from.size(), 0.01);
  for (int search = 0; search < 4; ++search) {
    const double before = best.height;
    best = quasi_newton(surface, best, detail, 40 + 15 * from.size(), 1e-5);
    if (best.height < before + 1e-3) break;
  }
  return best;
}

}  // namespace

Hill climb(Surface& surface, const Point& from, Detail detail, Effort effort, double first_step) {
  return surface.is_exact() ? climb_exact(surface, from, detail, effort)
                            : climb_noisy(surface, from, detail, effort, first_step);
}

Hill climb_without_slopes(Surface& surface, const Point& from) {
  return climb_noisy(surface, from, {}, Effort::thorough, 2);
}

}  // namespace ipf::impl
