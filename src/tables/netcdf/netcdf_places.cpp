#include "tables/netcdf/netcdf_places.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>
#include <set>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

struct StoredAxis {
  NetcdfVariable::Dimension dimension;
  std::size_t stride;
  const NetcdfVariable *coordinate, *names;  ///< of numbers, and of text; either may be null
};

/// The dimension's namesake; or else any text, or a longitude or latitude.
const NetcdfVariable* variable_along(const NetcdfFile& file, const NetcdfVariable::Dimension& dimension, bool text) {
  const NetcdfVariable* found = nullptr;
  for (const NetcdfVariable& each : file.variables()) {
    if (each.dimensions.size() != 1 || each.dimensions[0].id != dimension.id || each.is_text() != text ||
        dimension.length == 0)
      continue;
    const bool is_namesake = each.origin.key == dimension.name || each.origin.key.ends_with("/" + dimension.name);
    if (is_namesake || (found == nullptr && (text || kind_of_coordinate(each.origin.key) != GridAxis::Kind::plain)))
      found = &each;
  }
  return found;
}

GridAxis::Kind kind_along(const StoredAxis& axis) {
  const GridAxis::Kind named = kind_of_coordinate(axis.dimension.name);
  return named != GridAxis::Kind::plain || axis.coordinate == nullptr ? named : kind_of_variable(*axis.coordinate);
}

std::vector<std::string> names_along(const StoredAxis& axis) {
  if (axis.names != nullptr) return axis.names->read_texts();
  std::vector<std::string> numbers;
  for (const double number : axis.coordinate != nullptr ? axis.coordinate->read() : std::vector<double>())
    numbers.push_back(round_trip(number));
  return numbers;
}

/// Axes of length 1 are dropped while there are more than `rank`.
std::vector<StoredAxis> stored_axes(const StoredArray& array, std::size_t rank) {
  std::vector<StoredAxis> found;
  std::size_t stride = 1;
  for (std::size_t k = array.variable.dimensions.size(); k-- > 0;) {
    if (k == array.left_out) continue;
    const NetcdfVariable::Dimension& dimension = array.variable.dimensions[k];
    found.insert(found.begin(), {dimension, stride, variable_along(array.file, dimension, false),
                                 variable_along(array.file, dimension, true)});
    stride *= array.variable.dimensions[k].length;
  }
  for (auto axis = found.begin(); axis != found.end() && found.size() > rank;)
    axis = axis->dimension.length == 1 ? found.erase(axis) : axis + 1;
  return found;
}

std::string shape_text(const std::vector<StoredAxis>& axes) {
  std::vector<std::string> parts;
  for (const StoredAxis& axis : axes)
    parts.push_back(fmt::format("{} = {}", axis.dimension.name, axis.dimension.length));
  return "(" + listed(parts) + ")";
}

bool is_same_coordinate(const GridAxis& line, const StoredAxis& axis) {
  return lowercase(line.name) == lowercase(axis.dimension.name) ||
         (line.kind != GridAxis::Kind::plain && line.kind == kind_along(axis));
}

/// A plain x runs in the direction of a longitude, though their coordinates cannot be compared.
bool is_same_direction(const GridAxis& line, const StoredAxis& axis) {
  const std::string own = direction_of(line.kind, line.name);
  return own == direction_of(kind_along(axis), axis.dimension.name) ||
         (axis.coordinate != nullptr && own == lowercase(axis.coordinate->text_in("axis")));
}

/// The stored axes in the grid's order: those that are named alike, and the others by their lengths, as stored or else
/// reversed.
std::optional<std::vector<StoredAxis>> oriented(std::vector<StoredAxis> stored, const Axes& grid) {
  if (stored.size() != grid.size()) return std::nullopt;
  std::vector<StoredAxis> result(grid.size());
  std::vector<std::size_t> unnamed;
  for (std::size_t k = 0; k < grid.size(); ++k) {
    const auto found = std::ranges::find_if(
        stored, [&](const StoredAxis& axis) { return grid[k].grid && is_same_direction(*grid[k].grid, axis); });
    if (found == stored.end()) {
      unnamed.push_back(k);
      continue;
    }
    result[k] = *found;
    stored.erase(found);
  }
  const auto fits = [&](std::size_t k, const StoredAxis& axis) { return grid[k].length == axis.dimension.length; };
  if (!std::ranges::equal(unnamed, stored, fits)) std::ranges::reverse(stored);
  if (!std::ranges::equal(unnamed, stored, fits)) return std::nullopt;
  for (std::size_t k = 0; k < unnamed.size(); ++k) result[unnamed[k]] = stored[k];
  return result;
}

