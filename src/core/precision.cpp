#include "core/precision.hpp"

#include <fmt/format.h>

#include <array>
#include <charconv>
#include <cmath>

#include "core/text.hpp"

namespace ipf::impl {

double decimal_precision(double value) {
  if (!(std::abs(value - std::round(value)) > 0)) return 0;
  std::array<char, 400> text{};
  const std::string_view spelled(
      text.data(), std::to_chars(text.data(), text.data() + text.size(), value, std::chars_format::fixed).ptr);
  return parse_number(fmt::format("5e-{}", spelled.size() - spelled.find('.'))).value_or(0);
}

double single_precision(double value) { return value == 0 ? 0 : std::ldexp(1, std::ilogb(value) - 23); }

double shortest_in_single(double value) {
  // A whole number is left alone, since 123456792 is no less likely than 123456790.
  if (!(std::abs(value) < 0x1p24)) return value;
  return parse_number(fmt::format("{}", static_cast<float>(value))).value_or(value);
}

double without_rounding(double value) {
  return value == std::round(value) ? value : parse_number(fmt::format("{:.15g}", value)).value_or(value);
}

}  // namespace ipf::impl
