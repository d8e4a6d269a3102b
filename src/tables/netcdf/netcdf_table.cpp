#include <algorithm>
#include <cmath>
#include <deque>
#include <numeric>
#include <utility>

#include "core/block.hpp"
#include "core/limits.hpp"
#include "core/text.hpp"
#include "tables/netcdf/netcdf_places.hpp"
#include "tables/rows/table.hpp"

namespace ipf::impl {
namespace {

/// The variables of a NetCDF or HDF5 file that run along the time variable. One with further dimensions gives the
/// columns name[0], name[1], ..., and such as name[1,2] if they are asked for.
class NetcdfTable : public Table {
 public:
  NetcdfTable(const TableSpec& spec, const std::vector<std::string>& wanted) : Table(spec), file_(spec.file) {
    const NetcdfVariable& time = spec.every ? first_wanted(wanted) : time_variable();
    if (!spec.every && (time.dimensions.size() > 1 || spec.time.size() > 1))
      spec.time_origin.refuse("in a NetCDF or HDF5 file the time is one variable with one dimension");
    rows_ = time.dimensions.empty() ? 1 : time.dimensions[0].length;
    if (rows_ > limits::times) Origin{spec.file}.refuse("it has more than {} rows", limits::times);
    std::vector<std::string> names;
    for (const NetcdfVariable& variable : file_.variables()) {
      const std::optional<NetcdfVariable> flags = variable.by_character();
      const bool has_flags = flags && has_numbers_along(flags->dimensions.back());
      if (!has_flags || variable.dimensions.size() == 1) add_columns(variable, time, wanted, names);
      if (has_flags) add_columns(flags_.emplace_back(*flags), time, wanted, names);
    }
    set_names(std::move(names));
    for (const std::string& name : wanted) {
      // A grid's elements are named with commas too, but are read as an array.
      if (const std::optional<std::size_t> column = name.find(',') == std::string::npos ? find(name) : std::nullopt)
        unread_[columns_[*column].variable].push_back(*column);
    }
  }

  [[nodiscard]] std::size_t rows() const override { return rows_; }
  [[nodiscard]] Origin origin(std::size_t row) const override { return {spec_.file, 0, fmt::format("index {}", row)}; }

  std::vector<double> numbers(std::size_t column) override {
    if (!read_.contains(column)) {
      std::vector<std::size_t> together = std::exchange(unread_[columns_[column].variable], {});
      together.push_back(column);
      read_columns(together);
    }
    std::vector<double> values = read_[column];
    apply_missing_codes(column, values);
    return values;
  }

  [[nodiscard]] bool is_single_precision(std::size_t column) const override {
    return columns_[column].variable->is_single_precision();
  }

  [[nodiscard]] bool has(const Cells& wanted) const override {
    const std::optional<std::size_t> first = array_for(wanted);
    if (!first) return Table::has(wanted);
    const bool is_plain = wanted.axes.size() == 1 && !wanted.axes[0].grid && !wanted.axes[0].labels;
    return !is_plain || wanted.places[0] < static_cast<long>(columns_[*first].elements);
  }

  std::vector<double> cells(const Cells& wanted, const Origin& asked) override {
    const std::optional<std::size_t> first = array_for(wanted);
    if (!first) return Table::cells(wanted, asked);
    const NetcdfVariable& variable = *columns_[*first].variable;
    const StoredArray array{file_, variable, columns_[*first].time_axis};
    const std::vector<std::size_t> stored = array.find(wanted.axes, wanted.places);
    if (std::string doubt = array.doubt_about(wanted.axes, wanted.places); !doubt.empty())
      cautions.push_back(std::move(doubt));
    if (array.size() <= most_named) {  // as columns, which may each have missing codes
      Cells columns{variable.origin.key, Axes(1), {}};
      for (const std::size_t element : stored) {
        unread_[&variable].push_back(*first + element);
        columns.places.push_back(static_cast<long>(element));
      }
      return Table::cells(columns, asked);
    }
    std::vector<double> values;
    values.reserve(rows_ * stored.size());
    array.read(stored, 0, rows_, [&](std::size_t /*row*/, const std::vector<double>& row) {
      values.insert(values.end(), row.begin(), row.end());
    });
    apply_missing_codes(*first, values);
    variable.add_caution(cautions);
    return values;
  }

