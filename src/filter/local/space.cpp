#include "filter/local/space.hpp"

#include <cmath>
#include <numbers>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

constexpr double degree = std::numbers::pi / 180;

bool is_ring(const StateSpec& state) {
  return state.position.empty() && state.axes.size() == 1 && !state.axes[0].grid && !state.axes[0].labels;
}

bool is_on_grid(const StateSpec& state) { return state.position.empty() && !state.axes.empty() && state.axes[0].grid; }

bool lie_together(const StateSpec& a, const StateSpec& b) {
  if (!std::ranges::equal(a.axes, b.axes, {}, &Axis::grid, &Axis::grid)) return false;
  const auto digest = [](const Coordinate& each) { return std::pair(each.name, each.formula.syntax->digest); };
  return have_same_lengths(a.axes, b.axes) && std::ranges::equal(a.position, b.position, {}, digest, digest);
}

/// A restart file's own positions take the place of the grid's.
bool has_stored_positions(const ModelSpec& spec) {
  return std::ranges::any_of(
      spec.states, [](const StateSpec& state) { return !state.position.empty() && !state.position[0].values.empty(); });
}

}  // namespace

bool Space::is_sphere() const {
  return std::ranges::count(kinds, GridAxis::Kind::longitude) > 0 &&
         std::ranges::count(kinds, GridAxis::Kind::latitude) > 0;
}

Position Space::position_of(Position coordinates) const {
  if (!is_sphere()) return moved({}, coordinates);
  const auto angle = [&](GridAxis::Kind kind) {
    return degree * coordinates.begin()[std::ranges::find(kinds, kind) - kinds.begin()];
  };
  const double across = earth_radius_km * apply(Op::cos, angle(GridAxis::Kind::latitude));
  return {across * apply(Op::cos, angle(GridAxis::Kind::longitude)),
          across * apply(Op::sin, angle(GridAxis::Kind::longitude)),
          earth_radius_km * apply(Op::sin, angle(GridAxis::Kind::latitude))};
}

Position Space::offset(const Position& from, const Position& to) const {
  Position result;
  for (std::size_t k = 0; k < result.size(); ++k) {
    result[k] = to[k] - from[k];
    if (std::abs(result[k]) > periods[k] / 2) result[k] -= std::copysign(periods[k], result[k]);
  }
  return result;
}

double Space::distance(const Position& a, const Position& b) const {
  const auto [x, y, z] = offset(a, b);
  return std::sqrt(x * x + y * y + z * z);
}

Position Space::moved(const Position& from, const Position& offset) const {
  Position result;
  for (std::size_t k = 0; k < result.size(); ++k) {
    result[k] = from[k] + offset[k];
    if (periods[k] < infinity && (result[k] < 0 || result[k] >= periods[k]))
      result[k] -= periods[k] * std::floor(result[k] / periods[k]);
  }
  return result;
}

double Space::reach_of(double radius) const {
  if (!is_sphere() || radius >= std::numbers::pi * earth_radius_km) return radius;
  return 2 * earth_radius_km * apply(Op::sin, radius / (2 * earth_radius_km));
}

Geometry::Geometry(Evaluator& evaluator) {
  const Model& model = evaluator.model();
  const ModelSpec& spec = model.spec();
  choose_space(spec);
  for (const StateSpec& state : spec.states) {
    const std::size_t first_row = model.symbols()[state.name].first;
    if (state.position.empty() &&
        (has_stored_positions(spec) || !(spec.grid.empty() ? is_ring(state) : is_on_grid(state)))) {
      for (std::size_t k = 0; k < state.size(); ++k) unplaced_.push_back(first_row + k);
      continue;
    }
    auto group = std::ranges::find_if(groups_, [&](const SiteGroup& each) { return lie_together(*each.first, state); });
    if (group == groups_.end())
      group = groups_.insert(group, {state.size(), {}, &state, given_positions(state, evaluator)});
    group->fields.push_back(first_row);
  }
  if (std::ranges::any_of(groups_, [](const SiteGroup& group) { return group.given.empty(); })) {
    for (const Axis& axis : spec.grid) {
      const bool is_angle = space_.is_sphere() && axis.grid->kind != GridAxis::Kind::plain;
      spacings_.push_back(axis.grid->spacing * (is_angle ? earth_radius_km * degree : 1));
    }
    if (spec.grid.empty()) spacings_.push_back(1);
  }
  if (groups_.empty()) groups_.push_back({1, {}, nullptr});
}

