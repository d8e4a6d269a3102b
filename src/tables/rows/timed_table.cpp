#include "tables/rows/timed_table.hpp"

#include <algorithm>
#include <cmath>

#include "core/precision.hpp"
#include "core/text.hpp"
#include "model/dynamics/step_times.hpp"
#include "tables/rows/dates.hpp"
#include "tables/rows/row_formula.hpp"

namespace ipf::impl {

namespace {

/// Whether rounding to the millisecond would make one time of two.
bool needs_microseconds(std::vector<double> instants) {
  constexpr double noise = 1.5 * microsecond;  // as in 00:59:59.999999
  std::erase_if(instants, [](double instant) { return !std::isfinite(instant); });
  std::ranges::sort(instants);
  return std::ranges::adjacent_find(instants, [](double early, double late) {
           return late - early > noise && to_millisecond(early) == to_millisecond(late);
         }) != instants.end();
}

}  // namespace

// A time is moved onto a step only if its rounding is at most step / parts, so that the step is not in doubt.
constexpr double parts_if_single = 4, parts_if_decimal = 10;

TimedTable::TimedTable(const TableSpec& spec, const TimeAxis& axis, std::vector<std::string> wanted,
                       const ModelSpec* model) {
  RowFormula filter(spec.where);
  filter.add_wanted(wanted);
  if (!spec.every) wanted.insert(wanted.end(), spec.time.begin(), spec.time.end());
  table = open_table(spec, wanted);
  if (!axis.epoch &&
      (spec.time.size() > 1 || spec.time_units || !spec.time_format.empty() || !spec.zone.empty() || spec.weeks))
    spec.time_origin.refuse("these settings give dates; make time.start a date, and set time.unit");
  if (spec.times_as_stored) model = nullptr;
  if (spec.every) {
    for (std::size_t row = 0; row < table->rows(); ++row)
      times.push_back(without_rounding(spec.first_time + static_cast<double>(row) * *spec.every));
  } else if (axis.epoch) {
    read_dates(spec, axis, model);
  } else {
    read_numbers(spec, model);
  }
  const std::vector<double> passes = filter.evaluate(*table, times, axis, true);
  for (std::size_t row = 0; row < times.size(); ++row) {
    if (passes[row] == 0 || std::isnan(passes[row])) continue;
    if (!std::isfinite(times[row]))
      table->origin(row).refuse("this row has no time in column {}; give it one, or remove it",
                                in_quotes(spec.time[0]));
    rows.push_back(row);
  }
  std::ranges::stable_sort(rows, {}, [this](std::size_t row) { return times[row]; });
}

void TimedTable::read_dates(const TableSpec& spec, const TimeAxis& axis, const ModelSpec* model) {
  if (table->holds_text(table->require(spec.time[0], spec.time_origin)) && !spec.time_units) {
    times = written_dates(*table, spec, axis);
  } else {
    if (!spec.time_format.empty())
      spec.time_origin.refuse("these times are numbers with units; remove {}.time_format", spec.section);
    std::vector<ClockReading> readings;
    for (const double clock : table->instants(axis)) readings.push_back({clock});
    times = zoned_instants(readings, *table, spec);
  }
  const bool is_fine = !spec.times_as_stored && (axis.has_fine_steps || needs_microseconds(times));
  const bool is_single =
      !table->instant_precisions.empty() && table->is_single_precision(table->require(spec.time[0], {}));
  for (std::size_t row = 0; row < times.size(); ++row) {
    if (!std::isfinite(times[row])) continue;
    if (!is_fine) times[row] = to_millisecond(times[row]);
    const double seconds = (is_fine ? microsecond : millisecond) +
                           (table->instant_precisions.empty() ? 0 : table->instant_precisions[row]);
    const double precision = axis.time_of(times[row] + seconds) - axis.time_of(times[row]);
    times[row] = axis.time_of(times[row]);
    if (model != nullptr && precision <= model->step / (is_single ? parts_if_single : parts_if_decimal))
      times[row] = StepTimes(*model).step_near(times[row], precision).value_or(times[row]);
  }
}

void TimedTable::read_numbers(const TableSpec& spec, const ModelSpec* model) {
  const std::size_t column = table->require(spec.time[0], spec.time_origin);
  times = table->numbers(column);
  for (double& time : times) {
    time += 0.0;  // no negative zero
    if (model == nullptr || !table->is_single_precision(column) || !std::isfinite(time)) continue;
    const double precision = single_precision(time);
    time = shortest_in_single(time);
    if (precision <= model->step / parts_if_single)
      time = without_rounding(StepTimes(*model).step_near(time, 1.5 * precision).value_or(time));
  }
}

}  // namespace ipf::impl
