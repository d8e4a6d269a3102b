#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace ipf::impl {

/// Whether a column's name says that it holds the time of day.
bool names_a_clock(std::string_view name);

bool names_day_of_year(std::string_view name);

/// Dates may end in a time of day that is only digits, and has lost its leading zeros. A column has one format, so 15
/// beside 1015 is 00:15. This restores the zeros. `name` is the column's, which may show the format too.
void pad_clock_digits(std::vector<std::string>& dates, std::string_view name);

}  // namespace ipf::impl
