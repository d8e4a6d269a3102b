#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace ipf::impl {

// An instant is seconds since 1970 in UTC, to the millisecond.

enum class DateOrder : std::uint8_t { ymd, dmy, mdy };

/// Reads the common spellings of a date, with or without a time of day and a zone; no zone means UTC. `order` matters
/// only where the text does not show it. A two-digit year is taken in the hundred years from `earliest_year`.
std::optional<double> parse_instant(std::string_view text, DateOrder order = DateOrder::ymd, int earliest_year = 1950);

/// Whether a text is a date when read with its day first or its month first.
inline bool is_date(std::string_view text) {
  return parse_instant(text, DateOrder::dmy) || parse_instant(text, DateOrder::mdy);
}

std::string iso_8601(double instant, bool with_time_of_day);

/// The length of "s", "hours", "day" and the like. Months and years have none.
std::optional<double> seconds_in(std::string_view unit);

/// The CF calendars that have real dates. The standard one is Julian before the reform of 1582.
enum class Calendar : std::uint8_t { proleptic_gregorian, standard, julian };

/// No name means the standard one.
std::optional<Calendar> calendar_named(std::string_view name);

/// CF time units, such as "days since 1950-01-01".
struct TimeUnits {
  double epoch, seconds;  ///< the epoch as if it were Gregorian
  Calendar calendar = Calendar::proleptic_gregorian;

  static std::optional<TimeUnits> parse(std::string_view text);
  /// A date of the Julian calendar keeps its year, month and day. It is NaN if ours has no such day.
  [[nodiscard]] double instant(double value) const;
};

/// The link between model time and what the user writes: plain numbers, or units since a start date.
struct TimeAxis {
  std::optional<double> epoch;
  double unit_seconds = 0;
  int unit_months = 0;  ///< for calendar months and years, which have no fixed length

  [[nodiscard]] double time_of(double instant) const;
  [[nodiscard]] double instant_of(double time) const;
  [[nodiscard]] int earliest_year() const;
  /// If the start and the time are both on the last day of a month, the whole months between them; or else the time.
  [[nodiscard]] double by_month_ends(double time) const;

  /// A date has its time of day unless it is midnight and the unit is a day or longer.
  [[nodiscard]] std::string label(double time) const;
  [[nodiscard]] std::optional<double> parse(std::string_view text) const;
};

/// Whether a column's name says that it holds the time of day.
bool names_a_clock(std::string_view name);

bool names_day_of_year(std::string_view name);

/// Dates may end in a time of day that is only digits, and has lost its leading zeros. A column has one format, so 15
/// beside 1015 is 00:15. This restores the zeros. `name` is the column's, which may show the format too.
void pad_clock_digits(std::vector<std::string>& dates, std::string_view name);

}  // namespace ipf::impl
