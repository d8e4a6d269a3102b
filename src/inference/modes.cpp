// The search for the highest modes. It goes in rounds, each of which scans across a mode and maximises from the best of
// many scattered points, until the rounds find nothing new or the work allowed is spent.
#include "inference/modes.hpp"

#include "inference/starts.hpp"

namespace ipf::impl {
namespace {

constexpr double relevant_gap = 15;                       // a mode this far below the best may yet matter
constexpr double wide_simplex = 2, narrow_simplex = 0.2;  // first steps: from anywhere, and from near a mode
constexpr Fidelity roughly{.rough = true};

/// Distinct modes at one fidelity, the highest first.
class ModeList {
 public:
  /// Differences of less than `noise` mean nothing.
  ModeList(Surface& surface, Fidelity fidelity, double noise) : surface_(surface), fidelity_(fidelity), noise_(noise) {}

  /// Returns whether it is a new mode, or a clearly higher point of a known one.
  bool add(const Mode& mode) {
    if (mode.height == -infinity || (modes.size() == most_modes && mode.height < modes.back().height + noise_))
      return false;
    constexpr double clear_gain = 1;  // in height, beyond the noise
    const auto same = std::ranges::find_if(modes, [&](const Mode& known) { return are_joined(known, mode); });
    const bool is_news = same == modes.end() || mode.height > same->height + noise_ + clear_gain;
    if (same != modes.end() && mode.height <= same->height + noise_) return false;
    std::erase_if(modes, [&](const Mode& known) { return known.height < mode.height && are_joined(known, mode); });
    modes.insert(std::ranges::find_if(modes, [&](const Mode& known) { return mode.height > known.height + noise_; }),
                 mode);
    if (modes.size() > most_modes) modes.pop_back();
    return is_news;
  }

  /// Whether the straight way between them has no valley.
  bool are_joined(const Mode& one, const Mode& other) {
    constexpr std::array stops{0.47, 0.19, 0.77, 0.04};  // uneven, so as not to fall in step with a row of modes
    constexpr double least_valley = 0.2;                 // a shallower dip parts no modes
    const Mode& low = other.height < one.height ? other : one;
    const Mode& high = other.height < one.height ? one : other;
    return std::ranges::all_of(stops, [&](double share) {
      return surface_.height(low.point + share * (high.point - low.point), fidelity_) >
             low.height - least_valley - 2 * noise_;
    });
  }

  std::vector<Mode> modes;

 private:
  Surface& surface_;
  Fidelity fidelity_;
  double noise_;
};

class ModeSearch {
 public:
  ModeSearch(FitProblem& problem, Surface& surface, std::vector<FitResult::TraceRow>& trace)
      : problem_(problem), surface_(surface), trace_(trace), starts_(problem, surface) {}

  std::vector<Mode> run(const Point& from) {
    trace_.clear();
    record({from, surface_.height(from)});
    const Mode first = maximise_from_start(from);
    record(first);
    problem_.trials.prepare_rough(surface_.values(first.point), problem_.observations);
    limit_ = surface_.spent() + allowance();
    std::vector<Mode> modes = explore(first);
    if (!surface_.is_exact()) modes = confirm(first, modes);
    if (modes.empty())
      throw RunError("the filter fails at the start and wherever else it was tried: " + problem_.trials.last_failure());
    return modes;
  }

 private:
  [[nodiscard]] double dimensions() const { return static_cast<double>(problem_.start.size()); }
  [[nodiscard]] double left() const { return limit_ - surface_.spent(); }

  /// The work that the search may do, in full runs: about what the rest of a noisy fit takes.
  [[nodiscard]] double allowance() const {
    constexpr double exact_instructions = 6e9;  // an exact fit may have a few seconds' worth
    constexpr double for_posterior = 4, least_exact = 2, most_exact = 100;  // times the usual; chains cost more too
    const double d = dimensions();
    const double usual = 60 + 40 * d + 15 * d * d;
    if (!surface_.is_exact())
      return (problem_.settings.method == FitSettings::Method::metropolis ? for_posterior : 1) * usual;
    const double affordable = exact_instructions / problem_.trials.exact_cost(problem_.observations);
    return std::clamp(affordable, least_exact * usual, most_exact * usual);
  }

  void record(const Mode& mode) {
    if (mode.height > (trace_.empty() ? -infinity : trace_.back().outcome))
      trace_.push_back({trace_.size(), 0, surface_.values(mode.point), mode.height});
  }

