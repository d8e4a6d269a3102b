#include "tables/netcdf_places.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

struct StoredAxis {
  NetcdfVariable::Dimension dimension;
  std::size_t stride;
};

/// Those of length 1 are dropped while there are more than `rank`.
std::vector<StoredAxis> stored_axes(const StoredArray& array, std::size_t rank) {
  std::vector<StoredAxis> found;
  std::size_t stride = 1;
  for (std::size_t k = array.variable.dimensions.size(); k-- > 0;) {
    if (k == array.left_out) continue;
    found.insert(found.begin(), {array.variable.dimensions[k], stride});
    stride *= array.variable.dimensions[k].length;
  }
  for (std::size_t k = 0; k < found.size() && found.size() > rank;) {
    if (found[k].dimension.length == 1) {
      found.erase(found.begin() + static_cast<long>(k));
    } else {
      ++k;
    }
  }
  return found;
}

std::string shape_text(const std::vector<StoredAxis>& axes) {
  std::vector<std::string> parts;
  for (const StoredAxis& axis : axes) parts.push_back(fmt::format("{} = {}", axis.dimension.name, axis.dimension.length));
  return "(" + listed(parts) + ")";
}

bool is_same_coordinate(const GridAxis& line, const std::string& name) {
  return lowercase(line.name) == lowercase(name) || (line.kind != GridAxis::Kind::plain && line.kind == kind_of_coordinate(name));
}

/// Also a plain x with a longitude, and y with a latitude, whose coordinates cannot be compared.
bool is_same_direction(const GridAxis& line, const std::string& name) {
  const auto direction = [](const std::string& word) {
    const GridAxis::Kind kind = kind_of_coordinate(word);
    return kind == GridAxis::Kind::plain ? lowercase(word) : (kind == GridAxis::Kind::longitude ? "x" : "y");
  };
  return direction(line.name) == direction(name);
}

