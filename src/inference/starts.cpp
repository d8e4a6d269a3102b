#include "inference/starts.hpp"

namespace ipf::impl {
namespace {

void sort_downward(std::vector<Mode>& places) { std::ranges::stable_sort(places, std::greater{}, &Mode::height); }

bool is_local_maximum(const std::vector<Mode>& line, std::size_t k) {
  return (k == 0 || line[k].height > line[k - 1].height) &&
         (k + 1 == line.size() || line[k].height >= line[k + 1].height);
}

/// The maxima along a line that are higher than `from`, or have a dip between it and them.
std::vector<Mode> other_maxima(const std::vector<Mode>& line, const Point& from, double noise) {
  const auto own = std::ranges::find(line, from, &Mode::point) - line.begin();
  std::vector<Mode> maxima;
  for (const std::ptrdiff_t way : {-1, 1}) {
    double lowest = infinity;
    for (std::ptrdiff_t at = own; at >= 0 && at < std::ssize(line); at += way) {
      const auto k = static_cast<std::size_t>(at);
      lowest = std::min(lowest, line[k].height);
      if (is_local_maximum(line, k) && line[k].height > lowest + noise) maxima.push_back(line[k]);
    }
  }
  return maxima;
}

}  // namespace

double Starts::evenly(Eigen::Index k, double share) const {
  const FitParameter& parameter = surface_.parameter(k);
  return surface_.coordinate(k, parameter.min + share * (parameter.max - parameter.min));
}

/// Sizes run from the bound's down by four decades, or to a hundredth of the start if that is less.
double Starts::on_log_scale(Eigen::Index k, double share) const {
  const FitParameter& parameter = surface_.parameter(k);
  bool negative = parameter.max <= 0;
  if (parameter.min < 0 && parameter.max > 0) {
    negative = share < 0.5;
    share = std::abs(2 * share - 1);
  }
  const double largest = negative ? -parameter.min : parameter.max;
  const double start = std::abs(problem_.start[static_cast<std::size_t>(k)]);
  const double bound = negative ? -parameter.max : parameter.min;
  constexpr double least_of_bound = 1e-4, below_start = 100;
  double least = bound > 0 ? bound : least_of_bound * largest;
  if (bound <= 0 && start > 0) least = std::min(least, start / below_start);
  const double size = least * apply(Op::exp, share * apply(Op::log, largest / least));
  return surface_.coordinate(k, negative ? -size : size);
}

std::vector<Mode> Starts::measured(const std::vector<Point>& points, Fidelity fidelity) {
  std::vector<Mode> places;
  for (const double height : surface_.fixed_heights(points, fidelity))
    places.push_back({points[places.size()], height});
  return places;
}

std::vector<Mode> Starts::scatter(const Point& best, std::size_t count, Fidelity fidelity) {
  constexpr double spread = 4;                      // of the points round the user's start, in logits
  constexpr double kept = 0.4, kept_or_even = 0.7;  // the cumulative chances for a coordinate of `best`
  // Each way of spreading gives its own best, or the changes to `best` would always win.
  const std::array<std::function<double(Eigen::Index)>, 4> ways{
      [&](Eigen::Index k) { return evenly(k, uniform()); }, [&](Eigen::Index k) { return on_log_scale(k, uniform()); },
      [&, start = surface_.start()](Eigen::Index k) { return start[k] + spread * (uniform() - 0.5); },
      [&](Eigen::Index k) {
        const double choice = uniform();
        if (choice < kept && best.size() > 2) return best[k];
        return choice < kept_or_even ? evenly(k, uniform()) : on_log_scale(k, uniform());
      }};
  std::vector<Mode> chosen;
  for (const auto& way : ways) {
    std::vector<Point> points(std::max<std::size_t>(count / ways.size(), 1), best);
    for (Point& point : points) {
      for (Eigen::Index k = 0; k < point.size(); ++k)
        point[k] = std::clamp(way(k), -Surface::farthest, Surface::farthest);
    }
    chosen.push_back(std::ranges::max(measured(points, fidelity), {}, &Mode::height));
  }
  sort_downward(chosen);
  return chosen;
}

std::vector<Mode> Starts::line(const Point& maximum, Eigen::Index k, std::size_t count, Fidelity fidelity) {
  std::vector<Point> points{maximum};
  const auto share = [&](std::size_t index, std::size_t of) {
    return (static_cast<double>(index) + uniform()) / static_cast<double>(of);
  };
  const std::size_t logarithmic = count / 3;
  for (std::size_t i = 0; i < count; ++i) {
    points.emplace_back(maximum)[k] = i < logarithmic ? on_log_scale(k, share(i, logarithmic))
                                                      : evenly(k, share(i - logarithmic, count - logarithmic));
  }
  std::ranges::stable_sort(points, {}, [k](const Point& point) { return point[k]; });
  return measured(points, fidelity);
}

std::vector<Mode> Starts::scan(const Point& maximum, std::size_t fine, double noise, Fidelity fidelity) {
  constexpr std::size_t exact_points = 48, noisy_points = 24;  // on a line, at first
  constexpr std::size_t many_modes = 3;  // a line with so many others may hide more between its points
  const std::size_t coarse = surface_.is_exact() ? exact_points : noisy_points;
  std::vector<Mode> found;
  for (Eigen::Index k = 0; k < maximum.size(); ++k) {
    std::vector<Mode> places = line(maximum, k, coarse, fidelity);
    if (fine > coarse && other_maxima(places, maximum, noise / 4).size() >= many_modes) {
      places = line(maximum, k, fine, fidelity);
      fine /= 2;
    }
    std::vector<Mode> maxima = other_maxima(places, maximum, noise);
    sort_downward(maxima);
    found.insert(found.end(), maxima.begin(),
                 maxima.begin() + std::min<std::ptrdiff_t>(std::ssize(maxima), most_modes));
  }
  sort_downward(found);
  return found;
}

}  // namespace ipf::impl
