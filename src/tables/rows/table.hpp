#pragma once

// tables/ turns text and NetCDF into rows of observations. Its mathematics is that of calendars:
// a date is seconds since 1970, and model time counts the user's units from the start.

#include <map>
#include <memory>
#include <set>
#include <unordered_map>
#include <vector>

#include "core/file.hpp"
#include "model/language/cells.hpp"
#include "tables/time/calendar.hpp"

namespace ipf::impl {

/// How to read a file of rows: the keys of [data], or of a forcing.
struct TableSpec {
  FilePath file;
  /// CSV to read in place of the file, which is then only a name for messages.
  std::shared_ptr<const std::string> in_memory;
  Origin origin;       ///< of the `file` key
  Origin time_origin;  ///< of the `time` key
  std::string section = "data";
  std::vector<std::string> time{"time"};
  bool time_is_list = false;
  std::optional<double> every;  ///< the spacing of rows that have no time, from `first_time`
  double first_time = 0;
  std::optional<TimeUnits> time_units;
  std::optional<DateOrder> date_order;
  std::string delimiter, decimal, encoding;
  std::vector<std::string> columns;
  std::size_t skip = 0;
  std::map<std::string, std::vector<std::string>> missing;  ///< codes by column; under "" those of all columns
  Formula where;
  bool times_as_stored = false;   ///< without taking their rounding out, as older versions read them
  bool drop_last_line = false;    ///< unless it is ended; for a text that is still being written
  bool may_end_in_totals = true;  ///< not a list of values, in which "mean" may be a label
  std::string time_format;
  std::string zone;  ///< a zone's name, or a column's
  std::optional<Weeks> weeks;
};

/// Named columns from a file. A column is converted only when asked for, so faults in the others do not matter.
class Table {
 public:
  explicit Table(const TableSpec& spec) : spec_(spec) {}
  Table(const Table&) = delete;
  Table& operator=(const Table&) = delete;
  virtual ~Table() = default;

  [[nodiscard]] virtual std::size_t rows() const = 0;
  [[nodiscard]] virtual Origin origin(std::size_t row) const = 0;
  /// NaN where missing.
  virtual std::vector<double> numbers(std::size_t column) = 0;
  [[nodiscard]] virtual bool is_single_precision(std::size_t /*column*/) const { return false; }
  /// Lets a column's cells be written as <0.05 or >100, which are read as those numbers.
  void allow_signs(std::size_t column) { signed_columns_.insert(column); }
  [[nodiscard]] virtual bool has_sign(std::size_t /*column*/, std::size_t /*row*/) const { return false; }
  /// -1 for <, 1 for >, and 0 for <=, >= or none.
  [[nodiscard]] virtual int strict_sign(std::size_t /*column*/, std::size_t /*row*/) const { return 0; }
  [[nodiscard]] virtual bool holds_text(std::size_t /*column*/) const { return false; }
  /// Refuses a column of numbers.
  virtual std::vector<std::string> texts(std::size_t column);
  /// The dates in the time columns, for a model whose start is a date.
  virtual std::vector<double> instants(const TimeAxis& axis) = 0;

  [[nodiscard]] const std::vector<std::string>& names() const { return names_; }

  /// The column of exactly this name, or else the one that differs only in letter case and spacing.
  [[nodiscard]] std::optional<std::size_t> find(const std::string& name) const;
  [[nodiscard]] std::size_t require(const std::string& name, const Origin& asked) const;
  /// An element's column, named by its index or its label: y[2], y[east], or just east.
  [[nodiscard]] std::optional<std::size_t> find(const Cells& wanted, std::size_t k) const;
  /// Whether it has a column for the first of the cells.
  [[nodiscard]] virtual bool has(const Cells& wanted) const { return find(wanted, 0).has_value(); }
  /// The cells' numbers, by row and then by element.
  virtual std::vector<double> cells(const Cells& wanted, const Origin& asked);
  [[nodiscard]] std::vector<std::string> missing_codes(std::size_t column) const;
  /// For a message about a column that is not there: how the file has that name in another shape, or nothing.
  [[nodiscard]] virtual std::string shape_hint(const std::string& name) const;
  [[nodiscard]] bool is_time(std::size_t column) const;
  [[nodiscard]] std::string advice_without_times() const;

  /// If the dates were stored as numbers, how many seconds each may be out by rounding.
  std::vector<double> instant_precisions;
  std::size_t skipped_lines = 0;  ///< titles, units and notes
  std::vector<std::string> cautions;

 protected:
  static std::string hint_for_array(const std::string& name, std::size_t elements);
  void set_names(std::vector<std::string> names);
  /// Turns the numeric codes into NaN, and warns of likely ones that are not declared.
  void apply_missing_codes(std::size_t column, std::vector<double>& values);
  [[nodiscard]] std::vector<double> instants_since(const TimeUnits& units, std::size_t column);

  const TableSpec& spec_;
  std::set<std::size_t> signed_columns_;

 private:
  std::vector<std::string> names_;
  std::unordered_multimap<std::string, std::size_t> by_plain_name_;
};

/// Without letter case, with runs of spaces and underscores as one underscore, a doubled quote as one, and without a
/// spreadsheet's leading '.
std::string plain_name(std::string_view name);

/// Adds enough of the cells' column names to find a header by.
void add_names_of(const Cells& cells, std::vector<std::string>& names);

/// `wanted` are the columns that the caller will ask for: they show which line is the header.
std::unique_ptr<Table> open_table(const TableSpec& spec, const std::vector<std::string>& wanted);
std::unique_ptr<Table> parse_text_table(std::string bytes, const TableSpec& spec,
                                        const std::vector<std::string>& wanted);
std::unique_ptr<Table> open_netcdf_table(const TableSpec& spec, const std::vector<std::string>& wanted);

}  // namespace ipf::impl
