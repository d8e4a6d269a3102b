#include "tables/dropped_rows.hpp"

#include <algorithm>

#include "core/text.hpp"

namespace ipf::impl {

double usual_gap(std::span<const double> times) {
  std::vector<double> gaps;
  for (std::size_t k = 1; k < times.size(); ++k) {
    if (times[k] > times[k - 1]) gaps.push_back(times[k] - times[k - 1]);
  }
  std::ranges::sort(gaps);
  return gaps.empty() ? 0 : gaps[(gaps.size() - 1) / 2];
}

// A `where` may drop doubtful reports, or choose one series of several. There are several if a dropped row shares its
// time with a kept one, or if dropped rows lie in most of the gaps. Then only a time that fits the kept rows' spacing
// counts.
std::vector<std::size_t> dropped_reports(const TimedTable& source, double previous, const TimeAxis& axis,
                                         std::vector<std::string>& cautions) {
  constexpr double shortest_share = 0.75;  // of the usual gap
  constexpr std::size_t fewest_gaps = 4;
  std::vector<bool> is_kept(source.times.size());
  std::vector<double> kept{previous};
  for (const std::size_t row : source.rows) {
    is_kept[row] = true;
    if (source.times[row] > kept.back()) kept.push_back(source.times[row]);
  }
  std::vector<std::size_t> dropped;
  std::set<std::size_t> gaps;
  bool shares_a_time = false;
  for (std::size_t row = 0; row < is_kept.size(); ++row) {
    if (is_kept[row] || !(source.times[row] > previous)) continue;
    const auto later = std::ranges::lower_bound(kept, source.times[row]);
    if (later != kept.end() && *later == source.times[row]) {
      shares_a_time = true;
    } else {
      dropped.push_back(row);
      if (later != kept.end()) gaps.insert(static_cast<std::size_t>(later - kept.begin()));
    }
  }
  std::ranges::stable_sort(dropped, {}, [&](std::size_t row) { return source.times[row]; });
  const bool fills_most_gaps = kept.size() > fewest_gaps && 2 * gaps.size() >= kept.size();
  const double shortest = shares_a_time || fills_most_gaps ? shortest_share * usual_gap(kept) : 0;
  std::vector<std::size_t> reports, others;
  for (const std::size_t row : dropped) {
    const double time = source.times[row];
    const auto later = std::ranges::lower_bound(kept, time);
    const double before = reports.empty() ? later[-1] : std::max(later[-1], source.times[reports.back()]);
    const bool fits =
        (time == before || time - before >= shortest) && (later == kept.end() || *later - time >= shortest);
    (fits ? reports : others).push_back(row);
  }
  const auto tell = [&](const std::vector<std::size_t>& rows, const char* what) {
    const auto count = std::ranges::count_if(rows, [&](std::size_t row) { return source.times[row] < kept.back(); });
    if (count > 0)
      cautions.push_back(source.table->origin(rows[0]).describe(
          fmt::format("`where` drops {} row(s) at times of their own, from {}. {}", count,
                      axis.label(source.times[rows[0]]), what)));
  };
  if (shortest == 0)
    tell(reports,
         "Totals are still reset at those times; if the rows belong to another series, remove them from the file");
  if (!shares_a_time)
    tell(others,
         "They seem to be another series, so no total is reset there; if one should be, use the observation's `where`");
  return reports;
}

}  // namespace ipf::impl
