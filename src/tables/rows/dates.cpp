#include "tables/rows/dates.hpp"

#include <algorithm>
#include <cmath>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

constexpr std::string_view decimal_digits = "0123456789";

bool is_digits(std::string_view text) {
  return !text.empty() && text.find_first_not_of(decimal_digits) == std::string_view::npos;
}

bool may_be_year(std::string_view text) { return text.size() <= 4 && parse_number(text); }

/// The year and the number in 2020-02, 202002, 2020.1 or 02/2020.
std::optional<std::pair<std::string_view, std::string_view>> year_and_number(std::string_view text, Period period) {
  const std::size_t gap = text.find_first_of(period == Period::quarter ? "-/_ .:" : "-/_ ");
  if (gap == std::string_view::npos && text.size() != 6 && (text.size() != 5 || period != Period::quarter))
    return std::nullopt;
  std::string_view year = text.substr(0, gap == std::string_view::npos ? 4 : gap);
  std::string_view number = text.substr(gap == std::string_view::npos ? 4 : gap + 1);
  if (number.size() == 4) std::swap(year, number);
  if (year.size() != 4 || number.size() > 2 || !is_digits(year) || !is_digits(number)) return std::nullopt;
  return std::pair(year, number);
}

/// Takes a last word such as EST or Europe/Paris off a date.
std::string take_zone_name(std::string& text) {
  const std::size_t gap = text.rfind(' ');
  if (gap == std::string::npos || gap + 3 >= text.size() || text[gap + 1] < 'A' || text[gap + 1] > 'Z') return "";
  std::string name = text.substr(gap + 1);
  if (is_date(text) || parse_instant(text) || !is_date(text.substr(0, gap))) return "";
  text.resize(gap);
  return name;
}

/// Puts the time columns together as one text for each row, and finds the one way to read them all.
class DateReader {
 public:
  DateReader(Table& table, const TableSpec& spec, const TimeAxis& axis) : table_(table), spec_(spec), axis_(axis) {
    for (const std::string& name : spec.time) {
      const std::size_t column = table.require(name, spec.time_origin);
      columns_.push_back({table.names()[column], period_named(table.names()[column]), table.texts(column)});
    }
  }

  std::vector<ClockReading> read() {
    if (table_.rows() == 0) return {};
    if (!spec_.time_format.empty()) {
      std::vector<ClockReading> found = by_format();
      if (found.size() == table_.rows()) return found;
    }
    arrange_columns();
    std::vector<std::string> zones;
    for (std::size_t row = 0; row < table_.rows(); ++row)
      zones.push_back(take_zone_name(texts_.emplace_back(in_parts_ ? from_parts(row) : from_date(row))));
    pad_clock_digits(texts_, columns_.back().name);
    std::vector<ClockReading> found = in_one_order(numbering_of_weeks());
    for (std::size_t row = 0; row < found.size(); ++row) found[row].zone = std::move(zones[row]);
    return found;
  }

 private:
  struct TimeColumn {
    std::string name;
    Period period;
    std::vector<std::string> cells;
  };

  [[nodiscard]] std::string_view part(std::size_t row, std::size_t k, std::string_view absent = "") const {
    return k < columns_.size() ? columns_[k].cells[row] : absent;
  }

  [[nodiscard]] std::vector<ClockReading> by_format() const {
    if (spec_.weeks == Weeks::mmwr)
      spec_.time_origin.refuse("no format gives MMWR weeks; remove {}.time_format", spec_.section);
    std::vector<ClockReading> found;
    for (std::size_t row = 0; row < table_.rows(); ++row) {
      std::string text(part(row, 0));
      for (std::size_t k = 1; k < columns_.size(); ++k) text += fmt::format(" {}", part(row, k));
      const std::optional<ClockReading> reading = parse_by_format(text, spec_.time_format);
      if (!reading && row == 0 && spec_.in_memory && parse_instant(text)) break;  // they were dates already
      if (!reading) {
        table_.origin(row).refuse("{} in column {} is not a date of the form {}; mend it, or {}.time_format",
                                  in_quotes(text), in_quotes(listed(spec_.time)), in_quotes(spec_.time_format),
                                  spec_.section);
      }
      found.push_back(*reading);
    }
    return found;
  }

