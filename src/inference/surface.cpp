#include "inference/surface.hpp"

#include <cmath>

#include "core/digest.hpp"
#include "core/text.hpp"
#include "model/evaluation/prior.hpp"

namespace ipf::impl {
namespace {

Eigen::Index axis(std::size_t k) { return static_cast<Eigen::Index>(k); }

double logistic(double coordinate) { return 1 / (1 + apply(Op::exp, -coordinate)); }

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

double Surface::coordinate(Eigen::Index k, double value) const {
  const FitParameter& parameter = problem_.settings.parameters[static_cast<std::size_t>(k)];
  const double logit = apply(Op::log, (value - parameter.min) / (parameter.max - value));
  if (std::isfinite(logit)) return std::clamp(logit, -farthest, farthest);
  return value - parameter.min < parameter.max - value ? -5 : 5;  // a value on a bound moves inside
}

Surface::Point Surface::start() const {
  Point point(axis(problem_.start.size()));
  for (std::size_t k = 0; k < problem_.start.size(); ++k) point[axis(k)] = coordinate(axis(k), problem_.start[k]);
  return point;
}

std::string Surface::describe(const Point& point) const {
  std::vector<std::string> parts;
  for (const double value : values(point))
    parts.push_back(fmt::format("{} = {:.5g}", problem_.settings.parameters[parts.size()].name, value));
  return listed(parts);
}

std::vector<double> Surface::measure(const std::vector<Point>& points, Detail detail, bool fresh) {
  const std::span<const Observation> all = problem_.rejection.kept();
  const std::span<const Observation> used = all.first(std::min(detail.times, all.size()));
  const bool rough = detail.rough && !is_exact();
  std::uint64_t data = problem_.rejection.digest();
  if (used.size() < all.size() || is_exact()) data = Digest().add(data).add(std::uint64_t{used.size()}).value();
  std::vector<Trial> trials;
  trials.reserve(points.size());
  for (const Point& point : points)
    trials.push_back({values(point), fresh ? problem_.stream(0).bits(seeds_used_++) : problem_.seed, rough, data});
  std::vector<double> result = problem_.trials.run(trials, [used](Filter& filter) {
    for (const Observation& observation : used) filter.assimilate(observation);
    return filter.state().log_likelihood;
  });
  for (std::size_t k = 0; k < points.size(); ++k) {
    result[k] += log_prior_at(points[k]);
    if (!std::isfinite(result[k])) result[k] = -infinity;
  }
  spent_ += static_cast<double>(points.size() * used.size()) / static_cast<double>(all.size()) *
            (rough ? problem_.trials.rough_cost() : 1);
  return result;
}

RunningMoments Surface::repeated_height(const Point& point, std::size_t runs, Detail detail) {
  RunningMoments moments;
  for (const double each : measure(std::vector(is_exact() ? 1 : runs, point), detail, true)) moments.add(each);
  if (is_exact()) moments.count = static_cast<double>(runs);  // they would all be the same
  return moments;
}

Surface::Point Surface::widths(const Point& top) {
  const double level = repeated_height(top, 2).mean();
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