void Geometry::choose_space(const ModelSpec& spec) {
  for (const Axis& axis : has_stored_positions(spec) ? Axes() : spec.grid) {
    space_.kinds.at(rank_) = axis.grid->kind;
    if (axis.boundary() == Boundary::wrap)
      space_.periods.at(rank_) = static_cast<double>(axis.length) * axis.grid->spacing;
    ++rank_;
  }
  for (const StateSpec& state : spec.states) {
    if (!spec.grid.empty() || !is_ring(state) || has_stored_positions(spec)) continue;
    const auto size = static_cast<double>(state.size());
    if (rank_ > 0 && size != space_.periods[0]) {
      state.origin.refuse(
          R"(it has {} elements and another array has {}, so their distances are unclear; say where it lies, as in position = "i * {:.6g}")",
          size, space_.periods[0], space_.periods[0] / size);
    }
    rank_ = 1;
    space_.periods[0] = size;
  }
  for (const StateSpec& state : spec.states) {
    if (rank_ > 0) break;
    for (const Coordinate& coordinate : state.position) space_.kinds.at(rank_++) = kind_of_coordinate(coordinate.name);
  }
  if (space_.is_sphere()) space_.periods.fill(infinity);
}

std::vector<Position> Geometry::given_positions(const StateSpec& state, Evaluator& evaluator) const {
  if (state.position.empty()) return {};
  if (state.position.size() != rank_)
    state.position[0].formula.origin.refuse("the model's other positions have {} coordinate(s), and this has {}", rank_,
                                            state.position.size());
  const Model& model = evaluator.model();
  const Exprs indices =
      model.symbols().arrays[model.dynamics(false).next[model.symbols()[state.name].declaration]].indices;
  std::vector<Position> positions(state.size());
  for (std::size_t k = 0; const auto& [name, formula, stored] : state.position) {
    const GridAxis::Kind kind = kind_of_coordinate(name);
    const auto* same = std::ranges::find(space_.kinds, kind);
    if (same == space_.kinds.end() && kind != GridAxis::Kind::plain)
      formula.origin.refuse("the model's other positions are not on the Earth");
    const std::size_t axis = kind == GridAxis::Kind::plain ? k : static_cast<std::size_t>(same - space_.kinds.begin());
    ++k;
    const Expr coordinate = model.coordinate(formula);
    for (std::size_t site = 0; const double value : stored.empty() ? evaluator.evaluate(coordinate, indices) : stored)
      positions[site++].at(axis) = value;
  }
  const auto latitude =
      static_cast<std::size_t>(std::ranges::find(space_.kinds, GridAxis::Kind::latitude) - space_.kinds.begin());
  for (Position& position : positions) {
    if (latitude < rank_ && std::abs(position[latitude]) > 90.0001)
      state.origin.refuse("it lies at the latitude {}; keep that between -90 and 90", position[latitude]);
    position = space_.position_of(position);
  }
  return positions;
}

Position Geometry::position(const SiteGroup& group, std::size_t site) const {
  if (group.first == nullptr) return Space::nowhere;
  if (!group.given.empty()) return group.given[site];
  const Axes& axes = group.first->axes;
  Position coordinates{};
  for (std::size_t k = axes.size(); k-- > 0; site /= axes[k].length) {
    const std::size_t index = k > 0 ? site % axes[k].length : site;
    coordinates.at(axes[k].grid ? axes[k].grid->direction.value_or(k) : k) =
        axes[k].grid ? axes[k].grid->coordinate(index) : static_cast<double>(index);
  }
  return space_.position_of(coordinates);
}

const SiteGroup* Geometry::group_of(std::size_t first_row) const {
  const auto found = std::ranges::find_if(
      groups_, [&](const SiteGroup& group) { return std::ranges::count(group.fields, first_row) > 0; });
  return found == groups_.end() ? nullptr : &*found;
}

}  // namespace ipf::impl
