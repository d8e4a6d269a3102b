#include "model/language/requirement.hpp"

#include <cmath>

#include "core/numbers.hpp"
#include "core/text.hpp"

namespace ipf::impl {

std::string Requirement::objection(double number) const {
  if (!std::isfinite(number)) return fmt::format("{} is {}; it must be a finite number", what, round_trip(number));
  const bool is_whole = number == std::floor(number);
  if (rule == Rule::not_negative && number < 0)
    return fmt::format("{} is negative ({}); it must be 0 or more", what, number);
  if (rule == Rule::positive && number <= 0) return fmt::format("{} is {}; it must be positive", what, number);
  if (rule == Rule::inexact && number == 0)
    return fmt::format("{} is 0; it must be positive, unless the Kalman filter serves the problem", what);
  if (rule == Rule::whole && (number < 0 || !is_whole))
    return fmt::format("{} is {}; it must be a whole number, 0 or more", what, number);
  if (rule == Rule::probability && (number < 0 || number > 1))
    return fmt::format("{} is {}; it must be between 0 and 1", what, number);
  if (rule == Rule::integer && (!is_whole || std::abs(number) > largest_whole))
    return fmt::format("{} must be a whole number, but is {}", what, number);
  if (rule == Rule::index && (!is_whole || number < low || number > high))
    return fmt::format("{} is {}; it must be a whole number from {} to {}", what, number, low, high);
  if (rule == Rule::on_grid && (number < low - slack() || number > high + slack()))
    return fmt::format("{} is {}, which is off the grid; that runs from {:.10g} to {:.10g}", what, number, low, high);
  return "";
}

}  // namespace ipf::impl
