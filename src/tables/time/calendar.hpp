#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace ipf::impl {

// An instant is seconds since 1970 in UTC, to the microsecond where a double has the digits: from 1834 to 2105.

constexpr double millisecond = 1e-3, microsecond = 1e-6;

double to_millisecond(double instant);
double to_microsecond(double instant);

enum class DateOrder : std::uint8_t { ymd, dmy, mdy };

/// ISO weeks begin on Monday, and MMWR weeks on Sunday. In both, the first is the one that holds 4 January.
enum class Weeks : std::uint8_t { iso, mmwr };

/// A date as it was written.
struct ClockReading {
  double clock;                  ///< the instant, if the clock were on UTC
  std::optional<double> offset;  ///< seconds ahead of UTC
  std::string zone;              ///< a name, such as EST
};

/// As `parse_instant`. It takes no zone's name.
std::optional<ClockReading> parse_clock(std::string_view text, DateOrder order, int earliest_year, Weeks weeks);

/// Reads by a format of strptime, which may have Python's %S.%f. What it leaves out is the first of its kind.
std::optional<ClockReading> parse_by_format(const std::string& text, std::string format);

/// The seconds ahead of UTC in "Z", "UTC", "+01:00" and the like.
std::optional<double> parse_offset(std::string_view text);

/// Whether a text begins like 2020-W02.
bool is_week(std::string_view text);

/// Reads the common spellings of a date, with or without a time of day and a zone; no zone means UTC. `order` matters
/// only where the text does not show it. A two-digit year is taken in the hundred years from `earliest_year`.
/// A week, a month or a quarter means its first day.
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
  bool has_fine_steps = false;

  /// Dates are rounded to the millisecond, which takes out the noise of stored numbers, unless the step is too short.
  void fit_to_step(double step);
  [[nodiscard]] double rounded(double instant) const {
    return has_fine_steps ? to_microsecond(instant) : to_millisecond(instant);
  }

  [[nodiscard]] double time_of(double instant) const;
  [[nodiscard]] double instant_of(double time) const;
  [[nodiscard]] int earliest_year() const;
  /// If the start and the time are both on the last day of a month, the whole months between them; or else the time.
  [[nodiscard]] double by_month_ends(double time) const;
  /// Whether the start and `from` are both on the last day of a month, and `every` is a number of whole months.
  [[nodiscard]] bool keeps_month_ends(double from, double every) const;
  /// The inverse of `by_month_ends`.
  [[nodiscard]] double month_end(double whole_months) const;

  /// A date has its time of day unless it is midnight and the unit is a day or longer.
  [[nodiscard]] std::string label(double time) const;
  [[nodiscard]] std::optional<double> parse(std::string_view text) const;
};

/// Whether a column's name says that it holds the time of day.
bool names_a_clock(std::string_view name);

/// What a column's name says that it counts within the year.
enum class Period : std::uint8_t { unknown, day, week, month, quarter };
Period period_named(std::string_view name);
std::optional<Weeks> weeks_named(std::string_view name);

/// Dates may end in a time of day that is only digits, and has lost its leading zeros. A column has one format, so 15
/// beside 1015 is 00:15. This restores the zeros. `name` is the column's, which may show the format too.
void pad_clock_digits(std::vector<std::string>& dates, std::string_view name);

}  // namespace ipf::impl