/// The file may run the other way, start at another longitude, or cover more.
std::vector<std::size_t> by_coordinates(const NetcdfVariable& stored, const Axis& axis) {
  const GridAxis& line = *axis.grid;
  // How near a stored coordinate must be: in spacings, and for uneven points also in its own single precision.
  constexpr double even_tolerance = 0.01, uneven_tolerance = 1e-4, single_rounding = 1e-6;
  const std::vector<double> values = stored.read();
  std::vector<std::size_t> found(axis.length, values.size());
  for (std::size_t k = 0; k < values.size(); ++k) {
    const double tolerance = uneven_tolerance * line.spacing + single_rounding * std::abs(values[k]);
    for (std::size_t j = 0; j < line.points.size(); ++j)
      found[j] = std::abs(values[k] - line.points[j]) <= tolerance ? k : found[j];
    if (!line.points.empty()) continue;
    double distance = values[k] - line.origin;
    if (line.kind == GridAxis::Kind::longitude) distance -= 360 * std::floor((distance + line.spacing / 2) / 360);
    const double index = std::round(distance / line.spacing);
    if (std::abs(distance / line.spacing - index) <= even_tolerance && index >= 0 &&
        index < static_cast<double>(axis.length))
      found[static_cast<std::size_t>(index)] = k;
  }
  if (const auto lacking = std::ranges::find(found, values.size()); lacking != found.end()) {
    const auto [low, high] = std::ranges::minmax(values);
    stored.origin.refuse(
        "the grid has a point at {} = {:.10g}, and the file has none; it has {} from {:.7g} to {:.7g}, {:.7g} apart on "
        "average, so set grid.size, grid.origin and grid.spacing to match",
        line.name, line.coordinate(static_cast<std::size_t>(lacking - found.begin())), values.size(), low, high,
        (high - low) / static_cast<double>(std::max<std::size_t>(1, values.size() - 1)));
  }
  return found;
}

std::vector<std::size_t> by_labels(const Labels& given, const Origin& origin, const Labels& wanted) {
  std::vector<std::size_t> found;
  for (const std::string& label : wanted.names()) {
    if (!given.find(label))
      origin.refuse("it lacks the label {}{}", in_quotes(label), suggestion(label, given.names()));
    found.push_back(given.find(label).value_or(0));
  }
  return found;
}

/// For each index of the model's axis, that of the stored one.
std::vector<std::size_t> indices_along(const StoredArray& array, const StoredAxis& stored, const Axis& axis) {
  const Origin& origin = array.variable.origin;
  if (axis.labels) {
    const std::vector<std::string> names = as_labelled(names_along(stored), {{"", axis}});
    const auto is_label = [&](const std::string& name) { return axis.labels->find(name).has_value(); };
    if (stored.names != nullptr || std::ranges::any_of(names, is_label))
      return by_labels(Labels(names, origin), origin, *axis.labels);
  }
  const bool has_coordinates = stored.coordinate != nullptr && axis.grid;
  if (has_coordinates && is_same_coordinate(*axis.grid, stored)) return by_coordinates(*stored.coordinate, axis);
  if (stored.dimension.length != axis.length)
    origin.refuse("its dimension {} has {} elements, and the model has {}; make them agree", stored.dimension.name,
                  stored.dimension.length, axis.length);
  std::vector<std::size_t> indices(axis.length);
  std::iota(indices.begin(), indices.end(), 0);
  if (has_coordinates) {
    const std::vector<double> values = stored.coordinate->read();
    if ((values.back() < values.front()) != (axis.grid->coordinate(axis.length - 1) < axis.grid->origin))
      std::ranges::reverse(indices);
  }
  return indices;
}

/// Dimensions that have coordinates of their own, and the same length, must not be guessed.
void refuse_if_ambiguous(const std::vector<StoredAxis>& ordered, const Axes& wanted, const Origin& origin) {
  std::set<std::size_t> lengths;
  for (std::size_t k = 0; k < wanted.size(); ++k) {
    if (!wanted[k].grid || ordered[k].coordinate == nullptr || is_same_direction(*wanted[k].grid, ordered[k])) continue;
    if (!lengths.insert(wanted[k].length).second)
      origin.refuse(
          "its dimensions {} could lie on the grid either way round; give their names, in the grid's order, in "
          "grid.coordinates",
          shape_text(ordered));
  }
}

}  // namespace

GridAxis::Kind kind_of_variable(const NetcdfVariable& variable) {
  const std::string units = lowercase(variable.text_in("units"));
  const std::string& key = variable.origin.key;
  for (const std::string& name :
       {key.substr(key.rfind('/') + 1), variable.text_in("standard_name"),
        std::string(units == "degrees_east" ? "lon" : (units == "degrees_north" ? "lat" : ""))}) {
    if (kind_of_coordinate(name) != GridAxis::Kind::plain) return kind_of_coordinate(name);
  }
  return GridAxis::Kind::plain;
}

