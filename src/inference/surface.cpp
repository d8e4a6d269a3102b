#include "inference/surface.hpp"

#include "core/text.hpp"

namespace ipf::impl {
namespace {

double logistic(double coordinate) { return 1 / (1 + apply(Op::exp, -coordinate)); }

}  // namespace

Surface::Surface(FitProblem& problem, bool posterior) : problem_(problem) {
  for (const FitParameter& parameter : problem.settings.parameters) {
    if (posterior) priors_.push_back(log_prior(parameter.prior));
  }
}

std::vector<double> Surface::values(const Point& point) const {
  std::vector<double> result;
  for (Eigen::Index k = 0; k < point.size(); ++k) result.push_back(parameter(k).min + range(k) * logistic(point[k]));
  return result;
}

Point Surface::slopes(const Point& point) const {
  return each_axis([&](Eigen::Index k) { return range(k) * logistic(point[k]) * logistic(-point[k]); });
}

double Surface::log_prior_at(const Point& point) const {
  double sum = 0;
  for (std::size_t k = 0; k < priors_.size(); ++k)
    sum += priors_[k](values(point)[k]) + apply(Op::log, slopes(point)[static_cast<Eigen::Index>(k)]);
  return sum;
}

double Surface::coordinate(Eigen::Index k, double value) const {
  constexpr double just_inside = 5;  // where a value on a bound moves to: under 1% of the range from it
  const double above = value - parameter(k).min, below = parameter(k).max - value;
  const double logit = apply(Op::log, above / below);
  if (std::isfinite(logit)) return std::clamp(logit, -farthest, farthest);
  return above < below ? -just_inside : just_inside;
}

Point Surface::start() const {
  return each_axis([&](Eigen::Index k) { return coordinate(k, problem_.start[static_cast<std::size_t>(k)]); });
}

std::string Surface::describe(const Point& point) const {
  std::vector<std::string> parts;
  for (const double value : values(point))
    parts.push_back(fmt::format("{} = {:.5g}", problem_.settings.parameters[parts.size()].name, value));
  return listed(parts);
}

std::vector<double> Surface::measure(const std::vector<Point>& points, Fidelity fidelity, bool fresh) {
  const std::span<const Observation> all = problem_.rejection.kept();
  const std::span<const Observation> used = all.first(std::min(fidelity.times, all.size()));
  const bool rough = fidelity.rough && !is_exact();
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

RunningMoments Surface::repeated_height(const Point& point, std::size_t runs, Fidelity fidelity) {
  RunningMoments moments;
  for (const double each : measure(std::vector(is_exact() ? 1 : runs, point), fidelity, true)) moments.add(each);
  if (is_exact()) moments.count = static_cast<double>(runs);  // they would all be the same
  return moments;
}

Point Surface::widths(const Point& maximum) {
  constexpr double offset = 2.5, expected_fall = 3;        // so many widths out, a Gaussian has fallen by about so much
  constexpr double least_fall = 0.75;                      // so a width at most doubles in an attempt
  constexpr double cliff = 300, shrink = 0.1;              // so steep a fall tells only that the width is far too large
  constexpr double least_factor = 0.6, most_factor = 1.5;  // a width that changes by less is good enough
  constexpr double widest = 2;                             // in logits, for a plateau
  const double level = repeated_height(maximum, 2).mean();
  Point result = Point::Constant(maximum.size(), 1);
  for (Eigen::Index k = 0; k < maximum.size(); ++k) {
    constexpr int most_attempts = 12;
    for (int attempt = 0; attempt < most_attempts; ++attempt) {
      const Point step = offset * result[k] * Point::Unit(maximum.size(), k);
      const std::vector<double> sides = heights({maximum + step, maximum - step});
      const double fall = level - (sides[0] + sides[1]) / 2;
      const double factor = fall < cliff ? std::sqrt(expected_fall / std::max(fall, least_fall)) : shrink;
      result[k] = std::min(result[k] * factor, widest);
      if ((factor > least_factor && factor < most_factor) || result[k] == widest) break;
    }
  }
  return result;
}

Point Surface::random_direction(std::size_t label, std::size_t index) const {
  const RandomStream stream = problem_.stream(label + 1);
  return each_axis([&](Eigen::Index k) { return stream.normal(index, static_cast<std::size_t>(k)); });
}

}  // namespace ipf::impl
