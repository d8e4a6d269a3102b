#include "inference/starts.hpp"

#include <cmath>

#include "inference/hills.hpp"

namespace ipf::impl {
namespace {

using Point = Surface::Point;

void sort_downward(std::vector<Hill>& places) { std::ranges::stable_sort(places, std::greater{}, &Hill::height); }

bool is_local_top(const std::vector<Hill>& line, std::size_t k) {
  return (k == 0 || line[k].height > line[k - 1].height) &&
         (k + 1 == line.size() || line[k].height >= line[k + 1].height);
}

/// The tops along a line that are higher than `from`, or have a dip between it and them.
std::vector<Hill> other_tops(const std::vector<Hill>& line, const Point& from, double noise) {
  const auto own = std::ranges::find(line, from, &Hill::top) - line.begin();
  std::vector<Hill> tops;
  for (const std::ptrdiff_t way : {-1, 1}) {
    double lowest = infinity;
    for (std::ptrdiff_t at = own; at >= 0 && at < std::ssize(line); at += way) {
      const auto k = static_cast<std::size_t>(at);
      lowest = std::min(lowest, line[k].height);
      if (is_local_top(line, k) && line[k].height > lowest + noise) tops.push_back(line[k]);
    }
  }
  return tops;
}

}  // namespace

double Starts::uniform() { return problem_.stream(0).uniform(drawn_++, 1); }

double Starts::evenly(Eigen::Index k, double share) const {
  const FitParameter& parameter = problem_.settings.parameters[static_cast<std::size_t>(k)];
  return surface_.coordinate(k, parameter.min + share * (parameter.max - parameter.min));
}

/// Sizes run from the bound's down by four decades, or to a hundredth of the start if that is less.
double Starts::on_log_scale(Eigen::Index k, double share) const {
  const FitParameter& parameter = problem_.settings.parameters[static_cast<std::size_t>(k)];
  bool negative = parameter.max <= 0;
  if (parameter.min < 0 && parameter.max > 0) {
    negative = share < 0.5;
    share = std::abs(2 * share - 1);
  }
  const double largest = negative ? -parameter.min : parameter.max;
  const double start = std::abs(problem_.start[static_cast<std::size_t>(k)]);
  const double bound = negative ? -parameter.max : parameter.min;
  const double least = bound > 0 ? bound : (start > 0 ? std::min(1e-4 * largest, start / 100) : 1e-4 * largest);
  const double size = least * apply(Op::exp, share * apply(Op::log, largest / least));
  return surface_.coordinate(k, negative ? -size : size);
}

std::vector<Hill> Starts::measured(const std::vector<Point>& points, Detail detail) {
  std::vector<Hill> places;
  for (const double height : surface_.fixed_heights(points, detail)) places.push_back({points[places.size()], height});
  return places;
}

std::vector<Hill> Starts::scatter(const Point& best, std::size_t count, Detail detail) {
  // Each way of spreading gives its own best, or the changes to `best` would always win.
  const std::array<std::function<double(Eigen::Index)>, 4> ways{
      [&](Eigen::Index k) { return evenly(k, uniform()); }, [&](Eigen::Index k) { return on_log_scale(k, uniform()); },
      [&, start = surface_.start()](Eigen::Index k) { return start[k] + 4 * (uniform() - 0.5); },
      [&](Eigen::Index k) {
        const double choice = uniform();
        if (choice < 0.4 && best.size() > 2) return best[k];
        return choice < 0.7 ? evenly(k, uniform()) : on_log_scale(k, uniform());
      }};
  std::vector<Hill> chosen;
  for (const auto& way : ways) {
    std::vector<Point> points(std::max<std::size_t>(count / ways.size(), 1), best);
    for (Point& point : points) {
      for (Eigen::Index k = 0; k < point.size(); ++k)
        point[k] = std::clamp(way(k), -Surface::farthest, Surface::farthest);
    }
    chosen.push_back(std::ranges::max(measured(points, detail), {}, &Hill::height));
  }
  sort_downward(chosen);
  return chosen;
}

std::vector<Hill> Starts::line(const Point& top, Eigen::Index k, std::size_t count, Detail detail) {
  std::vector<Point> points{top};
  const auto share = [&](std::size_t index, std::size_t of) {
    return (static_cast<double>(index) + uniform()) / static_cast<double>(of);
  };
  const std::size_t logarithmic = count / 3;
  for (std::size_t i = 0; i < count; ++i) {
    points.emplace_back(top)[k] = i < logarithmic ? on_log_scale(k, share(i, logarithmic))
                                                  : evenly(k, share(i - logarithmic, count - logarithmic));
  }
  std::ranges::stable_sort(points, {}, [k](const Point& point) { return point[k]; });
  return measured(points, detail);
}

std::vector<Hill> Starts::scan(const Point& top, std::size_t fine, double noise, Detail detail) {
  const std::size_t coarse = surface_.is_exact() ? 48 : 24;
  std::vector<Hill> found;
  for (Eigen::Index k = 0; k < top.size(); ++k) {
    std::vector<Hill> places = line(top, k, coarse, detail);
    if (fine > coarse && other_tops(places, top, noise / 4).size() >= 3) {
      places = line(top, k, fine, detail);
      fine /= 2;
    }
    std::vector<Hill> tops = other_tops(places, top, noise);
    sort_downward(tops);
    found.insert(found.end(), tops.begin(), tops.begin() + std::min<std::ptrdiff_t>(std::ssize(tops), most_hills));
  }
  sort_downward(found);
  return found;
}

}  // namespace ipf::impl