  /// Three standard deviations of the heights near a maximum.
  double noise_at(const Point& maximum, Fidelity fidelity) {
    if (surface_.is_exact()) return exact_height_tolerance;
    constexpr std::size_t runs = 6;
    constexpr double least_noise = 0.1;  // so few runs may agree by chance
    const double sd = surface_.repeated_height(maximum, runs, fidelity).sd();
    return least_noise + (std::isfinite(sd) ? 3 * sd : 0);
  }

  Mode maximise_from_start(const Point& from) {
    if (!surface_.is_exact()) return maximise_by_simplex(surface_, from, {}, Depth::thorough, wide_simplex);
    const Mode by_slopes = maximise(surface_, from, {}, Depth::thorough);
    const Mode farther = maximise_by_simplex(surface_, by_slopes.point, {}, Depth::thorough, wide_simplex);
    const bool is_higher = farther.height > by_slopes.height + exact_height_tolerance;
    return is_higher ? maximise(surface_, farther.point, {}, Depth::thorough) : by_slopes;
  }

  /// The lengths of ever shorter first parts of the series, down to a few more values than there are parameters.
  [[nodiscard]] std::vector<std::size_t> prefixes() const {
    constexpr std::size_t spare_values = 3;
    const std::span<const Observation> all = problem_.rejection.kept();
    std::vector<std::size_t> lengths{all.size()};
    for (;;) {
      const std::size_t next = surface_.is_exact() ? lengths.back() * 7 / 10 : lengths.back() / 2;
      if (count_values(all.first(next), problem_.model) < problem_.start.size() + spare_values) return lengths;
      lengths.push_back(next);
    }
  }

  /// A short series has broad modes, since a wrong frequency has not yet had time to get out of step. Each longer part
  /// is maximised from the mode of the last. That is given up, with no height, once it falls behind the best mode.
  Mode maximise_growing(Point point, std::span<const std::size_t> lengths, double first_step, const ModeList& list) {
    Mode mode{std::move(point), -infinity};
    for (std::size_t k = lengths.size(); k-- > 0; first_step /= 2) {
      const Fidelity part{lengths[k], true};
      mode = maximise(surface_, mode.point, part, Depth::brief, first_step);
      const bool is_judged = k > 0 && k + 1 < lengths.size() && !list.modes.empty();
      if (is_judged && mode.height < surface_.height(list.modes[0].point, part) - relevant_gap)
        return {mode.point, -infinity};
    }
    if (!surface_.is_exact()) return mode;
    constexpr double unfinished_share = 0.25;  // of the height, that a brief search may have left to gain
    const double best = list.modes.empty() ? -infinity : list.modes[0].height;
    if (mode.height > best - relevant_gap - unfinished_share * std::abs(best))
      mode = maximise(surface_, mode.point, {}, Depth::thorough);
    record(mode);
    return mode;
  }

  /// Scans across the highest mode that matters and has not been scanned. Returns whether that found anything new.
  bool scan(ModeList& list, double noise) {
    const auto next = std::ranges::find_if(list.modes, [&](const Mode& mode) {
      return mode.height > list.modes[0].height - relevant_gap && std::ranges::count(scanned_, mode.point) == 0;
    });
    if (next == list.modes.end()) return false;
    const Point maximum = scanned_.emplace_back(next->point);
    const std::array whole{problem_.observations.size()};
    const double affordable = std::max(0.0, left()) / 2 / (surface_.is_exact() ? 1 : problem_.trials.rough_cost());
    constexpr double least_points = 500, points_per_time = 12;  // a longer series has narrower modes
    constexpr std::size_t most_failures = 3;  // candidates that prove known or low, before the lower ones are skipped
    const auto fine =
        static_cast<std::size_t>(std::min(affordable, least_points + points_per_time * static_cast<double>(whole[0])));
    bool found = false;
    std::size_t failures = 0;
    for (const Mode& candidate : starts_.scan(maximum, fine, noise, roughly)) {
      const Mode mode = maximise_growing(candidate.point, whole, narrow_simplex, list);
      const bool is_news = list.add(mode);
      found = found || is_news;
      if (!is_news || mode.height < list.modes[0].height - relevant_gap) ++failures;
      if (failures == most_failures || left() < 0) break;
    }
    return found;
  }