  [[nodiscard]] bool holds_text(std::size_t column) const override { return columns_[column].variable->is_text(); }

  std::vector<std::string> texts(std::size_t column) override {
    const NetcdfVariable& variable = *columns_[column].variable;
    if (!variable.is_text()) return Table::texts(column);
    std::vector<std::string> cells(rows_);
    take_rows(columns_[column], variable.whole(), variable.read_texts(), std::span(cells));
    return cells;
  }

  std::vector<double> instants(const TimeAxis& /*axis*/) override {
    const std::size_t column = require(spec_.time[0], spec_.time_origin);
    const NetcdfVariable& time = *columns_[column].variable;
    if (time.is_text()) return spelled_instants(column);
    const std::optional<Calendar> calendar = calendar_named(time.text_in("calendar"));
    if (!calendar) {
      time.origin.refuse("the calendar {} has no real dates; make time.start a number, in the file's units",
                         in_quotes(time.text_in("calendar")));
    }
    std::optional<TimeUnits> units = spec_.time_units ? spec_.time_units : TimeUnits::parse(time.text_in("units"));
    if (!units) {
      time.origin.refuse(
          "its units {} give no dates; set {}.time_units, as in \"days since 1950-01-01\", or make time.start a number",
          in_quotes(time.text_in("units")), spec_.section);
    }
    units->calendar = *calendar;
    return instants_since(*units, column);
  }

 private:
  /// A wider variable has columns only for its first element and those that are asked for by name.
  static constexpr std::size_t most_named = 4096;

  struct Source {
    const NetcdfVariable* variable;
    std::size_t time_axis, element, elements;

    /// Along each dimension; 0 along the time's.
    [[nodiscard]] std::vector<std::size_t> indices() const {
      std::vector<std::size_t> place(variable->dimensions.size());
      for (std::size_t axis = place.size(), rest = element; axis-- > 0;) {
        if (axis == time_axis) continue;
        place[axis] = rest % variable->dimensions[axis].length;
        rest /= variable->dimensions[axis].length;
      }
      return place;
    }
  };

  /// The column of the first element of a variable that is to be read as an array.
  [[nodiscard]] std::optional<std::size_t> array_for(const Cells& wanted) const {
    const bool is_plain_element = wanted.axes.size() == 1 && wanted.axes[0].length == 0 && wanted.size() == 1;
    return wanted.axes.empty() || is_plain_element ? std::nullopt : find(element_name(wanted.name + wanted.suffix, 0));
  }

  std::vector<double> spelled_instants(std::size_t column) {
    std::vector<double> read;
    for (const std::string& text : texts(column)) {
      const std::optional<double> instant = parse_instant(text, spec_.date_order.value_or(DateOrder::ymd));
      if (!instant)
        origin(read.size()).refuse("{} is not a readable date; write it as 2003-02-01 14:30", in_quotes(text));
      read.push_back(instant.value_or(0));
    }
    return read;
  }

  /// Some columns of one variable, in one pass over the box that holds them. A file stores whole rows together.
  void read_columns(const std::vector<std::size_t>& wanted) {
    const Source& any = columns_[wanted[0]];
    const std::size_t rank = any.variable->dimensions.size();
    NetcdfVariable::Box box{any.indices(), std::vector<std::size_t>(rank)};
    for (const std::size_t column : wanted) {
      const std::vector<std::size_t> place = columns_[column].indices();
      for (std::size_t axis = 0; axis < rank; ++axis) {
        box.first[axis] = std::min(box.first[axis], place[axis]);
        box.count[axis] = std::max(box.count[axis], place[axis] + 1);
      }
      read_[column].resize(rows_);
    }
    std::ranges::transform(box.count, box.first, box.count.begin(), std::minus<>());
    const std::size_t width = std::reduce(box.count.begin(), box.count.end(), std::size_t{1}, std::multiplies<>());
    const std::size_t at_once = any.time_axis < rank ? std::clamp<std::size_t>(values_at_once / width, 1, 4096) : rows_;
    for (std::size_t first = 0; first < rows_; first += at_once) {
      const std::size_t count = std::min(at_once, rows_ - first);
      if (any.time_axis < rank) std::tie(box.first[any.time_axis], box.count[any.time_axis]) = std::pair(first, count);
      const std::vector<double> values = any.variable->read(box);
      for (const std::size_t column : wanted)
        take_rows(columns_[column], box, values, std::span(read_[column]).subspan(first, count));
    }
    any.variable->add_caution(cautions);
  }

