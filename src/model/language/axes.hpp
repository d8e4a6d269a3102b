#pragma once

#include <array>
#include <cstdint>
#include <memory>
#include <optional>
#include <string>
#include <unordered_map>
#include <vector>

#include "core/error.hpp"

namespace ipf::impl {

/// What lies past the end of an array.
enum class Boundary : std::uint8_t { wrap, zero, nearest };
inline constexpr std::array boundary_names{"wrap", "zero", "nearest"};

constexpr double earth_radius_km = 6371;

/// One direction of the grid.
struct GridAxis {
  enum class Kind : std::uint8_t { plain, longitude, latitude };

  std::string name;
  double spacing = 1, origin = 0;
  Boundary boundary = Boundary::wrap;
  Kind kind = Kind::plain;
  /// A restart file may give points that fall or are uneven, and `spacing` is then their mean distance.
  std::vector<double> points;
  std::optional<std::size_t> direction;  ///< the grid's axis that it runs along, if that is not its own place

  [[nodiscard]] double coordinate(std::size_t index) const {
    return points.empty() ? origin + static_cast<double>(index) * spacing : points[index];
  }
};

/// By its name, as in "lon" or "Latitude".
GridAxis::Kind kind_of_coordinate(std::string_view name);
/// x, y or z where the name or the kind tells; or else the name.
std::string direction_of(GridAxis::Kind kind, const std::string& name);

class Labels {
 public:
  /// Refuses one that is empty or repeated.
  Labels(std::vector<std::string> names, const Origin& origin);

  [[nodiscard]] const std::vector<std::string>& names() const { return names_; }
  [[nodiscard]] std::optional<std::size_t> find(const std::string& label) const;
  /// Whether they share a label, whatever its letter case.
  [[nodiscard]] bool overlaps(const Labels& other) const;

 private:
  std::vector<std::string> names_;
  std::unordered_map<std::string, std::size_t> indices_;
};

/// One index of an array.
struct Axis {
  std::size_t length = 0;
  std::shared_ptr<const Labels> labels;
  std::shared_ptr<const GridAxis> grid;

  [[nodiscard]] Boundary boundary() const { return grid ? grid->boundary : Boundary::wrap; }
};

/// None for a single number. The last runs fastest in storage.
using Axes = std::vector<Axis>;

std::size_t element_count(const Axes& axes);
bool have_same_lengths(const Axes& a, const Axes& b);
/// As in "64 x 32".
std::string lengths_of(const Axes& axes);
/// The index along each axis. The first is not limited by its length.
std::vector<long> indices_of(const Axes& axes, long place);

/// x, x[3], x[north] or u[3,4].
std::string element_name(const std::string& array, const Axes& axes, long place);
std::string element_name(const std::string& array, std::size_t index);

}  // namespace ipf::impl
