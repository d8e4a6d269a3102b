#include "tables/time/calendar.hpp"

#include <date/date.h>
#include <date/julian.h>
#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <vector>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

constexpr double day = 86400;

constexpr double farthest_with_microseconds = 0x1p32;

double instant_at(date::sys_days midnight) { return day * static_cast<double>(midnight.time_since_epoch().count()); }

date::year_month_day date_at(double instant) {
  constexpr double farthest = 1e7;  // days; the calendar's years end at 32767
  return date::sys_days(date::days(static_cast<int>(std::clamp(std::floor(instant / day), -farthest, farthest))));
}

/// The date with the same year, month and day in another calendar.
template <class To, class From>
To same_numbers(const From& date) {
  using Year = decltype(std::declval<To>().year());
  using Month = decltype(std::declval<To>().month());
  using Day = decltype(std::declval<To>().day());
  return {Year(static_cast<int>(date.year())), Month(static_cast<unsigned>(date.month())),
          Day(static_cast<unsigned>(date.day()))};
}

bool is_digit(char letter) { return letter >= '0' && letter <= '9'; }

/// The unread rest of a lower-case text.
struct Cursor {
  std::string_view rest;

  bool take(std::string_view token) {
    const bool found = rest.starts_with(token);
    if (found) rest.remove_prefix(token.size());
    return found;
  }
  void skip(std::string_view letters) { rest.remove_prefix(std::min(rest.size(), rest.find_first_not_of(letters))); }
  std::string_view run_of(std::string_view letters, std::size_t most) {
    const std::string_view run = rest.substr(0, std::min(most, rest.find_first_not_of(letters)));
    rest.remove_prefix(run.size());
    return run;
  }
  std::string_view digits(std::size_t most) { return run_of("0123456789", most); }
  std::string_view word() { return run_of("abcdefghijklmnopqrstuvwxyz", rest.size()); }
};

int whole(std::string_view digits) { return static_cast<int>(parse_number(digits).value_or(-1)); }

/// Counting from 1; 0 if the word begins none of the names.
template <std::size_t Count>
int place_in(std::string_view word, const std::array<std::string_view, Count>& names) {
  const auto* found =
      std::ranges::find_if(names, [&](std::string_view name) { return word.size() >= 3 && name.starts_with(word); });
  return found == names.end() ? 0 : static_cast<int>(found - names.begin()) + 1;
}

struct DateFields {
  std::vector<std::string_view> numbers;
  int named_month = 0;
};

std::optional<DateFields> read_date_fields(Cursor& cursor) {
  constexpr std::array<std::string_view, 12> months{"january",   "february", "march",    "april",
                                                    "may",       "june",     "july",     "august",
                                                    "september", "october",  "november", "december"};
  constexpr std::array<std::string_view, 7> weekdays{"monday", "tuesday",  "wednesday", "thursday",
                                                     "friday", "saturday", "sunday"};
  DateFields fields;
  if (std::min(cursor.rest.size(), cursor.rest.find_first_not_of("0123456789")) >= 8) {
    fields.numbers = {cursor.digits(4), cursor.digits(2), cursor.digits(2)};
    return fields;
  }
  while (!cursor.rest.empty() && fields.numbers.size() < (fields.named_month > 0 ? 2U : 3U)) {
    if (is_digit(cursor.rest[0])) {
      fields.numbers.push_back(cursor.digits(5));
      if (fields.numbers.back().size() > 4) return std::nullopt;
      for (const std::string_view ordinal : {"st", "nd", "rd", "th"}) cursor.take(ordinal);
    } else if (const std::string_view word = cursor.word(); place_in(word, weekdays) == 0) {
      if (fields.named_month > 0 || (fields.named_month = place_in(word, months)) == 0) return std::nullopt;
    }
    if (fields.numbers.size() < (fields.named_month > 0 ? 2U : 3U)) cursor.skip("-/., ");
  }
  return fields;
}

std::optional<date::sys_days> arranged(const DateFields& fields, DateOrder order, int earliest_year) {
  std::vector<std::string_view> parts = fields.numbers;
  const std::string month_number = std::to_string(fields.named_month);
  const std::size_t given = parts.size() + (fields.named_month > 0 ? 1 : 0);
  if (given < 2) return std::nullopt;
  const bool year_first = parts[0].size() == 4 || (parts.back().size() != 4 && order == DateOrder::ymd);
  if (!year_first) std::rotate(parts.begin(), parts.end() - 1, parts.end());
  if (fields.named_month > 0) {
    parts.insert(parts.begin() + 1, month_number);
  } else if (!year_first && given == 3) {
    if (order == DateOrder::ymd) return std::nullopt;
    if (order == DateOrder::dmy) std::swap(parts[1], parts[2]);
  }
  // A year and a month mean the first of that month; the year must then be whole, and 2003.5 is no date.
  if (given == 2 && (parts[0].size() != 4 || (fields.named_month == 0 && parts[1].size() != 2))) return std::nullopt;
  if (parts[0].size() % 2 == 1 || parts[1].size() > 2 || (given == 3 && parts[2].size() > 2)) return std::nullopt;
  const int year =
      parts[0].size() == 4 ? whole(parts[0]) : earliest_year + (whole(parts[0]) + 10000 - earliest_year) % 100;
  const date::year_month_day result = date::year(year) / whole(parts[1]) / (given == 3 ? whole(parts[2]) : 1);
  return result.ok() ? std::optional<date::sys_days>(result) : std::nullopt;
}

