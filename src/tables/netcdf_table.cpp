#include <netcdf.h>

#include <algorithm>
#include <array>
#include <cmath>

#include "core/block.hpp"
#include "core/limits.hpp"
#include "core/text.hpp"
#include "model/spec.hpp"
#include "tables/table.hpp"

namespace ipf::impl {
namespace {

struct Variable {
  int group, id;
  std::string name;
  nc_type type = NC_NAT;
  std::vector<int> dimensions;
  std::vector<std::size_t> lengths;

  [[nodiscard]] std::vector<double> numbers_in(const char* attribute) const {
    std::size_t count = 0;
    if (nc_inq_attlen(group, id, attribute, &count) != NC_NOERR) return {};
    std::vector<double> values(count);
    return nc_get_att_double(group, id, attribute, values.data()) == NC_NOERR ? values : std::vector<double>{};
  }

  [[nodiscard]] std::string text_in(const char* attribute) const {
    std::size_t length = 0;
    if (nc_inq_attlen(group, id, attribute, &length) != NC_NOERR) return "";
    std::string text(length + 1, '\0');
    char* held = nullptr;
    if (nc_get_att_text(group, id, attribute, text.data()) == NC_NOERR) return text.substr(0, text.find('\0'));
    if (length != 1 || nc_get_att_string(group, id, attribute, &held) != NC_NOERR || held == nullptr) return "";
    text = held;
    nc_free_string(1, &held);
    return text;
  }

  /// Applies CF's fill value, valid range, scale and offset.
  void unpack(std::vector<double>& values) const {
    std::vector<double> absent = numbers_in("_FillValue");
    const std::map<nc_type, double> default_fills{
        {NC_SHORT, NC_FILL_SHORT}, {NC_INT, NC_FILL_INT}, {NC_FLOAT, NC_FILL_FLOAT}, {NC_DOUBLE, NC_FILL_DOUBLE}};
    if (absent.empty() && default_fills.contains(type)) absent.push_back(default_fills.at(type));
    for (const double code : numbers_in("missing_value"))
      absent.push_back(type == NC_FLOAT ? static_cast<float>(code) : code);
    const auto first_or = [this](const char* attribute, double otherwise) {
      const std::vector<double> given = numbers_in(attribute);
      return given.empty() ? otherwise : given[0];
    };
    const std::map<nc_type, double> spans{{NC_BYTE, 0x1p8}, {NC_SHORT, 0x1p16}, {NC_INT, 0x1p32}};
    const double wrap = lowercase(text_in("_Unsigned")) == "true" && spans.contains(type) ? spans.at(type) : 0;
    const auto as_stored = [wrap](double value) { return value < 0 ? value + wrap : value; };
    const std::vector<double> range = numbers_in("valid_range");
    const double low = as_stored(range.size() == 2 ? range[0] : first_or("valid_min", -infinity));
    const double high = as_stored(range.size() == 2 ? range[1] : first_or("valid_max", infinity));
    const double scale = first_or("scale_factor", 1);
    const double offset = first_or("add_offset", 0);
    for (double& value : values) {
      const bool is_absent =
          std::ranges::find(absent, value) != absent.end() || as_stored(value) < low || as_stored(value) > high;
      value = is_absent ? not_a_number : as_stored(value) * scale + offset;
    }
  }
};

/// The variables of a NetCDF or HDF5 file that run along the time variable. One with further dimensions gives the
/// columns name[0], name[1], ...
class NetcdfTable : public Table {
 public:
  explicit NetcdfTable(const TableSpec& spec) : Table(spec) {
    int id = 0;
    check(nc_open(std::filesystem::canonical(spec.file).c_str(), NC_NOWRITE, &id));
    file_ = std::shared_ptr<void>(nullptr, [id](void*) { nc_close(id); });
    list_variables(id, "", 0);
    const Variable& time = time_variable();
    if (time.lengths.size() > 1 || spec.time.size() > 1)
      spec.time_origin.refuse("in a NetCDF or HDF5 file the time is one variable with one dimension");
    rows_ = time.lengths.empty() ? 1 : time.lengths[0];
    if (rows_ > limits::times) Origin{spec.file}.refuse("it has more than {} rows", limits::times);
    std::vector<std::string> names;
    for (const Variable& variable : variables_) add_columns(variable, time, names);
    set_names(std::move(names));
  }

  [[nodiscard]] std::size_t rows() const override { return rows_; }
  [[nodiscard]] Origin origin(std::size_t row) const override { return {spec_.file, 0, fmt::format("index {}", row)}; }