  void arrange_columns() {
    const auto counts_weeks_or_quarters = [](const TimeColumn& column) {
      return column.period == Period::week || column.period == Period::quarter;
    };
    if (columns_.size() == 2 && counts_weeks_or_quarters(columns_[0]) && part(0, 1).size() == 4 &&
        is_digits(part(0, 1)) && part(0, 0).size() < 4)
      std::swap(columns_[0], columns_[1]);
    in_parts_ = spec_.time_is_list && may_be_year(part(0, 0));
    // The year may be called week_year.
    for (std::size_t k = columns_.size() > 1 ? 1 : 0; k < columns_.size() && in_parts_; ++k) {
      if (!counts_weeks_or_quarters(columns_[k]) ||
          (k == 1 && (columns_[k].period == Period::week || columns_.size() == 2)))
        continue;
      spec_.time_origin.refuse(
          "column {} counts weeks or quarters, so it goes with the year alone, as in [\"year\", \"{}\"]",
          in_quotes(columns_[k].name), columns_[k].name);
    }
    if (columns_[0].period == Period::quarter && holds_months(columns_[0])) columns_[0].period = Period::unknown;
  }

  /// 2020-01, 2020-04 and 2020-07 name quarters by one of their months.
  static bool holds_months(const TimeColumn& column) {
    std::set<long> numbers;
    for (const std::string& cell : column.cells) {
      const auto parts = year_and_number(cell, Period::quarter);
      if (parts) numbers.insert(std::lround(parse_number(parts->second).value_or(0)));
    }
    return numbers.size() > 1 && *numbers.rbegin() > 4 &&
           std::ranges::all_of(numbers, [&](long number) { return number % 3 == *numbers.begin() % 3; });
  }

  static char mark_of(Period period) { return period == Period::week ? 'W' : (period == Period::quarter ? 'Q' : 'M'); }

  /// A date, and then its time of day.
  [[nodiscard]] std::string from_date(std::size_t row) const {
    std::string text(part(row, 0));
    if (const Period period = columns_[0].period; period > Period::day) {
      if (const auto parts = year_and_number(text, period))
        text = fmt::format("{}-{}{}", parts->first, mark_of(period), parts->second);
    }
    for (std::size_t k = 1; k < columns_.size(); ++k)
      text += fmt::format("{}{}", k == 1 || !parse_number(part(row, k)) ? ' ' : ':', part(row, k));
    return text;
  }

  /// Year, month, day, hour, minute and second. The second column's name, or a letter in it, may say that it is no
  /// month.
  [[nodiscard]] std::string from_parts(std::size_t row) const {
    const std::string_view year = part(row, 0);
    std::string_view number = part(row, 1, "1");
    const Period period = columns_.size() > 1 ? columns_[1].period : Period::month;
    char mark = mark_of(period);
    if (number.find_first_of("WQM") == 0 && is_digits(number.substr(1))) {
      mark = number[0];
      number.remove_prefix(1);
    }
    if (number.ends_with(".0")) number.remove_suffix(2);
    const auto with_clock = [&](const std::string& date, std::size_t first) {
      if (columns_.size() == first + 1) return fmt::format("{} {}", date, part(row, first));  // 14, 14:30 or 1430
      if (columns_.size() <= first) return date;
      return fmt::format("{} {}:{}:{}", date, part(row, first), part(row, first + 1), part(row, first + 2, "0"));
    };
    if (period == Period::day) {
      const std::optional<double> first = parse_instant(std::string(year) + "-01-01");
      const double count = parse_number(number).value_or(0);
      if (!first || count < 1 || count >= 367) return fmt::format("{} day {}", year, number);
      return with_clock(iso_8601(*first + std::round(86400 * (count - 1)), false), 2);
    }
    if (mark == 'M') return with_clock(fmt::format("{}-{}-{}", year, number, part(row, 2, "1")), 3);
    const std::string date = fmt::format("{}-{}{}", year, mark, number);
    return columns_.size() > 2 ? with_clock(fmt::format("{}-{}", date, part(row, 2)), 3) : date;
  }