/// The first day of a week, or its day `number`.
std::optional<date::sys_days> day_in_week(date::year year, int week, int number, Weeks weeks) {
  const auto first_day = [&](date::year of) {
    const date::sys_days fourth = of / 1 / 4;
    return fourth - (date::weekday(fourth) - (weeks == Weeks::iso ? date::Monday : date::Sunday));
  };
  const date::sys_days begin = first_day(year) + date::weeks(week - 1);
  if (week < 1 || begin >= first_day(year + date::years(1)) || number < 1 || number > 7) return std::nullopt;
  return begin + date::days(number - 1);
}

/// 2020-W02, 2020-W02-3, 2020Q1, Q1 2020 or 2020M01. The cursor moves only if it is one of them.
std::optional<date::sys_days> read_period(Cursor& cursor, Weeks weeks) {
  constexpr std::string_view gaps = "-/:_ ";
  Cursor ahead = cursor;
  std::string_view year = ahead.digits(4);
  ahead.skip(gaps);
  const std::string_view mark = ahead.word();
  if (mark != "w" && mark != "q" && mark != "m") return std::nullopt;
  const int number = whole(ahead.digits(2));
  int weekday = 1;
  if (year.empty()) {
    ahead.skip(gaps);
    year = ahead.digits(4);
  } else if (mark == "w" && (ahead.take("-") || (!ahead.rest.empty() && is_digit(ahead.rest[0])))) {
    weekday = whole(ahead.digits(1));
  }
  const int month = mark == "q" ? 3 * number - 2 : number;
  if (year.size() != 4 || (mark != "w" && (month < 1 || month > 12 || !ahead.rest.empty()))) return std::nullopt;
  const std::optional<date::sys_days> first = mark == "w" ? day_in_week(date::year(whole(year)), number, weekday, weeks)
                                                          : date::sys_days(date::year(whole(year)) / month / 1);
  if (first) cursor = ahead;
  return first;
}

std::optional<date::sys_days> read_date(Cursor& cursor, DateOrder order, int earliest_year, Weeks weeks) {
  if (const std::optional<date::sys_days> first = read_period(cursor, weeks)) return first;
  const bool may_be_number = cursor.rest.find_first_of(".,") != std::string_view::npos;
  const std::optional<DateFields> fields = read_date_fields(cursor);
  if (!fields || (fields->numbers.size() == 2 && fields->named_month == 0 && may_be_number)) return std::nullopt;
  return arranged(*fields, order, earliest_year);
}

std::optional<double> read_time_of_day(Cursor& cursor) {
  if (cursor.rest.empty() || !is_digit(cursor.rest[0])) return 0;
  int hour = whole(cursor.digits(2));
  int minute = 0;
  double second = 0;
  if (cursor.take(":") || (!cursor.rest.empty() && is_digit(cursor.rest[0]))) minute = whole(cursor.digits(2));
  if (cursor.take(":") || (!cursor.rest.empty() && is_digit(cursor.rest[0]))) {
    second = whole(cursor.digits(2));
    if (cursor.take(".") || cursor.take(",")) second += parse_number("0." + std::string(cursor.digits(20))).value_or(0);
  }
  cursor.skip(" ");
  const bool afternoon = cursor.take("pm") || cursor.take("p.m.");
  if (afternoon || cursor.take("am") || cursor.take("a.m.")) {
    if (hour > 12) return std::nullopt;
    hour = hour % 12 + (afternoon ? 12 : 0);
  }
  const double seconds = 3600.0 * hour + 60.0 * minute + second;
  return minute >= 0 && minute < 60 && second >= 0 && second < 61 && seconds <= day ? std::optional(seconds)
                                                                                    : std::nullopt;
}