  template <class Value>
  static void take_rows(const Source& source, const NetcdfVariable::Box& box, const std::vector<Value>& values,
                        std::span<Value> rows) {
    const std::vector<std::size_t> place = source.indices();
    std::size_t offset = 0;
    std::size_t row_stride = 0;
    for (std::size_t axis = place.size(), stride = 1; axis-- > 0; stride *= box.count[axis]) {
      if (axis == source.time_axis) {
        row_stride = stride;
      } else {
        offset += (place[axis] - box.first[axis]) * stride;
      }
    }
    for (std::size_t row = 0; row < rows.size(); ++row) rows[row] = values[offset + row * row_stride];
  }

  [[nodiscard]] const NetcdfVariable* variable_like(const std::string& name) const {
    if (const NetcdfVariable* exact = file_.find(name)) return exact;
    const auto found = std::ranges::find_if(
        file_.variables(), [&](const NetcdfVariable& each) { return plain_name(each.origin.key) == plain_name(name); });
    return found == file_.variables().end() ? nullptr : &*found;
  }

  [[nodiscard]] const NetcdfVariable& time_variable() const {
    if (const NetcdfVariable* time = variable_like(spec_.time[0])) return *time;
    spec_.time_origin.refuse("{} has no variable {}{}{}", spec_.file.string(), in_quotes(spec_.time[0]),
                             suggestion(spec_.time[0], file_.names()), advice_without_times());
  }

  /// Without a time, the rows run along the first dimension of the first wanted variable.
  [[nodiscard]] const NetcdfVariable& first_wanted(const std::vector<std::string>& wanted) const {
    for (const std::string& name : wanted) {
      const NetcdfVariable* variable = variable_like(name.substr(0, name.find('[')));
      if (variable != nullptr && !variable->dimensions.empty()) return *variable;
    }
    spec_.origin.refuse("{} has none of the variables {}; it has {}", spec_.file.string(), listed(wanted),
                        listed(file_.names()));
  }

  [[nodiscard]] std::string shape_hint(const std::string& name) const override {
    const std::string bare = name.substr(0, name.find('['));
    const std::optional<std::size_t> first = find(element_name(bare, 0));
    const bool names_a_cell = first && name.find(',') != std::string::npos;
    const NetcdfVariable* variable = names_a_cell ? columns_[*first].variable : variable_like(name);
    if (variable == nullptr) return Table::shape_hint(name);
    if (first && !names_a_cell) return hint_for_array(name, columns_[*first].elements);
    std::vector<std::string> shape;
    for (const auto& [id, dimension, length] : variable->dimensions)
      shape.push_back(fmt::format("{} = {}", dimension, length));
    if (names_a_cell)
      return fmt::format("; {} has the dimensions ({}), so give an index from 0 for each but the time", bare,
                         listed(shape));
    return fmt::format("; that variable has the dimensions ({}), and none is that of the {} times", listed(shape),
                       rows_);
  }

  /// The variable's dimension along the time; its rank, if it has none.
  [[nodiscard]] std::size_t time_axis_of(const NetcdfVariable& variable, const NetcdfVariable& time) const {
    const std::vector<NetcdfVariable::Dimension>& dimensions = variable.dimensions;
    if (time.dimensions.empty()) return dimensions.size();
    // Dimensions that are made up, or lie in other groups, are not shared, so only the length can tell.
    const auto is_as_long = [&](const NetcdfVariable::Dimension& dimension) {
      return dimension.length == rows_ && (dimension.is_made_up() || time.dimensions[0].is_made_up() ||
                                           (!variable.is_in_group_of(time) && &dimension == dimensions.data()));
    };
    auto found = std::ranges::find(dimensions, time.dimensions[0].id, &NetcdfVariable::Dimension::id);
    if (found == dimensions.end()) found = std::ranges::find_if(dimensions, is_as_long);
    return static_cast<std::size_t>(found - dimensions.begin());
  }