  std::vector<double> numbers(std::size_t column) override {
    const auto& [variable, time_axis, element] = columns_[column];
    std::vector<std::size_t> start(variable->lengths.size(), 0);
    std::vector<std::size_t> count(start.size(), 1);
    for (std::size_t axis = start.size(), rest = element; axis-- > 0;) {
      if (axis == time_axis) {
        count[axis] = rows_;
      } else {
        start[axis] = rest % variable->lengths[axis];
        rest /= variable->lengths[axis];
      }
    }
    std::vector<double> values(rows_);
    if (rows_ > 0)
      check(nc_get_vara_double(variable->group, variable->id, start.data(), count.data(), values.data()),
            variable->name);
    if (start.empty()) std::ranges::fill(values, rows_ > 0 ? values[0] : 0);
    variable->unpack(values);
    apply_missing_codes(column, values);
    return values;
  }

  std::vector<double> instants(const TimeAxis& /*axis*/) override {
    const std::size_t column = require(spec_.time[0], spec_.time_origin);
    const Variable& time = *columns_[column].variable;
    const std::string calendar = lowercase(time.text_in("calendar"));
    if (!calendar.empty() && calendar != "standard" && calendar != "gregorian" && calendar != "proleptic_gregorian") {
      Origin{spec_.file, 0, time.name}.refuse(
          "the calendar {} has no real dates; make time.start a number, in the file's units", in_quotes(calendar));
    }
    const std::optional<TimeUnits> units =
        spec_.time_units ? spec_.time_units
                         : TimeUnits::parse(time.text_in("units"), calendar != "proleptic_gregorian");
    if (!units) {
      Origin{spec_.file, 0, time.name}.refuse(
          "its units {} give no dates; set {}.time_units, as in \"days since 1950-01-01\", or make time.start a number",
          in_quotes(time.text_in("units")), spec_.section);
    }
    return instants_since(*units, column);
  }

 private:
  struct Source {
    const Variable* variable;
    std::size_t time_axis, element;
  };

  void check(int status, const std::string& variable = "") const {
    if (status != NC_NOERR)
      Origin{spec_.file, 0, variable}.refuse(
          "cannot read it ({}); check that the file is whole and the variable numeric", nc_strerror(status));
  }

  void list_variables(int group, const std::string& prefix, std::size_t depth) {
    if (depth > limits::nesting) Origin{spec_.file}.refuse("its groups are nested more than {} deep", limits::nesting);
    std::array<char, NC_MAX_NAME + 1> name{};
    int count = 0;
    check(nc_inq_nvars(group, &count));
    for (int id = 0; id < count; ++id) {
      Variable variable{group, id};
      int rank = 0;
      check(nc_inq_var(group, id, name.data(), &variable.type, &rank, nullptr, nullptr));
      variable.name = prefix + name.data();
      variable.dimensions.resize(static_cast<std::size_t>(rank));
      check(nc_inq_vardimid(group, id, variable.dimensions.data()));
      for (const int dimension : variable.dimensions)
        check(nc_inq_dimlen(group, dimension, &variable.lengths.emplace_back()));
      variables_.push_back(std::move(variable));
    }
    check(nc_inq_grps(group, &count, nullptr));
    std::vector<int> children(static_cast<std::size_t>(count));
    check(nc_inq_grps(group, &count, children.data()));
    for (const int child : children) {
      check(nc_inq_grpname(child, name.data()));
      list_variables(child, prefix + name.data() + "/", depth + 1);
    }
  }

  [[nodiscard]] const Variable& time_variable() const {
    std::vector<std::string> names;
    for (const Variable& variable : variables_) {
      if (plain_name(variable.name) == plain_name(spec_.time[0])) return variable;
      names.push_back(variable.name);
    }
    spec_.time_origin.refuse("{} has no variable {}{}", spec_.file.string(), in_quotes(spec_.time[0]),
                             suggestion(spec_.time[0], names));
  }

  void add_columns(const Variable& variable, const Variable& time, std::vector<std::string>& names) {
    const std::size_t rank = variable.dimensions.size();
    std::size_t time_axis = time.dimensions.empty()
                                ? rank
                                : static_cast<std::size_t>(std::ranges::find(variable.dimensions, time.dimensions[0]) -
                                                           variable.dimensions.begin());
    // Plain HDF5 has no shared dimensions, so across groups only the length can tell.
    if (time_axis == rank && rank > 0 && variable.group != time.group && variable.lengths[0] == rows_) time_axis = 0;
    if (time_axis == rank && rank > 0 && !time.dimensions.empty()) return;
    double elements = 1;
    for (std::size_t axis = 0; axis < rank; ++axis)
      elements *= axis == time_axis ? 1 : static_cast<double>(variable.lengths[axis]);
    if (elements + static_cast<double>(names.size()) > limits::columns) return;
    for (std::size_t element = 0; element < static_cast<std::size_t>(elements); ++element) {
      names.push_back(elements == 1 ? variable.name : element_name(variable.name, element));
      columns_.push_back({&variable, time_axis, element});
    }
  }

  std::shared_ptr<void> file_;
  std::vector<Variable> variables_;
  std::vector<Source> columns_;
  std::size_t rows_ = 0;
};

}  // namespace

std::unique_ptr<Table> open_netcdf_table(const TableSpec& spec) { return std::make_unique<NetcdfTable>(spec); }

}  // namespace ipf::impl