std::optional<double> read_zone_offset(Cursor& cursor) {
  cursor.skip(" ");
  for (const std::string_view universal : {"utc", "gmt", "z"}) cursor.take(universal);
  const double sign = cursor.take("+") ? 1 : (cursor.take("-") ? -1 : 0);
  if (sign == 0) return 0;
  const int hours = whole(cursor.digits(Cursor(cursor).digits(4).size() == 3 ? 1 : 2));  // +100 is one hour
  const int minutes = cursor.take(":") || !cursor.rest.empty() ? whole(cursor.digits(2)) : 0;
  return hours >= 0 && hours <= 14 && minutes >= 0 && minutes < 60
             ? std::optional(sign * (3600.0 * hours + 60.0 * minutes))
             : std::nullopt;
}

/// The instant a whole number of calendar months after another; the 31st becomes a shorter month's last day.
double months_after(double instant, double months) {
  const date::year_month_day from = date_at(instant);
  const date::year_month month =
      from.year() / from.month() + date::months(static_cast<int>(std::clamp(months, -2e5, 2e5)));
  return instant + instant_at(month / std::min(from.day(), (month / date::last).day())) - instant_at(from);
}

bool is_month_end(double instant) { return date_at(instant + day).day() == date::day(1); }

}  // namespace

double to_millisecond(double instant) { return std::round(instant * 1e3) / 1e3; }

double to_microsecond(double instant) {
  return std::abs(instant) < farthest_with_microseconds ? std::round(instant * 1e6) / 1e6 : to_millisecond(instant);
}

std::optional<ClockReading> parse_clock(std::string_view text, DateOrder order, int earliest_year, Weeks weeks) {
  const std::string lower = lowercase(trimmed(text));
  Cursor cursor{lower};
  const std::optional<date::sys_days> midnight = read_date(cursor, order, earliest_year, weeks);
  if (!midnight) return std::nullopt;
  // After a date of eight digits a colon sets off the time, as in 20180101:0010.
  if (lower.size() != cursor.rest.size() + 8 || lower.find_first_not_of("0123456789") != 8 || !cursor.take(":"))
    cursor.skip("t ,_");
  const std::optional<double> time_of_day = read_time_of_day(cursor);
  const std::optional<double> offset = parse_offset(cursor.rest);
  if (!time_of_day || (!offset && !cursor.rest.empty())) return std::nullopt;
  return ClockReading{instant_at(*midnight) + *time_of_day, offset};
}

std::optional<double> parse_instant(std::string_view text, DateOrder order, int earliest_year) {
  const std::optional<ClockReading> read = parse_clock(text, order, earliest_year, Weeks::iso);
  return read ? std::optional(to_microsecond(read->clock - read->offset.value_or(0))) : std::nullopt;
}

std::optional<double> parse_offset(std::string_view text) {
  const std::string lower = lowercase(trimmed(text));
  Cursor cursor{lower};
  const std::optional<double> offset = read_zone_offset(cursor);
  return !lower.empty() && cursor.rest.empty() ? offset : std::nullopt;
}

bool is_week(std::string_view text) {
  const std::size_t mark = text.find_first_of("wW");
  return mark != std::string_view::npos && mark + 1 < text.size() && is_digit(text[mark + 1]);
}

std::string iso_8601(double instant, bool with_time_of_day) {
  const date::year_month_day when = date_at(instant);
  std::string text = fmt::format("{:04}-{:02}-{:02}", static_cast<int>(when.year()),
                                 static_cast<unsigned>(when.month()), static_cast<unsigned>(when.day()));
  const double seconds = instant - instant_at(when);
  const long micro =
      std::abs(instant) < farthest_with_microseconds ? std::lround(1e6 * seconds) : 1000 * std::lround(1e3 * seconds);
  if (!with_time_of_day && micro == 0) return text;
  const long whole_seconds = micro / 1'000'000;
  const long fraction = micro % 1'000'000;
  text += fmt::format("T{:02}:{:02}:{:02}", whole_seconds / 3600, whole_seconds / 60 % 60, whole_seconds % 60);
  if (fraction == 0) return text;
  return text + (fraction % 1000 == 0 ? fmt::format(".{:03}", fraction / 1000) : fmt::format(".{:06}", fraction));
}

std::optional<double> seconds_in(std::string_view unit) {
  static const std::vector<std::pair<std::string_view, double>> lengths{
      {"nanosecond", 1e-9}, {"ns", 1e-9},     {"microsecond", 1e-6},
      {"microsec", 1e-6},   {"us", 1e-6},     {"millisecond", 1e-3},
      {"millisec", 1e-3},   {"msec", 1e-3},   {"ms", 1e-3},
      {"second", 1},        {"sec", 1},       {"s", 1},
      {"minute", 60},       {"min", 60},      {"hour", 3600},
      {"hr", 3600},         {"h", 3600},      {"day", day},
      {"d", day},           {"week", 7 * day}};
  const std::string word = lowercase(trimmed(unit));
  for (const auto& [name, seconds] : lengths) {
    if (word == name || word == std::string(name) + "s") return seconds;
  }
  return std::nullopt;
}