  /// As far as the first row that cannot be read so.
  [[nodiscard]] std::vector<ClockReading> read_as(DateOrder order, Weeks weeks) const {
    std::vector<ClockReading> found;
    for (const std::string& text : texts_) {
      const std::optional<ClockReading> reading = parse_clock(text, order, axis_.earliest_year(), weeks);
      if (!reading) break;
      found.push_back(*reading);
    }
    return found;
  }

  Weeks numbering_of_weeks() {
    if (spec_.weeks || !is_week(texts_[0])) return spec_.weeks.value_or(Weeks::iso);
    for (const TimeColumn& column : columns_) {
      if (const std::optional<Weeks> named = weeks_named(column.name)) return *named;
    }
    // That is ISO's own spelling, but an "epiweek" may be of either kind.
    if (is_week(part(0, 0)) && !plain_name(columns_[0].name).starts_with("epi")) return Weeks::iso;
    // They differ in which years have a week 53.
    const bool is_mmwr = read_as(DateOrder::ymd, Weeks::mmwr).size() > read_as(DateOrder::ymd, Weeks::iso).size();
    table_.cautions.push_back(table_.origin(0).describe(fmt::format(
        "the weeks are read as {}, but nothing says so; set {}.weeks to \"iso\" or \"mmwr\"",
        is_mmwr ? "MMWR weeks, which begin on Sunday, because of a week 53" : "ISO weeks, which begin on Monday",
        spec_.section)));
    return is_mmwr ? Weeks::mmwr : Weeks::iso;
  }

  /// Of the orders that read every row, all must agree.
  [[nodiscard]] std::vector<ClockReading> in_one_order(Weeks weeks) const {
    const std::optional<DateOrder> known = in_parts_ ? DateOrder::ymd : spec_.date_order;
    std::vector<ClockReading> best;
    for (const DateOrder order :
         known ? std::vector{*known} : std::vector{DateOrder::ymd, DateOrder::dmy, DateOrder::mdy}) {
      std::vector<ClockReading> found = read_as(order, weeks);
      for (std::size_t row = 0; row < best.size() && best.size() == texts_.size() && found.size() == best.size();
           ++row) {
        if (found[row].clock == best[row].clock) continue;
        table_.origin(row).refuse(
            "the date {} is ambiguous: it could be {} or {}, and no row settles it; set {}.date_order to \"dmy\", "
            "\"mdy\" or \"ymd\"",
            in_quotes(texts_[row]), iso_8601(best[row].clock, false), iso_8601(found[row].clock, false), spec_.section);
      }
      if (found.size() > best.size()) best = std::move(found);
    }
    if (best.size() < texts_.size()) {
      const std::string& text = texts_[best.size()];
      table_.origin(best.size())
          .refuse("{} in column {} is not a readable date; {}", in_quotes(text), in_quotes(listed(spec_.time)),
                  mend_for(text, weeks));
    }
    return best;
  }

  [[nodiscard]] std::string mend_for(const std::string& text, Weeks weeks) const {
    if (is_week(text)) {
      return fmt::format("that year has no such {} week, so mend it, or set {}.weeks",
                         weeks == Weeks::iso ? "ISO" : "MMWR", spec_.section);
    }
    if (parse_number(text)) {
      return fmt::format(
          "for plain numbers make time.start a number, or set {0}.time_units, as in \"days since 1899-12-30\", or "
          "{0}.time_format, as in \"%Y%m\"",
          spec_.section);
    }
    return fmt::format("write it like the other rows, or as 2003-02-01 14:30, or set {}.time_format, as in \"%d%b%Y\"",
                       spec_.section);
  }

  Table& table_;
  const TableSpec& spec_;
  const TimeAxis& axis_;
  std::vector<TimeColumn> columns_;
  bool in_parts_ = false;
  std::vector<std::string> texts_;
};

}  // namespace

std::vector<double> written_dates(Table& table, const TableSpec& spec, const TimeAxis& axis) {
  return zoned_instants(DateReader(table, spec, axis).read(), table, spec);
}

}  // namespace ipf::impl
