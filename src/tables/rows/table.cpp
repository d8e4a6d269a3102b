#include "tables/rows/table.hpp"

#include <algorithm>
#include <array>
#include <cmath>

#include "core/limits.hpp"
#include "core/precision.hpp"
#include "core/text.hpp"
#include "model/language/spec.hpp"

namespace ipf::impl {
namespace {

std::vector<std::string> spellings(const Cells& cells, std::size_t k) {
  if (cells.axes.size() != 1 || !cells.axes[0].labels) return {cells.name_of(k)};
  const auto index = static_cast<std::size_t>(cells.places[k]);
  const std::string& label = cells.axes[0].labels->names()[index];
  // Labels that are numbers would pass for other elements' indices.
  return {cells.name_of(k), (parse_number(label) ? label : element_name(cells.name, index)) + cells.suffix,
          label + cells.suffix};
}

}  // namespace

std::string plain_name(std::string_view name) {
  if (name.starts_with('\'')) name.remove_prefix(1);
  std::string plain;
  for (const char letter : lowercase(trimmed(name))) {
    const bool gap = letter == ' ' || letter == '_' || letter == '\n';
    if (letter == '"' && plain.ends_with('"')) continue;
    if (!gap || !plain.ends_with('_')) plain += gap ? '_' : letter;
  }
  return plain;
}

void Table::set_names(std::vector<std::string> names) {
  if (names.size() > limits::columns) Origin{spec_.file}.refuse("it has more than {} columns", limits::columns);
  names_ = std::move(names);
  for (std::size_t k = 0; k < names_.size(); ++k) by_plain_name_.emplace(plain_name(names_[k]), k);
}

std::optional<std::size_t> Table::find(const std::string& name) const {
  std::vector<std::size_t> alike;
  std::vector<std::size_t> exact;
  for (auto [entry, end] = by_plain_name_.equal_range(plain_name(name)); entry != end; ++entry) {
    (names_[entry->second] == name ? exact : alike).push_back(entry->second);
  }
  const std::vector<std::size_t>& best = exact.empty() ? alike : exact;
  if (best.size() > 1)
    Origin{spec_.file}.refuse("{} columns are named {}; name them apart with {}.columns", best.size(), in_quotes(name),
                              spec_.section);
  return best.empty() ? std::nullopt : std::optional(best[0]);
}

std::optional<std::size_t> Table::find(const Cells& wanted, std::size_t k) const {
  for (const std::string& name : spellings(wanted, k)) {
    if (const std::optional<std::size_t> column = find(name)) return column;
  }
  return std::nullopt;
}

std::vector<double> Table::cells(const Cells& wanted, const Origin& asked) {
  std::vector<std::size_t> columns;
  for (std::size_t k = 0; k < wanted.size(); ++k) {
    const std::optional<std::size_t> found = find(wanted, k);
    columns.push_back(found ? *found : require(wanted.name_of(k), asked));
  }
  if (columns.size() == 1) return numbers(columns[0]);
  std::vector<double> values(rows() * columns.size());
  for (std::size_t k = 0; k < columns.size(); ++k) {
    for (std::size_t row = 0; const double value : numbers(columns[k])) values[row++ * columns.size() + k] = value;
  }
  return values;
}

void add_names_of(const Cells& cells, std::vector<std::string>& names) {
  constexpr std::size_t enough = 4096;
  for (std::size_t k = 0; k < std::min(enough, cells.size()); ++k)
    std::ranges::move(spellings(cells, k), std::back_inserter(names));
}

std::size_t Table::require(const std::string& name, const Origin& asked) const {
  if (const std::optional<std::size_t> column = find(name)) return *column;
  const std::string hint = shape_hint(name);
  asked.refuse("{} has no column {}{}{}", spec_.file.string(), in_quotes(name),
               hint.empty() ? suggestion(name, names_) : hint, name == spec_.time[0] ? advice_without_times() : "");
}

std::string Table::advice_without_times() const {
  return fmt::format(" (name the time with {0}.time, or space rows that have none with {0}.every)", spec_.section);
}

std::string Table::hint_for_array(const std::string& name, std::size_t elements) {
  return fmt::format(
      "; it has {0} values of {1} at each time, so choose one, as in value = \"`{1}[0]`\", or index it, as in {1}[i] "
      "or {1}[i, j]",
      elements, name);
}

std::string Table::shape_hint(const std::string& name) const {
  std::size_t elements = 0;
  while (find(element_name(name, elements))) ++elements;
  if (elements > 0) return hint_for_array(name, elements);
  const std::string bare = name.substr(0, name.find('['));
  if (name.find(',') == std::string::npos && (find(bare + "[0,0]") || find(bare + "[0, 0]")))
    return fmt::format("; it has a field of {0}, so give both indices, as in {0}[i, j]", bare);
  if (bare != name && (find(bare) || find(element_name(bare, 0))))
    return fmt::format("; it has fewer values of {} at each time than the model observes", bare);
  return "";
}

bool Table::is_time(std::size_t column) const {
  return !spec_.every && std::ranges::any_of(spec_.time, [&](const std::string& time) { return find(time) == column; });
}

std::vector<std::string> Table::texts(std::size_t column) {
  Origin{spec_.file}.refuse("column {} holds no text; compare it with a number, without quotes",
                            in_quotes(names_[column]));
}

std::vector<std::string> Table::missing_codes(std::size_t column) const {
  std::vector<std::string> codes;
  for (const auto& [name, listed_codes] : spec_.missing) {
    if (name.empty() ? !is_time(column)
                     : find(name) == column || plain_name(names_[column]).starts_with(plain_name(name) + "["))
      codes.insert(codes.end(), listed_codes.begin(), listed_codes.end());
  }
  return codes;
}

void Table::apply_missing_codes(std::size_t column, std::vector<double>& values) {
  for (const std::string& code : missing_codes(column)) {
    const double number = parse_number(code).value_or(not_a_number);
    // A NetCDF file may hold the code in single precision.
    constexpr double largest_single = 3e38;
    const auto is_code = [&](double value) {
      return value == number || (std::abs(number) < largest_single && value == static_cast<float>(number)) ||
             (is_single_precision(column) && std::isfinite(number) && number != std::round(number) &&
              std::abs(value - number) < single_precision(number));
    };
    std::ranges::replace_if(values, is_code, not_a_number);
  }
  constexpr std::array likely_codes{-99.99, -99.9, -999.0, -999.9, -999.99, -9999.0, -99999.0};
  const auto found = std::ranges::find_first_of(values, likely_codes);
  if (found == values.end()) return;
  cautions.push_back(origin(static_cast<std::size_t>(found - values.begin()) / (values.size() / rows()))
                         .describe(fmt::format("{} in column {} looks like a code for missing data, but is read as a "
                                               "value; if it is one, set {}.missing = [{}]",
                                               *found, in_quotes(names_[column]), spec_.section, *found)));
}

std::vector<double> Table::instants_since(const TimeUnits& units, std::size_t column) {
  std::vector<double> values = numbers(column);
  // The finest of the column, since a last digit that was zero may have been left out.
  double finest = infinity;
  for (const double value : values)
    finest = decimal_precision(value) > 0 ? std::min(finest, decimal_precision(value)) : finest;
  const bool is_single = is_single_precision(column);
  instant_precisions.clear();
  for (double& value : values) {
    const double precision =
        is_single && std::isfinite(value) ? single_precision(value) : (finest < infinity ? finest : 0);
    instant_precisions.push_back(precision * units.seconds);
    value = units.instant(value);
  }
  return values;
}

std::unique_ptr<Table> open_table(const TableSpec& spec, const std::vector<std::string>& wanted) {
  const auto text = [&] {
    std::string bytes = read_file(spec.file, limits::table_bytes, spec.origin);
    if (spec.drop_last_line) bytes.resize(bytes.find_last_of("\r\n") + 1);
    return bytes;
  };
  std::unique_ptr<Table> table = spec.in_memory         ? parse_text_table(*spec.in_memory, spec, wanted)
                                 : is_netcdf(spec.file) ? open_netcdf_table(spec, wanted)
                                                        : parse_text_table(text(), spec, wanted);
  for (const auto& [name, codes] : spec.missing) {
    const auto is_element = [prefix = plain_name(name) + "["](const std::string& each) {
      return plain_name(each).starts_with(prefix);
    };
    if (!name.empty() && std::ranges::none_of(table->names(), is_element))
      std::ignore = table->require(name, {spec.origin.file, 0, spec.section + ".missing"});
  }
  return table;
}

}  // namespace ipf::impl