std::optional<Calendar> calendar_named(std::string_view name) {
  const std::string word = lowercase(trimmed(name));
  if (word.empty() || word == "standard" || word == "gregorian") return Calendar::standard;
  if (word == "julian") return Calendar::julian;
  return word == "proleptic_gregorian" ? std::optional(Calendar::proleptic_gregorian) : std::nullopt;
}

std::optional<TimeUnits> TimeUnits::parse(std::string_view text) {
  const std::size_t since = lowercase(text).find(" since ");
  if (since == std::string::npos) return std::nullopt;
  std::string epoch_text(trimmed(text.substr(since + 7)));
  if (const std::size_t year_digits = epoch_text.find('-'); year_digits < 4) epoch_text.insert(0, 4 - year_digits, '0');
  // After a time of day, UDUNITS takes a number without a sign for a zone.
  const std::size_t last_word = epoch_text.rfind(' ') + 1;
  if (last_word > epoch_text.find(':') && is_digit(epoch_text[last_word])) epoch_text.insert(last_word, "+");
  const std::optional<double> seconds = seconds_in(text.substr(0, since));
  const std::optional<double> epoch = parse_instant(epoch_text);
  return seconds && epoch ? std::optional(TimeUnits{*epoch, *seconds}) : std::nullopt;
}

double TimeUnits::instant(double value) const {
  const date::year_month_day written = date_at(epoch);
  double from = epoch;
  if (calendar == Calendar::julian || (calendar == Calendar::standard && written < date::year(1582) / 10 / 15))
    from += instant_at(same_numbers<julian::year_month_day>(written)) - instant_at(written);
  const double real = to_microsecond(from + value * seconds);
  if (calendar != Calendar::julian || std::isnan(real)) return real;
  const date::sys_days midnight = date_at(real);
  const auto named = same_numbers<date::year_month_day>(julian::year_month_day(midnight));
  return named.ok() ? real + instant_at(named) - instant_at(midnight) : std::nan("");
}

void TimeAxis::fit_to_step(double step) {
  constexpr double shortest_coarse_step = 10 * millisecond;
  has_fine_steps = unit_months == 0 && step * unit_seconds < shortest_coarse_step;
  if (epoch) epoch = rounded(*epoch);
}

double TimeAxis::time_of(double instant) const {
  if (unit_months == 0) return (instant - *epoch) / unit_seconds;
  const date::year_month_day from = date_at(*epoch);
  const date::year_month_day to = date_at(instant);
  double months = (to.year() / to.month() - from.year() / from.month()).count();
  if (months_after(*epoch, months) > instant) --months;
  const double begin = months_after(*epoch, months);
  return (months + (instant - begin) / (months_after(*epoch, months + 1) - begin)) / unit_months;
}

double TimeAxis::instant_of(double time) const {
  double exact = *epoch + time * unit_seconds;
  if (unit_months > 0) {
    const double months = std::floor(time * unit_months);
    const double begin = months_after(*epoch, months);
    exact = begin + (time * unit_months - months) * (months_after(*epoch, months + 1) - begin);
  }
  const bool was_read_finely = time_of(to_microsecond(exact)) == time;
  return was_read_finely ? to_microsecond(exact) : rounded(exact);
}

double TimeAxis::by_month_ends(double time) const {
  if (!keeps_month_ends(time, 0)) return time;
  const date::year_month_day from = date_at(*epoch);
  const date::year_month_day to = date_at(instant_of(time));
  return static_cast<double>((to.year() / to.month() - from.year() / from.month()).count()) / unit_months;
}

bool TimeAxis::keeps_month_ends(double from, double every) const {
  constexpr double rounding = 1e-6;
  if (!epoch || unit_months == 0 || std::abs(std::remainder(every * unit_months, 1)) > rounding) return false;
  const double instant = instant_of(from);
  return is_month_end(*epoch) && is_month_end(instant) && std::fmod(instant - *epoch, day) == 0;
}

double TimeAxis::month_end(double whole_months) const {
  return time_of(months_after(*epoch + day, std::round(whole_months * unit_months)) - day);
}

constexpr int years_before_start = 10;  // that a two-digit year may mean, since data may begin before the run
int TimeAxis::earliest_year() const { return static_cast<int>(date_at(*epoch).year()) - years_before_start; }

std::string TimeAxis::label(double time) const {
  return epoch ? iso_8601(instant_of(time), unit_months == 0 && unit_seconds < day) : round_trip(time);
}

std::optional<double> TimeAxis::parse(std::string_view text) const {
  if (!epoch) return parse_number(trimmed(text));
  const std::optional<double> instant = parse_instant(text);
  return instant ? std::optional(time_of(rounded(*instant))) : std::nullopt;
}

}  // namespace ipf::impl
