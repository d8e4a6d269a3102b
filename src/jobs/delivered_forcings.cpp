#include "jobs/delivered_forcings.hpp"

#include <algorithm>
#include <cmath>

#include "core/digest.hpp"
#include "core/numbers.hpp"

namespace ipf::impl {
namespace {

/// By its name, since a config may list its forcings in another order after a restart.
double stored_key_of(const ForcingSpec& forcing) {
  return static_cast<double>(Digest().add(forcing.name).value() >> 32U);
}

/// One that the event has already is not added again, since the data file may list what is delivered later.
void add_occurrences(std::span<const double> times, std::span<const double> values, ForcingSpec& event) {
  std::multiset<std::array<double, 3>> known;
  for (std::size_t k = event.times.size(); !times.empty() && k-- > 0 && event.times[k] >= times[0];)
    known.insert({event.times[k], event.row(k)[0], event.row(k)[1]});
  for (std::size_t k = 0; k < times.size(); ++k) {
    if (!known.extract({times[k], values[2 * k], values[2 * k + 1]}))
      event.add_occurrence(times[k], static_cast<std::size_t>(values[2 * k]), values[2 * k + 1]);
  }
}

/// Each forcing's part of `stored` is its key, a list of times and a list of values. A value replaces any at its time.
void add_stored_rows(std::span<const double> stored, ForcingSpec& series) {
  const std::size_t width = series.row_size();
  while (!stored.empty()) {
    const double key = take_numbers(stored, 1)[0];
    const std::span<const double> times = take_list(stored);
    const std::span<const double> values = take_list(stored);
    if (key != stored_key_of(series)) continue;
    if (series.is_event()) add_occurrences(times, values, series);
    for (std::size_t row = 0; row < times.size() && !series.is_event(); ++row) {
      const auto later = std::ranges::lower_bound(series.times, times[row]);
      const std::size_t first = width * static_cast<std::size_t>(later - series.times.begin());
      if (later == series.times.end() || *later != times[row]) {
        series.times.insert(later, times[row]);
        series.values.insert(series.values.begin() + static_cast<long>(first), width, not_a_number);
      }
      for (std::size_t k = 0; k < width; ++k) {
        if (!std::isnan(values[row * width + k])) series.values[first + k] = values[row * width + k];
      }
    }
  }
}

}  // namespace

std::vector<double> DeliveredForcings::read(const FilePath& file, std::optional<double> assimilated,
                                            std::vector<std::string>& cautions) const {
  std::vector<double> stored;
  for (const auto& [index, known, in_use] : kept_) {
    ForcingSource source = setup_.config.forcing_sources[index].value_or(ForcingSource{});
    source.table = in_file(source.table, file);
    ForcingSpec rows{.name = known.name, .origin = known.origin, .axes = known.axes, .sets = known.sets};
    if (!has_columns_of(source, rows)) {
      if (known.holds && !known.times.empty() && known.times.back() <= assimilated.value_or(setup_.config.model.start))
        cautions.push_back(known.origin.describe(file.string() + " has no column for this, so its last value is held"));
      continue;
    }
    read_forcing_rows(source, setup_.config.axis, rows, cautions);
    const auto past = static_cast<std::size_t>(std::ranges::upper_bound(rows.times, assimilated.value_or(-infinity)) -
                                               rows.times.begin());
    stored.push_back(stored_key_of(rows));
    append_list(std::span(rows.times).subspan(past), stored);
    append_list(std::span(rows.values).subspan(past * rows.row_size()), stored);
  }
  return stored;
}

void DeliveredForcings::try_out(std::span<const double> rows) {
  for (const auto& [index, known, in_use] : kept_) {
    ForcingSpec series = known;
    add_stored_rows(rows, series);
    if (!series.times.empty()) bridge_gaps(series, "what has been delivered");
    for (const EventSlots& event : setup_.model->dynamics(false).events) {
      if (event.spec->name == series.name) setup_.model->times().require_room_for(series, event.room);
    }
    setup_.config.model.forcings[index] = *in_use = std::move(series);
    setup_.model->times().take_out_rounding(*in_use);
    setup_.stepper->evaluator().enter_time(infinity, 0);  // or it would keep its values for the time last entered
  }
}

void DeliveredForcings::keep(std::span<const double> rows) {
  for (GrowingForcing& each : kept_) add_stored_rows(rows, each.rows);
}

void DeliveredForcings::restore(std::span<const double> rows) {
  kept_ = setup_.growing_forcings;
  keep(rows);
  try_out();
}

}  // namespace ipf::impl
