// The search for the highest hills. It goes in rounds, each of which scans across a top and climbs from the best of
// many scattered points, until the rounds find nothing new or the work allowed is spent.
#include "inference/hills.hpp"

#include <cmath>

#include "inference/starts.hpp"

namespace ipf::impl {
namespace {

using Point = Surface::Point;

constexpr double within_reach = 15;  // a hill this far below the best may yet matter
constexpr Detail roughly{.rough = true};

/// Distinct hills at one level of detail, the highest first.
class Range {
 public:
  /// Differences of less than `noise` mean nothing.
  Range(Surface& surface, Detail detail, double noise) : surface_(surface), detail_(detail), noise_(noise) {}

  /// Returns whether it is a new hill, or a clearly higher point of a known one.
  bool add(const Hill& hill) {
    if (hill.height == -infinity || (hills.size() == most_hills && hill.height < hills.back().height + noise_))
      return false;
    const auto same = std::ranges::find_if(hills, [&](const Hill& known) { return are_joined(known, hill); });
    const bool is_news = same == hills.end() || hill.height > same->height + noise_ + 1;
    if (same != hills.end() && hill.height <= same->height + noise_) return false;
    std::erase_if(hills, [&](const Hill& known) { return known.height < hill.height && are_joined(known, hill); });
    hills.insert(std::ranges::find_if(hills, [&](const Hill& known) { return hill.height > known.height + noise_; }),
                 hill);
    if (hills.size() > most_hills) hills.pop_back();
    return is_news;
  }

  /// Whether the straight way between them has no valley. The stops are uneven, so as not to fall in step with a
  /// row of hills.
  bool are_joined(const Hill& one, const Hill& other) {
    const Hill& low = other.height < one.height ? other : one;
    const Hill& high = other.height < one.height ? one : other;
    return std::ranges::all_of(std::array{0.47, 0.19, 0.77, 0.04}, [&](double share) {
      return surface_.height(low.top + share * (high.top - low.top), detail_) > low.height - 0.2 - 2 * noise_;
    });
  }

  std::vector<Hill> hills;

 private:
  Surface& surface_;
  Detail detail_;
  double noise_;
};

class Search {
 public:
  Search(FitProblem& problem, Surface& surface, std::vector<FitResult::TraceRow>& trace)
      : problem_(problem), surface_(surface), trace_(trace), starts_(problem, surface) {}

  std::vector<Hill> run(const Point& from) {
    trace_.clear();
    record({from, surface_.height(from)});
    const Hill first = climb_from_start(from);
    record(first);
    problem_.trials.prepare_rough(surface_.values(first.top), problem_.observations);
    limit_ = surface_.spent() + allowance();
    std::vector<Hill> hills = explore(first);
    if (!surface_.is_exact()) hills = confirm(first, hills);
    if (hills.empty()) {
      throw RunError("the filter fails at the start and wherever else it was tried: " + problem_.trials.last_failure());
    }
    return hills;
  }

 private:
  [[nodiscard]] double dimensions() const { return static_cast<double>(problem_.start.size()); }
  [[nodiscard]] double left() const { return limit_ - surface_.spent(); }

  /// In full runs: about what the rest of a noisy fit takes. An exact one may have a few seconds' worth.
  [[nodiscard]] double allowance() const {
    const double d = dimensions();
    const double usual = 60 + 40 * d + 15 * d * d;
    if (!surface_.is_exact()) return problem_.settings.method == FitSettings::Method::metropolis ? 4 * usual : usual;
    return std::clamp(6e9 / problem_.trials.exact_cost(problem_.observations), 2 * usual, 100 * usual);
  }

  void record(const Hill& hill) {
    if (hill.height > (trace_.empty() ? -infinity : trace_.back().outcome))
      trace_.push_back({trace_.size(), 0, surface_.values(hill.top), hill.height});
  }

  /// Three standard deviations of the heights near a top.
  double noise_at(const Point& top, Detail detail) {
    if (surface_.is_exact()) return 1e-3;
    const double sd = surface_.repeated_height(top, 6, detail).sd();
    return 0.1 + (std::isfinite(sd) ? 3 * sd : 0);
  }

  Hill climb_from_start(const Point& from) {
    if (!surface_.is_exact()) return climb_without_slopes(surface_, from);
    const Hill by_slopes = climb(surface_, from, {}, Effort::thorough, 0);
    const Hill farther = climb_without_slopes(surface_, by_slopes.top);
    return farther.height > by_slopes.height + 1e-3 ? climb(surface_, farther.top, {}, Effort::thorough, 0) : by_slopes;
  }

  /// The lengths of ever shorter first parts of the series, down to a few more values than there are parameters.
  [[nodiscard]] std::vector<std::size_t> prefixes() const {
    const std::span<const Observation> all = problem_.rejection.kept();
    std::vector<std::size_t> lengths{all.size()};
    for (;;) {
      const std::size_t next = surface_.is_exact() ? lengths.back() * 7 / 10 : lengths.back() / 2;
      if (count_values(all.first(next), problem_.model) < problem_.start.size() + 3) return lengths;
      lengths.push_back(next);
    }
  }

  /// A short series has broad hills, since a wrong frequency has not yet had time to get out of step. Each longer part
  /// is climbed from the top of the last. A climb is given up, with no height, once it falls behind the best hill.
  Hill climb_growing(Point point, std::span<const std::size_t> lengths, double first_step, const Range& range) {
    Hill hill{std::move(point), -infinity};
    for (std::size_t k = lengths.size(); k-- > 0; first_step /= 2) {
      const Detail part{lengths[k], true};
      hill = climb(surface_, hill.top, part, Effort::brief, first_step);
      const bool is_judged = k > 0 && k + 1 < lengths.size() && !range.hills.empty();
      if (is_judged && hill.height < surface_.height(range.hills[0].top, part) - within_reach)
        return {hill.top, -infinity};
    }
    if (!surface_.is_exact()) return hill;
    const double best = range.hills.empty() ? -infinity : range.hills[0].height;
    if (hill.height > best - within_reach - 0.25 * std::abs(best))
      hill = climb(surface_, hill.top, {}, Effort::thorough, 0);
    record(hill);
    return hill;
  }

