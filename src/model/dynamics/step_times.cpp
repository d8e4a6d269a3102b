#include "model/dynamics/step_times.hpp"

#include <algorithm>
#include <cmath>

#include "core/block.hpp"
#include "core/precision.hpp"

namespace ipf::impl {

std::optional<double> StepTimes::multiple_near(double time, double precision, double spacing) const {
  const double end = spec_.start + std::round((time - spec_.start) / spacing) * spacing;
  const double distance = std::abs(time - end);
  const double rounding = 0x1p-51 * std::abs(time);
  return distance > 2e-7 * std::min(spacing, spec_.step) && distance <= precision + rounding ? std::optional(end)
                                                                                             : std::nullopt;
}

double StepTimes::nominal_multiple(double time, double spacing) const {
  if (spec_.calendar_time) time = spec_.calendar_time(time);
  const double coarsest = std::min(spacing, spec_.step) / 10;  // or a time with few digits would pass for any end
  if (!multiple_near(time, 2 * coarsest, spacing)) return time;
  double own = decimal_precision(time);
  while (own > coarsest) own /= 10;  // its last digits were zeros
  const bool may_be_single = own > 0 && std::abs(time) < 0x1p24 && single_precision(time) <= coarsest &&
                             (shortest_in_single(time) == time || std::abs(time - static_cast<float>(time)) <= 2 * own);
  if (may_be_single) own += single_precision(time);
  // The start may have been rounded to as many digits.
  const double of_start = std::min(decimal_precision(spec_.start), own > 0 ? own : coarsest / 10);
  return multiple_near(time, own + 0.99 * of_start, spacing).value_or(time);
}

// An exact transition may have a step that is far longer than the whole series.
double StepTimes::tolerance(double time) const {
  return 1e-6 * std::min(spec_.step, std::abs(time - spec_.start)) + 0x1p-50 * std::abs(time);
}

std::pair<double, double> StepTimes::nominal_interval(double from, double to) const {
  const std::pair moved(nominal(from), nominal(to));
  // Only from one step's end to another's. Among denser times, a moved one would stretch the intervals beside it.
  const bool are_ends = !step_near(moved.first, infinity) && !step_near(moved.second, infinity);
  return are_ends && moved.first < moved.second ? moved : std::pair(from, to);
}

std::pair<double, double> StepTimes::steps_in(double from, double to) const {
  const double steps = (to - from) / spec_.step;
  // A time that is large beside the step, such as a count of seconds since 1970, has few digits left for it.
  const double rounding = 0x1p-50 * std::max(std::abs(from), std::abs(to)) / spec_.step;
  return {steps, std::min(0.01, 1e-6 * std::max(1.0, steps) + rounding)};
}

std::size_t StepTimes::count_between(double from, double to) const {
  const auto [steps, slack] = steps_in(from, to);
  return static_cast<std::size_t>(std::max(to > from ? 1.0 : 0.0, std::ceil(steps - slack)));
}

std::size_t StepTimes::equal_steps(double from, double to) const {
  const auto [begin, end] = nominal_interval(from, to);
  return count_between(begin, end);
}

void StepTimes::take_out_rounding(ForcingSpec& forcing) const {
  if (!forcing.holds) return;
  double before = -infinity;
  for (std::size_t k = 0; k < forcing.times.size(); ++k) {
    const double time = forcing.times[k];
    const double after = k + 1 < forcing.times.size() ? forcing.times[k + 1] : time + spec_.step;
    if (std::min(time - std::exchange(before, time), after - time) >= spec_.step / 2) forcing.times[k] = nominal(time);
  }
}

}  // namespace ipf::impl
