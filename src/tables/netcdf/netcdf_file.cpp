#include "tables/netcdf/netcdf_file.hpp"

#include <netcdf.h>

#include <algorithm>
#include <array>
#include <cmath>
#include <map>
#include <numeric>

#include "core/block.hpp"
#include "core/limits.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

void check(int status, const Origin& origin) {
  if (status == NC_NOERR) return;
  if (status == NC_ENOFILTER)
    origin.refuse("it is compressed in a way that netCDF cannot read, such as LZF; save it with gzip");
  // The library's own codes are negative, and the others are errno.
  origin.refuse("cannot read it ({}); {}", nc_strerror(status),
                status > 0           ? "check its path and its permissions"
                : origin.key.empty() ? "check that it is a whole NetCDF or HDF5 file, and that no program is writing it"
                                     : "check that the file is whole, and the variable numeric");
}

bool is_floating(nc_type type) { return type == NC_FLOAT || type == NC_DOUBLE; }

/// Bytes have none, since they may need every value.
std::vector<double> default_fill(nc_type type) {
  static const std::map<nc_type, double> fills{
      {NC_SHORT, NC_FILL_SHORT},   {NC_USHORT, NC_FILL_USHORT},
      {NC_INT, NC_FILL_INT},       {NC_UINT, NC_FILL_UINT},
      {NC_FLOAT, NC_FILL_FLOAT},   {NC_INT64, static_cast<double>(NC_FILL_INT64)},
      {NC_DOUBLE, NC_FILL_DOUBLE}, {NC_UINT64, static_cast<double>(NC_FILL_UINT64)}};
  return fills.contains(type) ? std::vector{fills.at(type)} : std::vector<double>();
}

template <class Number>
double fill_as(int group, int id) {
  int is_unfilled = 1;
  Number fill = 0;
  return nc_inq_var_fill(group, id, &is_unfilled, &fill) == NC_NOERR && is_unfilled == 0 ? static_cast<double>(fill)
                                                                                         : 0;
}

std::size_t product_of(const std::vector<std::size_t>& counts) {
  return std::reduce(counts.begin(), counts.end(), std::size_t{1}, std::multiplies<>());
}

}  // namespace

NetcdfVariable::NetcdfVariable(const FilePath& file, int group, int id, const std::string& prefix)
    : origin{file}, group_(group), id_(id) {
  std::array<char, NC_MAX_NAME + 1> name{};
  int rank = 0;
  check(nc_inq_var(group, id, name.data(), &type_, &rank, nullptr, nullptr), origin);
  origin.key = prefix + name.data();
  std::vector<int> ids(static_cast<std::size_t>(rank));
  check(nc_inq_vardimid(group, id, ids.data()), origin);
  for (const int dimension : ids) {
    std::size_t length = 0;
    check(nc_inq_dim(group, dimension, name.data(), &length), origin);
    dimensions.push_back({dimension, name.data(), length});
  }
  if (type_ != NC_CHAR || rank < 2) return;
  characters_ = dimensions.back();
  dimensions.pop_back();
}

NetcdfVariable::Box NetcdfVariable::whole() const {
  Box box{std::vector<std::size_t>(dimensions.size())};
  for (const Dimension& dimension : dimensions) box.count.push_back(dimension.length);
  return box;
}

std::optional<NetcdfVariable> NetcdfVariable::by_character() const {
  if (characters_.length < 2) return std::nullopt;
  NetcdfVariable flags = *this;
  flags.dimensions.push_back(characters_);
  flags.characters_.length = 1;
  return flags;
}

bool NetcdfVariable::is_text() const { return type_ == NC_CHAR || type_ == NC_STRING; }

bool NetcdfVariable::is_single_precision() const {
  const auto packs = [this](const char* attribute, double neutral) {
    return type_of(attribute) == NC_FLOAT && numbers_in(attribute) != std::vector{neutral};
  };
  return type_ == NC_FLOAT || (type_ != NC_DOUBLE && (packs("scale_factor", 1) || packs("add_offset", 0)));
}

int NetcdfVariable::type_of(const char* attribute) const {
  nc_type type = NC_NAT;
  return nc_inq_atttype(group_, id_, attribute, &type) == NC_NOERR ? type : NC_NAT;
}

// Some writers give a number as text.
std::vector<double> NetcdfVariable::numbers_in(const char* attribute) const {
  std::size_t count = 0;
  if (nc_inq_attlen(group_, id_, attribute, &count) != NC_NOERR) return {};
  std::vector<double> values(count);
  if (nc_get_att_double(group_, id_, attribute, values.data()) == NC_NOERR) return values;
  std::string text(trimmed(text_in(attribute)));
  if (text.ends_with('f')) text.pop_back();
  const std::optional<double> spelled = parse_number(text);
  return spelled ? std::vector{*spelled} : std::vector<double>();
}