  /// Across the highest top within reach that has not been scanned.
  bool scan(Range& range, double noise) {
    const auto next = std::ranges::find_if(range.hills, [&](const Hill& hill) {
      return hill.height > range.hills[0].height - within_reach && std::ranges::count(scanned_, hill.top) == 0;
    });
    if (next == range.hills.end()) return false;
    const Point top = scanned_.emplace_back(next->top);
    const std::array whole{problem_.observations.size()};
    const double affordable = std::max(0.0, left()) / 2 / (surface_.is_exact() ? 1 : problem_.trials.rough_cost());
    const auto fine = static_cast<std::size_t>(std::min(affordable, 500 + 12 * static_cast<double>(whole[0])));
    bool found = false;
    std::size_t failures = 0;
    for (const Hill& peak : starts_.scan(top, fine, noise, roughly)) {
      const Hill hill = climb_growing(peak.top, whole, 0.2, range);
      const bool is_news = range.add(hill);
      found = found || is_news;
      if (!is_news || hill.height < range.hills[0].height - within_reach) ++failures;
      if (failures == 3 || left() < 0) break;
    }
    return found;
  }

  /// With few particles, if the surface is noisy.
  std::vector<Hill> explore(const Hill& first) {
    const double noise = noise_at(first.top, roughly);
    Range range(surface_, roughly, noise);
    range.add({first.top, surface_.height(first.top, roughly)});
    scanned_.clear();
    const std::vector<std::size_t> lengths = prefixes();
    const auto points = static_cast<std::size_t>((surface_.is_exact() ? 32 : 12) * dimensions());
    for (std::size_t round = 0, fruitless = 0; left() > 0; ++round) {
      bool found = scan(range, noise);
      // The rounds take turns to begin with the shortest part of the series, with all of it, and in between.
      const std::size_t skipped = round % 3 == 0   ? 0
                                  : round % 3 == 1 ? lengths.size() - 1
                                                   : (round / 3 + 2) % lengths.size();
      const auto parts = std::span(lengths).first(lengths.size() - skipped);
      std::vector<Hill> places =
          starts_.scatter(range.hills.empty() ? first.top : range.hills[0].top, points, {parts.back(), true});
      if (round == 0) places.insert(places.begin(), {surface_.start(), 0});
      for (const Hill& place : places) {
        if (left() > 0 && place.height > -infinity)
          found = range.add(climb_growing(place.top, parts, 1, range)) || found;
      }
      // The more hills there are, the longer it is worth looking.
      fruitless = found ? 0 : fruitless + 1;
      if (!range.hills.empty() && fruitless >= (surface_.is_exact() ? 3 : 1) * range.hills.size() + 1) break;
    }
    scan(range, noise);
    return range.hills;
  }

  /// Climbs again, with all the particles, the hills that few of them found.
  std::vector<Hill> confirm(const Hill& first, const std::vector<Hill>& candidates) {
    if (candidates.empty() && first.height == -infinity) return {};
    const double noise = noise_at((candidates.empty() ? first : candidates[0]).top, {});
    Range range(surface_, {}, noise);
    range.add(first);
    limit_ = surface_.spent() + allowance() / 3;
    for (const Hill& candidate : candidates) {
      if (candidate.height < candidates[0].height - 3 * within_reach || left() < 0) break;
      if (candidate.top == first.top) continue;
      const Hill there{candidate.top, surface_.height(candidate.top)};
      const auto is_higher_up = [&](const Hill& known) {
        return known.height > there.height + within_reach + noise ||
               (known.height > there.height && range.are_joined(known, there));
      };
      if (std::ranges::any_of(range.hills, is_higher_up)) continue;
      const bool leads = range.hills.empty() || there.height > range.hills[0].height + noise;
      const Hill hill = climb(surface_, there.top, {}, leads ? Effort::thorough : Effort::brief, 0.2);
      range.add(hill);
      record(hill);
    }
    // A climb with fixed random numbers ends where they flatter it.
    std::vector<Hill>& hills = range.hills;
    if (hills.size() < 2) return hills;
    for (Hill& hill : hills) hill.height = std::fmax(surface_.repeated_height(hill.top, 4).mean(), -infinity);
    const auto highest = std::ranges::max_element(hills, {}, &Hill::height);
    if (highest->height > hills[0].height + noise / 2) std::iter_swap(hills.begin(), highest);
    std::ranges::stable_sort(std::span(hills).subspan(1), std::greater{}, &Hill::height);
    return hills;
  }

  FitProblem& problem_;
  Surface& surface_;
  std::vector<FitResult::TraceRow>& trace_;
  Starts starts_;
  std::vector<Point> scanned_;
  double limit_ = 0;
};

}  // namespace

std::vector<Hill> find_hills(FitProblem& problem, Surface& surface, std::vector<FitResult::TraceRow>& trace) {
  Rejection& rejection = problem.rejection;
  const auto screen_at = [&](const std::vector<double>& values) {
    return problem.trials.inspect(values, problem.observations);
  };
  Search search(problem, surface, trace);
  if (rejection.is_on()) rejection.begin(screen_at(problem.start));
  std::vector<Hill> hills = search.run(surface.start());
  while (rejection.is_on() && rejection.revise(screen_at(surface.values(hills[0].top))))
    hills = search.run(hills[0].top);
  return hills;
}

}  // namespace ipf::impl
