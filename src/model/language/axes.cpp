#include "model/language/axes.hpp"

#include <algorithm>
#include <unordered_set>

#include "core/text.hpp"

namespace ipf::impl {

std::string direction_of(GridAxis::Kind kind, const std::string& name) {
  std::string word = lowercase(name);
  if (kind == GridAxis::Kind::longitude || word == "easting" || word == "east" || word == "nx" || word == "nlon")
    return "x";
  if (kind == GridAxis::Kind::latitude || word == "northing" || word == "north" || word == "ny" || word == "nlat")
    return "y";
  return word == "depth" || word == "height" || word == "level" || word == "lev" || word == "nz" ? "z" : word;
}

GridAxis::Kind kind_of_coordinate(std::string_view name) {
  const std::string word = lowercase(name);
  if (word == "lon" || word == "longitude") return GridAxis::Kind::longitude;
  return word == "lat" || word == "latitude" ? GridAxis::Kind::latitude : GridAxis::Kind::plain;
}

Labels::Labels(std::vector<std::string> names, const Origin& origin) : names_(std::move(names)) {
  for (std::string& name : names_) {
    name = std::string(trimmed(name));
    if (name.empty()) origin.refuse("label {} is empty; give it a name", indices_.size() + 1);
    if (!indices_.emplace(name, indices_.size()).second)
      origin.refuse("the label {} appears twice; give each element its own", in_quotes(name));
  }
}

std::optional<std::size_t> Labels::find(const std::string& label) const {
  const auto found = indices_.find(label);
  return found == indices_.end() ? std::nullopt : std::optional(found->second);
}

bool Labels::overlaps(const Labels& other) const {
  std::unordered_set<std::string> own;
  for (const std::string& name : names_) own.insert(lowercase(name));
  return std::ranges::any_of(other.names_, [&](const std::string& name) { return own.contains(lowercase(name)); });
}

std::size_t element_count(const Axes& axes) {
  std::size_t count = 1;
  for (const Axis& axis : axes) count *= axis.length;
  return count;
}

bool have_same_lengths(const Axes& a, const Axes& b) {
  return std::ranges::equal(a, b, {}, &Axis::length, &Axis::length);
}

std::string lengths_of(const Axes& axes) {
  std::string text;
  for (const Axis& axis : axes) text += (text.empty() ? "" : " x ") + std::to_string(axis.length);
  return text.empty() ? "1" : text;
}

std::vector<long> indices_of(const Axes& axes, long place) {
  std::vector<long> indices(axes.size());
  for (std::size_t k = axes.size(); k-- > 1; place /= static_cast<long>(axes[k].length))
    indices[k] = place % static_cast<long>(axes[k].length);
  if (!axes.empty()) indices[0] = place;
  return indices;
}

std::string element_name(const std::string& array, const Axes& axes, long place) {
  std::string name = array;
  for (std::size_t k = 0; const long index : indices_of(axes, place)) {
    name += k == 0 ? '[' : ',';
    const Labels* labels = axes[k++].labels.get();
    const bool has_label = labels != nullptr && static_cast<std::size_t>(index) < labels->names().size();
    name += has_label ? labels->names()[static_cast<std::size_t>(index)] : std::to_string(index);
  }
  return axes.empty() ? name : name + "]";
}

std::string element_name(const std::string& array, std::size_t index) {
  return array + "[" + std::to_string(index) + "]";
}

}  // namespace ipf::impl