std::string NetcdfVariable::text_in(const char* attribute) const {
  std::size_t length = 0;
  if (nc_inq_attlen(group_, id_, attribute, &length) != NC_NOERR) return "";
  std::string text(length + 1, '\0');
  char* held = nullptr;
  if (nc_get_att_text(group_, id_, attribute, text.data()) == NC_NOERR) return text.substr(0, text.find('\0'));
  if (length != 1 || nc_get_att_string(group_, id_, attribute, &held) != NC_NOERR || held == nullptr) return "";
  text = held;
  nc_free_string(1, &held);
  return text;
}

/// CF wants the range of a packed variable in its own type. One in the scale's type is meant for the unpacked values.
bool NetcdfVariable::has_unpacked_range() const {
  return !is_floating(type_) && (type_of("scale_factor") != NC_NAT || type_of("add_offset") != NC_NAT) &&
         (is_floating(type_of("valid_range")) || is_floating(type_of("valid_min")) ||
          is_floating(type_of("valid_max")));
}

double NetcdfVariable::first_or(const char* attribute, double otherwise) const {
  const std::vector<double> given = numbers_in(attribute);
  return given.empty() ? otherwise : given[0];
}

/// An attribute may have more digits than the variable, or lack its wrapping.
double NetcdfVariable::as_stored(double value, double wrap) const {
  return type_ == NC_FLOAT && std::abs(value) < 3.4e38 ? static_cast<float>(value) : (value < 0 ? value + wrap : value);
}

NetcdfVariable::Packing NetcdfVariable::packing() const {
  std::vector<double> absent = numbers_in("_FillValue");
  if (absent.empty()) absent = default_fill(type_);
  std::ranges::copy(numbers_in("missing_value"), std::back_inserter(absent));
  if (type_ == NC_DOUBLE && type_of("missing_value") == NC_FLOAT) {
    for (const double code : numbers_in("missing_value"))
      absent.push_back(parse_number(fmt::format("{}", static_cast<float>(code))).value_or(code));
  }
  for (double& code : absent) code = as_stored(code, 0);
  return {first_or("scale_factor", 1), first_or("add_offset", 0), std::move(absent), !is_floating(type_)};
}

/// HDF5 keeps a fill value as a property of the dataset, and not as an attribute. Zero is its default, so that is data.
std::optional<double> NetcdfVariable::dataset_fill() const {
  static const std::map<nc_type, double (*)(int, int)> readers{
      {NC_BYTE, fill_as<std::int8_t>},     {NC_UBYTE, fill_as<std::uint8_t>},   {NC_SHORT, fill_as<std::int16_t>},
      {NC_USHORT, fill_as<std::uint16_t>}, {NC_INT, fill_as<std::int32_t>},     {NC_UINT, fill_as<std::uint32_t>},
      {NC_INT64, fill_as<std::int64_t>},   {NC_UINT64, fill_as<std::uint64_t>}, {NC_FLOAT, fill_as<float>},
      {NC_DOUBLE, fill_as<double>}};
  if (type_of("_FillValue") != NC_NAT || !readers.contains(type_)) return std::nullopt;
  const double fill = readers.at(type_)(group_, id_);
  const bool is_netcdfs_own =
      ((type_ == NC_BYTE && fill == NC_FILL_BYTE) || (type_ == NC_UBYTE && fill == NC_FILL_UBYTE)) &&
      (dimensions.empty() || !dimensions[0].is_made_up());
  return fill == 0 || is_netcdfs_own ? std::nullopt : std::optional(fill);
}

void NetcdfVariable::unpack(std::vector<double>& values) const {
  const std::map<nc_type, double> spans{{NC_BYTE, 0x1p8}, {NC_SHORT, 0x1p16}, {NC_INT, 0x1p32}};
  const double wrap = lowercase(text_in("_Unsigned")) == "true" && spans.contains(type_) ? spans.at(type_) : 0;
  auto [scale, offset, absent, is_integer] = packing();
  if (const std::optional<double> fill = dataset_fill(); fill && std::ranges::count(absent, *fill) == 0)
    absent.push_back(*fill);
  for (double& code : absent) code = as_stored(code, wrap);
  std::vector<double> range = numbers_in("valid_range");
  if (range.size() != 2) range = {first_or("valid_min", -infinity), first_or("valid_max", infinity)};
  const bool unpacked = has_unpacked_range();
  for (double& end : range) end = unpacked ? std::round((end - offset) / scale) : as_stored(end, wrap);
  const auto [low, high] = std::minmax(range[0], range[1]);

  for (double& value : values) {
    value = std::ranges::find(absent, as_stored(value, wrap)) == absent.end() ? as_stored(value, wrap) : not_a_number;
    if (std::isnan(value)) continue;
    const bool is_valid = value >= low && value <= high;
    ++values_read_;
    out_of_range_ += is_valid ? 0 : 1;
    value = is_valid ? value * scale + offset : not_a_number;
  }
}

