
#include <fmt/format.h>

#include <algorithm>
#include <array>

#include "core/text.hpp"
#include "tables/time/calendar.hpp"

namespace ipf::impl {
namespace {

std::string letters_of(std::string_view name) {
  std::string letters = lowercase(name);
  std::erase_if(letters, [](char letter) { return letter < 'a' || letter > 'z'; });
  return letters;
}

/// The digits that follow a whole date, without the ".0" of a column that was once floating; or nothing.
std::string_view clock_digits(std::string_view date) {
  if (date.ends_with(".0")) date.remove_suffix(2);
  const std::size_t gap = date.find_last_not_of("0123456789");
  if (gap == std::string_view::npos || date[gap] != ' ' || date.size() - gap > 7) return {};
  const std::string_view before = date.substr(0, gap);
  const auto is_whole = [&](DateOrder order) {
    const std::optional<double> midnight = parse_instant(before, order);
    return midnight && parse_instant(std::string(before) + " 00:00", order) == midnight;
  };
  return is_whole(DateOrder::ymd) || is_whole(DateOrder::dmy) || is_whole(DateOrder::mdy) ? date.substr(gap + 1) : "";
}

}  // namespace

bool names_a_clock(std::string_view name) {
  constexpr std::array<std::string_view, 6> parts{"time", "clock", "hour", "hhmm", "zeit", "heure"};
  constexpr std::array<std::string_view, 12> wholes{"hms", "hm",  "hh",  "hr",  "h", "hrmn",
                                                    "tod", "utc", "gmt", "lst", "t", "hora"};
  const std::string letters = letters_of(name);
  return std::ranges::count(wholes, letters) > 0 ||
         std::ranges::any_of(parts, [&](std::string_view part) { return letters.find(part) != std::string::npos; });
}

Period period_named(std::string_view name) {
  const std::string letters = letters_of(name);
  const auto has = [&](std::string_view part) { return letters.find(part) != std::string::npos; };
  const auto is_among = [&](std::initializer_list<std::string_view> names) {
    return std::ranges::count(names, letters) > 0;
  };
  if (is_among({"doy", "yday", "dayofyear", "yearday", "jday", "julianday", "ddd"})) return Period::day;
  if (has("day") || has("hour")) return Period::unknown;  // as in weekday and quarter_hour
  if (has("week") || has("wk") || is_among({"w", "ww", "yyyyww", "woy", "kw", "woche", "semaine", "semana"}))
    return Period::week;
  if (has("quarter") || has("qtr") || is_among({"q", "quartal", "trimestre"})) return Period::quarter;
  return has("month") || letters == "yyyymm" ? Period::month : Period::unknown;
}

std::optional<Weeks> weeks_named(std::string_view name) {
  const std::string letters = letters_of(name);
  if (letters.find("mmwr") != std::string::npos) return Weeks::mmwr;
  return letters.find("iso") != std::string::npos ? std::optional(Weeks::iso) : std::nullopt;
}

void pad_clock_digits(std::vector<std::string>& dates, std::string_view name) {
  const std::string letters = letters_of(name);
  const auto is_named = [&](std::string_view part) { return letters.find(part) != std::string::npos; };
  std::size_t width = is_named("hhmmss") ? 6 : (is_named("hhmm") || is_named("hrmn") ? 4 : 2);
  std::vector<std::string_view> clocks;
  for (const std::string& date : dates) {
    const std::string_view digits = clocks.emplace_back(clock_digits(date));
    width = std::max({width, digits.size() + digits.size() % 2, std::size_t{parse_number(digits) > 24 ? 4U : 2U}});
  }
  for (std::size_t k = 0; k < dates.size(); ++k) {
    if (clocks[k].empty()) continue;
    const auto length = static_cast<std::size_t>(clocks[k].data() - dates[k].data());
    dates[k] = fmt::format("{}{:0>{}}", dates[k].substr(0, length), clocks[k], width);
  }
}

}  // namespace ipf::impl
