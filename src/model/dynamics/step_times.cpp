#include "model/dynamics/step_times.hpp"

#include <algorithm>
#include <cmath>

#include "core/limits.hpp"
#include "core/precision.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

bool has_next(const StateSpec& state) { return static_cast<bool>(state.next); }

}  // namespace

bool StepTimes::needs_whole_steps() const {
  return std::ranges::any_of(spec_.states, has_next) || (spec_.plugin && spec_.plugin->function.needs_whole_steps);
}

std::optional<double> StepTimes::step_near(double time, double precision) const {
  const double end = spec_.start + std::round((time - spec_.start) / spec_.step) * spec_.step;
  const double distance = std::abs(time - end);
  const double rounding = 0x1p-51 * std::abs(time);
  return distance > 2e-7 * spec_.step && distance <= precision + rounding ? std::optional(end) : std::nullopt;
}

double StepTimes::nominal(double time) const {
  if (spec_.calendar_time) time = spec_.calendar_time(time);
  const double coarsest = spec_.step / 10;  // or a time with few digits would pass for any step's end
  if (!step_near(time, 2 * coarsest)) return time;
  double own = decimal_precision(time);
  while (own > coarsest) own /= 10;  // its last digits were zeros
  const bool may_be_single = own > 0 && std::abs(time) < 0x1p24 && single_precision(time) <= coarsest &&
                             (shortest_in_single(time) == time || std::abs(time - static_cast<float>(time)) <= 2 * own);
  if (may_be_single) own += single_precision(time);
  // The start may have been rounded to as many digits.
  const double of_start = std::min(decimal_precision(spec_.start), own > 0 ? own : coarsest / 10);
  return step_near(time, own + 0.99 * of_start).value_or(time);
}

std::pair<double, double> StepTimes::nominal_interval(double from, double to) const {
  const std::pair moved(nominal(from), nominal(to));
  // Only from one step's end to another's. Among denser times, a moved one would stretch the intervals beside it.
  const bool are_ends = !step_near(moved.first, infinity) && !step_near(moved.second, infinity);
  return are_ends && moved.first < moved.second ? moved : std::pair(from, to);
}

std::size_t StepTimes::step_count(double from, double to, const Origin& row) const {
  return count_between(nominal_interval(from, to), row);
}

std::size_t StepTimes::count_between(std::pair<double, double> ends, const Origin& row) const {
  const auto [from, to] = ends;
  const double steps = (to - from) / spec_.step;
  if (!(steps <= static_cast<double>(limits::steps_between_times))) {
    row.refuse(
        "this time is {:.3g} steps after the one before, and the limit is {}; check time.start, time.step and "
        "time.unit",
        steps, limits::steps_between_times);
  }
  // A time that is large beside the step, such as a count of seconds since 1970, has few digits left for it.
  const double rounding = 0x1p-50 * std::max(std::abs(from), std::abs(to)) / spec_.step;
  const double tolerance = std::min(0.01, 1e-6 * std::max(1.0, steps) + rounding);
  const double count = std::max(to > from ? 1.0 : 0.0, std::ceil(steps - tolerance));
  if (std::abs(count - steps) > tolerance && needs_whole_steps()) {
    const auto state = std::ranges::find_if(spec_.states, has_next);
    row.refuse(
        "this time is {:.8g} steps after {}, but {} has a `next` and needs whole steps; change "
        "time.step or time.start, or write the times with more digits",
        steps, from == spec_.start ? "time.start" : "the one before",
        state == spec_.states.end() ? "the model" : "state " + in_quotes(state->name));
  }
  return static_cast<std::size_t>(count);
}

void StepTimes::append_steps(std::optional<double> previous, const Observation& observation,
                             std::vector<Step>& steps) const {
  if (!previous) steps.push_back({.time = spec_.start, .initial = true});
  const auto [from, to] = nominal_interval(previous.value_or(spec_.start), observation.time);
  // After a program's run only noise is added, and one step does that as well as many.
  const auto has_equation = [](const StateSpec& state) { return state.drift || state.next; };
  const bool is_one_step = spec_.program && std::ranges::none_of(spec_.states, has_equation);
  const std::size_t count = std::min(count_between({from, to}, {}), is_one_step ? 1 : limits::steps_between_times);
  const double length = (to - from) / static_cast<double>(count);
  for (std::size_t k = 0; k < count; ++k)
    steps.push_back(
        {.time = from + static_cast<double>(k) * length, .length = length, .follows_data = previous && k == 0});
  if (!observation.rows.empty()) steps.back().observed = &observation;
}

}  // namespace ipf::impl