void NetcdfVariable::add_caution(std::vector<std::string>& cautions) const {
  const char* name = type_of("valid_range") != NC_NAT ? "valid_range" : "valid_min or valid_max";
  if (2 * out_of_range_ > values_read_) {
    cautions.push_back(origin.describe(
        fmt::format("its {} makes {} of {} values missing; if they are good, mend or remove that attribute", name,
                    out_of_range_, values_read_)));
  } else if (values_read_ > 0 && has_unpacked_range()) {
    cautions.push_back(origin.describe(
        fmt::format("its {} is not of the packed type, as CF asks, so it was applied to the unpacked values", name)));
  }
}

std::vector<double> NetcdfVariable::read_digits(const Box& box) const {
  Box stored = box;  // a last dimension of one character may have been left out
  stored.first.push_back(0);
  stored.count.push_back(1);
  std::string letters(product_of(box.count), ' ');
  if (!letters.empty())
    check(nc_get_vara_text(group_, id_, stored.first.data(), stored.count.data(), letters.data()), origin);
  const std::string absent = std::string{' ', '\0'} + text_in("_FillValue");
  std::vector<double> digits;
  for (const char letter : letters) {
    const bool is_absent = absent.find(letter) != std::string::npos;
    if (!is_absent && (letter < '0' || letter > '9'))
      origin.refuse("it holds text, such as {}, where numbers are wanted", in_quotes({&letter, 1}));
    digits.push_back(is_absent ? not_a_number : letter - '0');
  }
  return digits;
}

std::vector<double> NetcdfVariable::read(const Box& box) const {
  if (type_ == NC_CHAR && characters_.length == 1) return read_digits(box);
  if (is_text()) origin.refuse("it holds text, where numbers are wanted");
  std::vector<double> values(product_of(box.count));
  if (!values.empty())
    check(nc_get_vara_double(group_, id_, box.first.data(), box.count.data(), values.data()), origin);
  unpack(values);
  return values;
}

std::vector<std::string> NetcdfVariable::read_texts() const {
  std::vector<std::string> texts(product_of(whole().count));
  if (texts.empty()) return texts;
  if (type_ == NC_STRING) {
    std::vector<char*> held(texts.size());
    check(nc_get_var_string(group_, id_, held.data()), origin);
    std::ranges::transform(held, texts.begin(), [](const char* text) { return trimmed(text != nullptr ? text : ""); });
    nc_free_string(held.size(), held.data());
    return texts;
  }
  std::string letters(texts.size() * characters_.length, '\0');
  check(nc_get_var_text(group_, id_, letters.data()), origin);
  for (std::size_t k = 0; k < texts.size(); ++k) {
    const std::string_view text = std::string_view(letters).substr(k * characters_.length, characters_.length);
    texts[k] = trimmed(text.substr(0, text.find('\0')));
  }
  return texts;
}

NetcdfFile::NetcdfFile(const FilePath& path) {
  const Origin origin{path};
  if (is_cut_short(path))
    origin.refuse(
        "the file is cut short: its header promises more bytes than it has; copy it again, or let the copy end");
  std::error_code error;
  const FilePath local = std::filesystem::canonical(path, error);  // the library would take some names for URLs
  int id = 0;
  check(error ? error.value() : nc_open(local.c_str(), NC_NOWRITE, &id), origin);
  closer_ = std::shared_ptr<void>(nullptr, [id](void*) { nc_close(id); });
  list_variables(path, id, "", 0);
}

void NetcdfFile::list_variables(const FilePath& path, int group, const std::string& prefix, std::size_t depth) {
  const Origin origin{path};
  if (depth > limits::nesting) origin.refuse("its groups are nested more than {} deep", limits::nesting);
  int count = 0;
  check(nc_inq_nvars(group, &count), origin);
  for (int id = 0; id < count; ++id) variables_.emplace_back(path, group, id, prefix);
  check(nc_inq_grps(group, &count, nullptr), origin);
  std::vector<int> children(static_cast<std::size_t>(count));
  check(nc_inq_grps(group, &count, children.data()), origin);
  for (std::array<char, NC_MAX_NAME + 1> name{}; const int child : children) {
    check(nc_inq_grpname(child, name.data()), origin);
    list_variables(path, child, prefix + name.data() + "/", depth + 1);
  }
}

std::vector<std::string> NetcdfFile::names() const {
  std::vector<std::string> names;
  for (const NetcdfVariable& variable : variables_) names.push_back(variable.origin.key);
  return names;
}

const NetcdfVariable* NetcdfFile::find(const std::string& name) const {
  const auto found = std::ranges::find(
      variables_, name, [](const NetcdfVariable& each) -> const std::string& { return each.origin.key; });
  return found == variables_.end() ? nullptr : &*found;
}

}  // namespace ipf::impl
