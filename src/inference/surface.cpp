#include "inference/surface.hpp"

#include <nlopt.h>

#include <cmath>
#include <exception>

#include "model/prior.hpp"

namespace ipf::impl {
namespace {

constexpr double farthest_coordinate = 30;

Eigen::Index axis(std::size_t k) { return static_cast<Eigen::Index>(k); }

double logistic(double coordinate) { return 1 / (1 + apply(Op::exp, -coordinate)); }

/// One Nelder-Mead search, which needs neither slopes nor finite heights. Exceptions cannot cross NLopt's C frames.
void nelder_mead(const std::function<double(const Surface::Point&)>& height, Surface::Point point, double first_step) {
  struct Context {
    const std::function<double(const Surface::Point&)>& height;
    std::unique_ptr<nlopt_opt_s, void (*)(nlopt_opt)> optimiser;
    std::exception_ptr error;
  } context{height, {nlopt_create(NLOPT_LN_NELDERMEAD, static_cast<unsigned>(point.size())), nlopt_destroy}};
  const auto objective = [](unsigned count, const double* coordinates, double* /*gradient*/, void* data) {
    Context& shared = *static_cast<Context*>(data);
    try {
      return std::max(shared.height(Eigen::Map<const Surface::Point>(coordinates, count)), -1e300);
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

}  // namespace

Surface::Surface(FitProblem& problem, bool posterior) : problem_(problem) {
  for (const FitParameter& parameter : problem.settings.parameters) {
    if (posterior) priors_.push_back(log_prior(parameter.prior));
  }
}

std::vector<double> Surface::values(const Point& point) const {
  std::vector<double> result;
  for (const FitParameter& parameter : problem_.settings.parameters) {
    result.push_back(parameter.min + (parameter.max - parameter.min) * logistic(point[axis(result.size())]));
  }
  return result;
}

Surface::Point Surface::slopes(const Point& point) const {
  Point result(point.size());
  for (Eigen::Index k = 0; const FitParameter& parameter : problem_.settings.parameters) {
    result[k] = (parameter.max - parameter.min) * logistic(point[k]) * logistic(-point[k]);
    ++k;
  }
  return result;
}

double Surface::log_prior_at(const Point& point) const {
  double sum = 0;
  for (std::size_t k = 0; k < priors_.size(); ++k)
    sum += priors_[k](values(point)[k]) + apply(Op::log, slopes(point)[axis(k)]);
  return sum;
}

std::vector<double> Surface::heights(const std::vector<Point>& points, std::optional<std::uint64_t> fixed_seed) {
  std::vector<Trial> trials;
  trials.reserve(points.size());
  for (const Point& point : points)
    trials.push_back({values(point), fixed_seed.value_or(problem_.stream(0).bits(seeds_used_++))});
  std::vector<double> result = problem_.trials.run(trials, [this](Filter& filter) {
    for (const Observation& observation : problem_.observations) filter.assimilate(observation);
    return filter.state().log_likelihood;
  });
  for (std::size_t k = 0; k < points.size(); ++k) result[k] += log_prior_at(points[k]);
  return result;
}

Surface::Point Surface::climb(std::vector<FitResult::TraceRow>& trace) {
  Point best(axis(problem_.start.size()));
  for (std::size_t k = 0; const FitParameter& parameter : problem_.settings.parameters) {
    const double value = problem_.start[k];
    const double logit = apply(Op::log, (value - parameter.min) / (parameter.max - value));
    best[axis(k++)] = std::isfinite(logit) ? logit : std::copysign(5, logit);  // a start on a bound moves inside
  }
  double highest = -infinity;
  const auto height = [&](const Point& point) {
    const double found =
        point.cwiseAbs().maxCoeff() > farthest_coordinate ? -infinity : heights({point}, problem_.seed)[0];
    if (found > highest) {
      highest = found;
      best = point;
      trace.push_back({trace.size(), 0, values(point), found});
    }
    return found;
  };
  // Noise and plateaus stall a simplex, so it is opened again, each time the other way, until that twice gains little.
  constexpr int most_searches = 12;
  for (int search = 0, fruitless = 0; search < most_searches && fruitless < 2; ++search) {
    const double before = highest;
    nelder_mead(height, best, search % 2 == 0 ? 2 : -2);
    fruitless = highest > before + 1.5 ? 0 : fruitless + 1;
  }
  if (highest == -infinity)
    throw RunError("the filter fails at the start and everywhere near it: " + problem_.trials.last_failure());
  return best;
}

Surface::Point Surface::widths(const Point& top) {
  const std::vector<double> at_top = heights({top, top});
  const double level = (at_top[0] + at_top[1]) / 2;
  Point result = Point::Constant(top.size(), 1);
  for (Eigen::Index k = 0; k < top.size(); ++k) {
    constexpr int most_attempts = 12;
    for (int attempt = 0; attempt < most_attempts; ++attempt) {
      const Point reach = 2.5 * result[k] * Point::Unit(top.size(), k);
      const std::vector<double> sides = heights({top + reach, top - reach});
      const double fall = level - (sides[0] + sides[1]) / 2;  // 3 if the width is right
      const double factor = fall < 300 ? std::sqrt(3 / std::max(fall, 0.75)) : 0.1;
      result[k] = std::min(result[k] * factor, 2.0);
      if ((factor > 0.6 && factor < 1.5) || result[k] == 2) break;
    }
  }
  return result;
}

Surface::Point Surface::random_direction(std::size_t label, std::size_t index) const {
  Point result(axis(problem_.start.size()));
  for (std::size_t k = 0; k < problem_.start.size(); ++k) result[axis(k)] = problem_.stream(label + 1).normal(index, k);
  return result;
}

}  // namespace ipf::impl