/// In the grid's order: those that are named alike, and the others by their lengths, as stored or else reversed.
std::optional<std::vector<StoredAxis>> oriented(std::vector<StoredAxis> stored, const Axes& grid) {
  if (stored.size() != grid.size()) return std::nullopt;
  std::vector<StoredAxis> result(grid.size());
  std::vector<std::size_t> unnamed;
  for (std::size_t k = 0; k < grid.size(); ++k) {
    const auto found = std::ranges::find_if(stored, [&](const StoredAxis& axis) { return grid[k].grid && is_same_direction(*grid[k].grid, axis.dimension.name); });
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

const NetcdfVariable* variable_along(const NetcdfFile& file, const NetcdfVariable::Dimension& dimension, bool text) {
  const NetcdfVariable* found = nullptr;
  for (const NetcdfVariable& each : file.variables()) {
    if (each.dimensions.size() != 1 || each.dimensions[0].id != dimension.id || each.is_text() != text) continue;
    const bool is_namesake = each.origin.key == dimension.name || each.origin.key.ends_with("/" + dimension.name);
    if (is_namesake || (text && found == nullptr)) found = &each;
  }
  return found;
}

/// The file may run the other way, start at another longitude, or cover more.
std::vector<std::size_t> by_coordinates(const NetcdfVariable& stored, const Axis& axis) {
  const GridAxis& line = *axis.grid;
  const std::vector<double> values = stored.read(stored.whole());
  std::vector<std::size_t> found(axis.length, values.size());
  for (std::size_t k = 0; k < values.size(); ++k) {
    double distance = values[k] - line.origin;
    if (line.kind == GridAxis::Kind::longitude) distance -= 360 * std::floor((distance + line.spacing / 2) / 360);
    const double index = std::round(distance / line.spacing);
    if (std::abs(distance / line.spacing - index) <= 0.01 && index >= 0 && index < static_cast<double>(axis.length))
      found[static_cast<std::size_t>(index)] = k;
  }
  if (const auto lacking = std::ranges::find(found, values.size()); lacking != found.end()) {
    const auto [low, high] = std::ranges::minmax(values);
    stored.origin.refuse("the grid has a point at {} = {:.10g}, and the file has none; it has {} from {:.7g} to {:.7g}, {:.7g} apart on average, so set grid.size, grid.origin and grid.spacing to match",
                         line.name, line.coordinate(static_cast<std::size_t>(lacking - found.begin())), values.size(), low, high,
                         (high - low) / static_cast<double>(std::max<std::size_t>(1, values.size() - 1)));
  }
  return found;
}

std::vector<std::size_t> by_labels(const NetcdfVariable& stored, const Labels& wanted) {
  const Labels given(stored.read_texts(), stored.origin);
  std::vector<std::size_t> found;
  for (const std::string& label : wanted.names()) {
    if (!given.find(label)) stored.origin.refuse("it lacks the label {}{}", in_quotes(label), suggestion(label, given.names()));
    found.push_back(given.find(label).value_or(0));
  }
  return found;
}

/// For each index of the model's axis, that of the stored one.
std::vector<std::size_t> indices_along(const StoredArray& array, const NetcdfVariable::Dimension& dimension, const Axis& axis) {
  const NetcdfVariable* along = dimension.length > 0 ? variable_along(array.file, dimension, !axis.grid) : nullptr;
  if (along != nullptr && axis.labels) return by_labels(*along, *axis.labels);
  if (along != nullptr && axis.grid && is_same_coordinate(*axis.grid, dimension.name)) return by_coordinates(*along, axis);
  if (dimension.length != axis.length)
    array.variable.origin.refuse("its dimension {} has {} elements, and the model has {}; make them agree", dimension.name, dimension.length, axis.length);
  std::vector<std::size_t> same(axis.length);
  std::iota(same.begin(), same.end(), 0);
  return same;
}

}  // namespace

std::size_t StoredArray::size() const {
  std::size_t count = 1;
  for (const StoredAxis& axis : stored_axes(*this, 0)) count *= axis.dimension.length;
  return count;
}

Axes StoredArray::axes() const {
  Axes result;
  for (const StoredAxis& axis : stored_axes(*this, 0)) {
    const NetcdfVariable* names = variable_along(file, axis.dimension, true);
    result.push_back({axis.dimension.length, names != nullptr ? std::make_shared<Labels>(names->read_texts(), names->origin) : nullptr});
  }
  return result;
}

bool StoredArray::lies_on(const Axes& grid) const { return !grid.empty() && oriented(stored_axes(*this, grid.size()), grid); }

std::vector<std::size_t> StoredArray::find(const Axes& wanted, const std::vector<long>& places) const {
  std::vector<std::size_t> result;
  const std::vector<StoredAxis> stored = stored_axes(*this, wanted.size());
  if (wanted.empty() || (wanted.size() == 1 && !wanted[0].grid && !wanted[0].labels)) {
    const auto [low, high] = std::ranges::minmax(places);
    if (low < 0 || static_cast<std::size_t>(high) >= size())
      variable.origin.refuse("it has the shape {}, so it has fewer values at each time than the model observes", shape_text(stored));
    return {places.begin(), places.end()};
  }
  const std::optional<std::vector<StoredAxis>> ordered = wanted[0].labels && stored.size() == 1 ? stored : oriented(stored, wanted);
  if (!ordered) variable.origin.refuse("it has the shape {}, and the model needs {}; make them agree", shape_text(stored), lengths_of(wanted));
  result.resize(places.size());
  for (std::size_t k = wanted.size(), repeats = 1; k-- > 0; repeats *= wanted[k].length) {
    const std::vector<std::size_t> along = indices_along(*this, (*ordered)[k].dimension, wanted[k]);
    for (std::size_t j = 0; j < places.size(); ++j)
      result[j] += (*ordered)[k].stride * along[static_cast<std::size_t>(places[j]) / repeats % wanted[k].length];
  }
  return result;
}

std::vector<std::size_t> StoredArray::find_all(const Axes& wanted) const {
  std::vector<long> places(element_count(wanted));
  std::iota(places.begin(), places.end(), 0);
  return find(wanted, places);
}

void StoredArray::read(const std::vector<std::size_t>& stored, std::size_t first, std::size_t end,
                       const std::function<void(std::size_t, const std::vector<double>&)>& visit) const {
  NetcdfVariable::Box box = variable.whole();
  const bool has_rows = left_out < box.count.size();
  const std::size_t inner = std::reduce(box.count.begin() + (has_rows ? static_cast<long>(left_out) + 1 : 0), box.count.end(), std::size_t{1}, std::multiplies<>());
  const std::size_t at_once = std::max<std::size_t>(1, (1U << 20U) / std::max<std::size_t>(1, size()));
  std::vector<double> picked(stored.size());
  for (; first < end; first += at_once) {
    const std::size_t count = std::min(at_once, end - first);
    if (has_rows) std::tie(box.first[left_out], box.count[left_out]) = std::pair(first, count);
    const std::vector<double> values = variable.read(box);
    for (std::size_t row = 0; row < count; ++row) {
      for (std::size_t k = 0; k < stored.size(); ++k) picked[k] = values[(stored[k] / inner * count + row) * inner + stored[k] % inner];
      visit(first + row, picked);
    }
  }
}

}  // namespace ipf::impl