std::size_t StoredArray::size() const {
  std::size_t count = 1;
  for (const StoredAxis& axis : stored_axes(*this, 0)) count *= axis.dimension.length;
  return count;
}

Axes StoredArray::axes(const std::vector<LabelledAxis>& labelled) const {
  const auto is_label = [&](const std::string& name) {
    return std::ranges::any_of(labelled,
                               [&](const LabelledAxis& each) { return each.axis.labels->find(name).has_value(); });
  };
  Axes result;
  for (const StoredAxis& axis : stored_axes(*this, 0)) {
    const std::vector<std::string> names = as_labelled(names_along(axis), labelled);
    const bool is_labelled = axis.names != nullptr || std::ranges::any_of(names, is_label);
    result.push_back({axis.dimension.length, is_labelled ? std::make_shared<Labels>(names, variable.origin) : nullptr});
  }
  return result;
}

bool StoredArray::lies_on(const Axes& grid) const {
  return !grid.empty() && oriented(stored_axes(*this, grid.size()), grid);
}

std::vector<std::size_t> StoredArray::find(const Axes& wanted, const Sequence<long>& places) const {
  const std::vector<StoredAxis> stored = stored_axes(*this, wanted.size());
  if (wanted.empty() || (wanted.size() == 1 && !wanted[0].grid && !wanted[0].labels)) {
    const auto [low, high] = std::ranges::minmax(places);
    if (low < 0 || static_cast<std::size_t>(high) >= size())
      variable.origin.refuse("it has the shape {}, so it has fewer values at each time than the model observes",
                             shape_text(stored));
    return {places.begin(), places.end()};
  }
  const std::optional<std::vector<StoredAxis>> ordered =
      wanted[0].labels && stored.size() == 1 ? stored : oriented(stored, wanted);
  if (!ordered)
    variable.origin.refuse("it has the shape {}, and the model needs {}; make them agree", shape_text(stored),
                           lengths_of(wanted));
  refuse_if_ambiguous(*ordered, wanted, variable.origin);
  std::vector<std::size_t> result(places.size());
  for (std::size_t k = wanted.size(), repeats = 1; k-- > 0; repeats *= wanted[k].length) {
    const std::vector<std::size_t> along = indices_along(*this, (*ordered)[k], wanted[k]);
    for (std::size_t j = 0; const long place : places)
      result[j++] += (*ordered)[k].stride * along[static_cast<std::size_t>(place) / repeats % wanted[k].length];
  }
  return result;
}

std::string StoredArray::doubt_about(const Axes& wanted, const Sequence<long>& places) const {
  const std::vector<StoredAxis> stored = stored_axes(*this, 0);
  if (wanted.size() != 1 || wanted[0].grid || wanted[0].labels || places.size() < 2 || stored.size() < 2) return "";
  const auto reach = static_cast<std::size_t>(std::ranges::max(places)) + 1;
  if (std::ranges::all_of(stored, [&](const StoredAxis& axis) { return axis.dimension.length < reach; })) return "";
  return variable.origin.describe(
      fmt::format("it has the shape {}, and with one index only its first {} values are read; give an index for each "
                  "axis, as in {}[i, j]",
                  shape_text(stored), reach, variable.origin.key));
}

std::vector<std::size_t> StoredArray::find_all(const Axes& wanted) const {
  return find(wanted, Sequence<long>::counting(element_count(wanted)));
}

void StoredArray::read(const std::vector<std::size_t>& stored, std::size_t first, std::size_t end,
                       const std::function<void(std::size_t, const std::vector<double>&)>& visit) const {
  NetcdfVariable::Box box = variable.whole();
  const bool has_rows = left_out < box.count.size();
  const std::size_t inner = std::reduce(box.count.begin() + (has_rows ? static_cast<long>(left_out) + 1 : 0),
                                        box.count.end(), std::size_t{1}, std::multiplies<>());
  const std::size_t at_once = std::max<std::size_t>(1, values_at_once / std::max<std::size_t>(1, size()));
  std::vector<double> picked(stored.size());
  for (; first < end; first += at_once) {
    const std::size_t count = std::min(at_once, end - first);
    if (has_rows) std::tie(box.first[left_out], box.count[left_out]) = std::pair(first, count);
    const std::vector<double> values = variable.read(box);
    for (std::size_t row = 0; row < count; ++row) {
      for (std::size_t k = 0; k < stored.size(); ++k)
        picked[k] = values[(stored[k] / inner * count + row) * inner + stored[k] % inner];
      visit(first + row, picked);
    }
  }
}

}  // namespace ipf::impl