  /// Characters along such a dimension are a flag for each number, and not a text.
  [[nodiscard]] bool has_numbers_along(const NetcdfVariable::Dimension& dimension) const {
    return std::ranges::any_of(file_.variables(), [&](const NetcdfVariable& each) {
      return !each.is_text() && std::ranges::count(each.dimensions, dimension.id, &NetcdfVariable::Dimension::id) > 0;
    });
  }

  /// The element with these indices, one for each dimension but the time's; or for each that is longer than 1.
  static std::optional<std::size_t> element_at(const std::vector<std::string>& indices, const NetcdfVariable& variable,
                                               std::size_t time_axis) {
    std::vector<std::size_t> lengths;
    for (std::size_t axis = 0; axis < variable.dimensions.size(); ++axis) {
      if (axis != time_axis) lengths.push_back(variable.dimensions[axis].length);
    }
    if (lengths.size() > indices.size()) std::erase(lengths, 1);
    if (lengths.size() != indices.size()) return std::nullopt;
    std::size_t element = 0;
    for (std::size_t k = 0; k < lengths.size(); ++k) {
      const double index = parse_number(trimmed(indices[k])).value_or(-1);
      if (index < 0 || index >= static_cast<double>(lengths[k]) || index != std::floor(index)) return std::nullopt;
      element = element * lengths[k] + static_cast<std::size_t>(index);
    }
    return element;
  }

  void add_columns(const NetcdfVariable& variable, const NetcdfVariable& time, const std::vector<std::string>& wanted,
                   std::vector<std::string>& names) {
    const std::size_t rank = variable.dimensions.size();
    const std::size_t time_axis = time_axis_of(variable, time);
    if (time_axis == rank && rank > 0 && !time.dimensions.empty()) return;
    double elements = 1;
    for (std::size_t axis = 0; axis < rank; ++axis)
      elements *= axis == time_axis ? 1 : static_cast<double>(variable.dimensions[axis].length);
    if (elements > 0x1p53) return;
    const auto count = static_cast<std::size_t>(elements);
    std::set<std::size_t> chosen;
    for (std::size_t element = 0; element < (count <= most_named ? count : 1); ++element) chosen.insert(element);
    std::map<std::string, std::size_t> cells;
    for (const std::string& name : wanted) {
      const std::size_t bracket = name.rfind('[');
      if (!name.ends_with(']') || bracket == std::string::npos ||
          plain_name(name.substr(0, bracket)) != plain_name(variable.origin.key))
        continue;
      const std::vector<std::string> indices = split(name.substr(bracket + 1, name.size() - bracket - 2), ',');
      if (indices.size() == 1) {
        const double element = parse_number(indices[0]).value_or(0);
        if (element > 0 && element < elements) chosen.insert(static_cast<std::size_t>(element));
      } else if (const std::optional<std::size_t> element = element_at(indices, variable, time_axis)) {
        cells[variable.origin.key + name.substr(bracket)] = *element;
      }
    }
    for (const std::size_t element : chosen) {
      names.push_back(count == 1 ? variable.origin.key : element_name(variable.origin.key, element));
      columns_.push_back({&variable, time_axis, element, count});
    }
    for (const auto& [name, element] : cells) {
      names.push_back(name);
      columns_.push_back({&variable, time_axis, element, count});
    }
  }

  NetcdfFile file_;
  std::deque<NetcdfVariable> flags_;
  std::size_t rows_ = 0;
  std::vector<Source> columns_;
  std::map<const NetcdfVariable*, std::vector<std::size_t>> unread_;  ///< the columns that will be asked for
  std::unordered_map<std::size_t, std::vector<double>> read_;
};

}  // namespace

std::unique_ptr<Table> open_netcdf_table(const TableSpec& spec, const std::vector<std::string>& wanted) {
  return std::make_unique<NetcdfTable>(spec, wanted);
}

}  // namespace ipf::impl