  /// The rounds of the search, which use few particles if the surface is noisy.
  std::vector<Mode> explore(const Mode& first) {
    const double noise = noise_at(first.point, roughly);
    ModeList list(surface_, roughly, noise);
    list.add({first.point, surface_.height(first.point, roughly)});
    scanned_.clear();
    const std::vector<std::size_t> lengths = prefixes();
    constexpr double exact_points = 32, noisy_points = 12;  // scattered in a round, for each parameter
    const auto points = static_cast<std::size_t>((surface_.is_exact() ? exact_points : noisy_points) * dimensions());
    for (std::size_t round = 0, fruitless = 0; left() > 0; ++round) {
      bool found = scan(list, noise);
      // The rounds take turns to begin with the shortest part of the series, with all of it, and in between.
      const std::size_t skipped = round % 3 == 0   ? 0
                                  : round % 3 == 1 ? lengths.size() - 1
                                                   : (round / 3 + 2) % lengths.size();
      const auto parts = std::span(lengths).first(lengths.size() - skipped);
      std::vector<Mode> places =
          starts_.scatter(list.modes.empty() ? first.point : list.modes[0].point, points, {parts.back(), true});
      if (round == 0) places.insert(places.begin(), {surface_.start(), 0});
      for (const Mode& place : places) {
        if (left() > 0 && place.height > -infinity)
          found = list.add(maximise_growing(place.point, parts, 1, list)) || found;
      }
      const std::size_t patience = surface_.is_exact() ? 3 : 1;  // fruitless rounds for each mode that is known
      fruitless = found ? 0 : fruitless + 1;
      if (!list.modes.empty() && fruitless >= patience * list.modes.size() + 1) break;
    }
    scan(list, noise);
    return list.modes;
  }

  /// Maximises again, with all the particles, the modes that few of them found.
  std::vector<Mode> confirm(const Mode& first, const std::vector<Mode>& candidates) {
    if (candidates.empty() && first.height == -infinity) return {};
    const double noise = noise_at((candidates.empty() ? first : candidates[0]).point, {});
    ModeList list(surface_, {}, noise);
    list.add(first);
    constexpr double rough_margin = 3 * relevant_gap;  // heights from few particles are less sure
    limit_ = surface_.spent() + allowance() / 3;
    for (const Mode& candidate : candidates) {
      if (candidate.height < candidates[0].height - rough_margin || left() < 0) break;
      if (candidate.point == first.point) continue;
      const Mode there{candidate.point, surface_.height(candidate.point)};
      const auto is_higher_up = [&](const Mode& known) {
        return known.height > there.height + relevant_gap + noise ||
               (known.height > there.height && list.are_joined(known, there));
      };
      if (std::ranges::any_of(list.modes, is_higher_up)) continue;
      const bool leads = list.modes.empty() || there.height > list.modes[0].height + noise;
      const Mode mode = maximise(surface_, there.point, {}, leads ? Depth::thorough : Depth::brief, narrow_simplex);
      list.add(mode);
      record(mode);
    }
    // A search with fixed random numbers ends where they flatter it.
    std::vector<Mode>& modes = list.modes;
    if (modes.size() < 2) return modes;
    constexpr std::size_t runs = 4;
    for (Mode& mode : modes) mode.height = std::fmax(surface_.repeated_height(mode.point, runs).mean(), -infinity);
    const auto highest = std::ranges::max_element(modes, {}, &Mode::height);
    if (highest->height > modes[0].height + noise / 2) std::iter_swap(modes.begin(), highest);
    std::ranges::stable_sort(std::span(modes).subspan(1), std::greater{}, &Mode::height);
    return modes;
  }

  FitProblem& problem_;
  Surface& surface_;
  std::vector<FitResult::TraceRow>& trace_;
  Starts starts_;
  std::vector<Point> scanned_;
  double limit_ = 0;
};

}  // namespace

std::vector<Mode> find_modes(FitProblem& problem, Surface& surface, std::vector<FitResult::TraceRow>& trace) {
  Rejection& rejection = problem.rejection;
  const auto screen_at = [&](const std::vector<double>& values) {
    return problem.trials.inspect(values, problem.observations);
  };
  ModeSearch search(problem, surface, trace);
  if (rejection.is_on()) rejection.begin(screen_at(problem.start));
  std::vector<Mode> modes = search.run(surface.start());
  while (rejection.is_on() && rejection.revise(screen_at(surface.values(modes[0].point))))
    modes = search.run(modes[0].point);
  return modes;
}

}  // namespace ipf::impl
