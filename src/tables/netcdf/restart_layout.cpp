#include "tables/netcdf/restart_layout.hpp"

#include <fmt/ranges.h>
#include <fnmatch.h>

#include <cmath>
#include <cstring>

#include "core/digest.hpp"
#include "core/limits.hpp"
#include "core/text.hpp"
#include "model/external/restart_file.hpp"
#include "tables/netcdf/netcdf_places.hpp"

namespace ipf::impl {
namespace {

/// Any part of the pattern may have a *. Numbers in the names are put in their own order.
std::vector<FilePath> files_matching(const FilePath& pattern) {
  std::vector<FilePath> found{{}};
  for (const FilePath& part : pattern) {
    std::vector<FilePath> longer;
    for (const FilePath& start : found) {
      std::error_code absent;
      if (part.string().find('*') == std::string::npos) {
        longer.push_back(start / part);
        continue;
      }
      for (const auto& entry : std::filesystem::directory_iterator(start, absent)) {
        if (fnmatch(part.c_str(), entry.path().filename().c_str(), FNM_PERIOD) == 0) longer.push_back(entry.path());
      }
    }
    found = std::move(longer);
  }
  std::erase_if(found, [](const FilePath& path) { return !std::filesystem::is_regular_file(path); });
  std::ranges::sort(found, [](const FilePath& a, const FilePath& b) { return strverscmp(a.c_str(), b.c_str()) < 0; });
  return found;
}

std::vector<FilePath> first_restarts(const ProgramSpec& program) {
  if (!std::filesystem::is_directory(program.folder))
    program.folder_origin.refuse("{} is not a folder", program.folder.string());
  if (program.members) {
    std::vector<FilePath> found = files_matching(*program.members);
    if (found.empty())
      program.members_origin.refuse(R"(no file matches {}; write a pattern such as "start/member_*.nc")",
                                    program.members->string());
    return found;
  }
  if (!std::filesystem::is_regular_file(program.folder / program.restart))
    program.restart_origin.refuse(
        "{} has no {}; put the first restart there, or name one for each member in program.members",
        program.folder.string(), program.restart);
  return {program.folder / program.restart};
}

std::string leaf_of(const std::string& key) { return key.substr(key.rfind('/') + 1); }

/// By its whole name, or else by its own in any one group.
const NetcdfVariable* variable_named(const NetcdfFile& file, const std::string& name, const Origin& origin) {
  if (const NetcdfVariable* exact = file.find(name)) return exact;
  std::vector<std::string> alike;
  for (const NetcdfVariable& each : file.variables()) {
    if (each.origin.key.ends_with("/" + name)) alike.push_back(each.origin.key);
  }
  if (alike.size() > 1)
    origin.refuse(R"(the file has {}; choose one, as in variable = "{}")", listed(alike), alike.back());
  return alike.empty() ? nullptr : file.find(alike[0]);
}

/// A state's part of its variable.
struct Slice {
  StateSpec* state;
  const NetcdfVariable* variable;
  RestartFile::Box box;
  std::vector<std::size_t> kept;  ///< the dimensions with more than one element
};

class RestartLayout {
 public:
  explicit RestartLayout(ModelSpec& model)
      : model_(model), program_(model.program.value()), path_(program_.first_restarts[0]), restart_(path_) {
    if (program_.grid) grid_file_.emplace(*program_.grid);
  }

  void read() {
    std::vector<Slice> slices;
    for (StateSpec& state : model_.states) {
      if (!state.stored.values && state.initial && variable_named(restart_, state.name, state.origin) == nullptr)
        continue;
      slices.push_back(slice_of(state));
    }
    if (slices.empty()) require(model_.states[0].name, model_.states[0].origin);
    std::ranges::stable_sort(slices, std::greater<>(), [](const Slice& slice) { return slice.kept.size(); });
    for (const Slice& slice : slices) {
      shape(slice);
      find_land(slice);
      find_positions(slice);
    }
    for (const std::string& name : program_.wrap) {
      std::vector<std::string> names;
      for (const Axis& axis : model_.grid) names.push_back(axis.grid->name);
      if (!names.empty() && std::ranges::count(names, name) == 0)
        program_.origin.refuse("`wrap` names {}, which is no axis{}", in_quotes(name), suggestion(name, names));
    }
  }

 private:
  const NetcdfVariable& require(const std::string& name, const Origin& origin) const {
    if (const NetcdfVariable* found = variable_named(restart_, name, origin)) return *found;
    origin.refuse("{} has no variable {}{}", path_.string(), in_quotes(name), suggestion(name, restart_.names()));
  }

  /// A variable of the grid's file, or else of the restart.
  [[nodiscard]] const NetcdfVariable* look_up(const std::string& name, const Origin& origin) const {
    const NetcdfVariable* found = grid_file_ ? variable_named(*grid_file_, name, origin) : nullptr;
    return found != nullptr ? found : variable_named(restart_, name, origin);
  }

  /// Gives the selection its whole names, and its packing.
  const NetcdfVariable& resolve(Selection& selection) const {
    const NetcdfVariable& variable = require(selection.variable, selection.origin);
    selection.variable = variable.origin.key;
    for (Selection::Subscript& each : selection.subscripts) {
      if (each.chooser.empty()) continue;
      const std::string beside = selection.variable.substr(0, selection.variable.rfind('/') + 1) + each.chooser;
      each.chooser = require(restart_.find(beside) != nullptr ? beside : each.chooser, selection.origin).origin.key;
    }
    const NetcdfVariable::Packing packing = variable.packing();
    std::tie(selection.scale, selection.offset, selection.missing, selection.is_integer) =
        std::tie(packing.scale, packing.offset, packing.missing, packing.is_integer);
    return variable;
  }

  /// The selection's values in the first restart, with NaN where missing.
  std::vector<double> values_of(const Selection& selection, RestartFile::Box* box = nullptr) const try {
    const RestartFile file(path_, false);
    const RestartFile::Box found = file.box_of(selection);
    if (found.size() > limits::states)
      throw RunError(fmt::format("has more than {} values in {}", limits::states, selection.text));
    std::vector<double> values(found.size());
    file.read(selection, values);
    if (box != nullptr) *box = found;
    return values;
  } catch (const RunError& error) {
    selection.origin.refuse("{} {}", path_.string(), error.what());
  }

  Slice slice_of(StateSpec& state) {
    if (!state.stored.values) state.stored.values = {state.name, state.origin};
    Slice slice{&state, &resolve(state.stored.values)};
    const std::vector<double> values = values_of(state.stored.values, &slice.box);
    const auto [owner, is_new] =
        owners_.try_emplace({state.stored.values.variable, slice.box.first, slice.box.count}, state.name);
    if (!is_new)
      state.origin.refuse("{} is already the state {}; remove one of them", state.stored.values.text, owner->second);
    const auto is_missing = [](double value) { return std::isnan(value); };
    if (std::ranges::all_of(values, is_missing))
      state.origin.refuse("in {}, all of {} is missing or NaN", path_.string(), state.stored.values.text);
    if (std::ranges::any_of(values, is_missing))
      std::ranges::transform(values, std::back_inserter(state.land), is_missing);
    for (Selection& other : state.stored.also) {
      resolve(other);
      if (values_of(other).size() != values.size())
        other.origin.refuse("{} must have as many values as the state, {}", other.text, values.size());
    }
    for (std::size_t k = 0; k < slice.box.count.size(); ++k) {
      if (slice.box.count[k] > 1) slice.kept.push_back(k);
    }
    if (slice.kept.size() > 3)
      state.origin.refuse(
          R"(its variable has the shape ({}), and a state has at most three axes; pick an index along the others, as in variable = "{}[0, :, :, :]")",
          fmt::join(slice.box.count, ", "), slice.variable->origin.key);
    return slice;
  }

  [[nodiscard]] const NetcdfVariable* coordinate_of(const Slice& slice, std::size_t k) const {
    const NetcdfVariable::Dimension& dimension = slice.variable->dimensions[k];
    const std::string group = slice.variable->origin.key.substr(0, slice.variable->origin.key.rfind('/') + 1);
    for (const NetcdfVariable* found : {restart_.find(group + dimension.name), restart_.find(dimension.name),
                                        grid_file_ ? grid_file_->find(dimension.name) : nullptr}) {
      const bool is_a_state = std::ranges::any_of(model_.states, [&](const StateSpec& state) {
        return found != nullptr && state.stored.values.variable == found->origin.key;
      });
      if (found != nullptr && !is_a_state && !found->is_text() && found->whole().count == std::vector{dimension.length})
        return found;
    }
    return nullptr;
  }

  [[nodiscard]] GridAxis line_along(const Slice& slice, std::size_t position) const {
    constexpr double even_tolerance = 1e-3, circle_tolerance = 0.01;  // in spacings; stored coordinates are rounded
    const std::size_t k = slice.kept[position];
    const NetcdfVariable::Dimension& dimension = slice.variable->dimensions[k];
    GridAxis line{.name = dimension.is_made_up() ? std::string(1, "xyz"[position]) : dimension.name,
                  .boundary = Boundary::nearest,
                  .direction = position};
    if (const NetcdfVariable* coordinate = coordinate_of(slice, k)) {
      std::vector<double> points = coordinate->read({{slice.box.first[k]}, {slice.box.count[k]}});
      if (std::ranges::adjacent_find(
              points, [&](double a, double b) { return !((b - a) * (points[1] - points[0]) > 0); }) == points.end()) {
        line.kind = kind_of_variable(*coordinate);
        line.origin = points[0];
        line.spacing = std::abs(points.back() - points[0]) / static_cast<double>(points.size() - 1);
        bool is_even = true;
        for (std::size_t j = 0; j < points.size(); ++j)
          is_even &= std::abs(points[j] - line.coordinate(j)) < even_tolerance * line.spacing;
        if (!is_even) line.points = std::move(points);
      }
    }
    const bool is_circle =
        line.kind == GridAxis::Kind::longitude &&
        std::abs(static_cast<double>(slice.box.count[k]) * line.spacing - 360) < circle_tolerance * line.spacing;
    if (is_circle || std::ranges::count(program_.wrap, line.name) > 0) line.boundary = Boundary::wrap;
    return line;
  }

  /// The state with the most axes gives the grid. Another's axes are the grid's, or else run beside the likest.
  Axis beside_grid(GridAxis line, std::size_t length, const Slice& slice, std::vector<bool>& taken) {
    const bool is_named = !slice.variable->dimensions[slice.kept[0]].is_made_up();
    const auto likeness = [&](std::size_t k) {
      const GridAxis& other = *model_.grid[k].grid;
      return std::tuple(!taken[k], line.kind != GridAxis::Kind::plain && line.kind == other.kind,
                        is_named && line.name == other.name, is_named && line.name[0] == other.name[0],
                        -std::abs(static_cast<long>(length) - static_cast<long>(model_.grid[k].length)));
    };
    std::size_t best = 0;
    for (std::size_t k = 1; k < taken.size(); ++k) best = likeness(k) > likeness(best) ? k : best;
    if (taken[best])
      slice.state->origin.refuse("it has more axes than the grid; remove [grid], since the restart file gives one");
    taken[best] = true;
    const Axis& axis = model_.grid[best];
    if (length == axis.length &&
        (has_own_grid_ || !is_named || (line.name == axis.grid->name && line.origin == axis.grid->origin)))
      return axis;
    line.name = slice.state->name + "_" + (is_named ? line.name : axis.grid->name);
    line.direction = best;
    if (line.points.empty() && line.origin == 0 && line.spacing == 1)
      std::tie(line.origin, line.spacing, line.kind) = std::tie(axis.grid->origin, axis.grid->spacing, axis.grid->kind);
    if (length == axis.length) line.boundary = axis.boundary();
    return {length, nullptr, std::make_shared<GridAxis>(std::move(line))};
  }

  void shape(const Slice& slice) {
    Axes found;
    for (const std::size_t k : slice.kept) found.push_back({slice.box.count[k]});
    Axes& axes = slice.state->axes;
    if (!axes.empty() && !have_same_lengths(axes, found) &&
        (axes.size() > 1 || element_count(axes) != element_count(found)))
      slice.state->origin.refuse(
          "it has {} elements here, and {} in {}; the file gives the shape, so remove `size` or `grid`",
          lengths_of(axes), lengths_of(found), path_.string());
    if (!axes.empty()) return;
    const bool makes_grid = model_.grid.empty();
    if (makes_grid && (found.empty() || (found.size() == 1 && coordinate_of(slice, slice.kept[0]) == nullptr)))
      return void(axes = found);
    std::vector<bool> taken(model_.grid.size());
    for (std::size_t k = 0; k < found.size(); ++k) {
      const GridAxis line = line_along(slice, k);
      axes.push_back(makes_grid ? Axis{found[k].length, nullptr, std::make_shared<GridAxis>(line)}
                                : beside_grid(line, found[k].length, slice, taken));
    }
    if (makes_grid) model_.grid = axes;
  }

  /// Another variable at each of the state's elements. It may lack some of their dimensions. Empty if it does not fit.
  static std::vector<double> spread_over(const Slice& slice, const NetcdfVariable& other) {
    const std::vector<NetcdfVariable::Dimension>& own = slice.variable->dimensions;
    std::vector<std::size_t> strides(own.size());
    std::size_t stride = RestartFile::Box{{}, other.whole().count}.size();
    for (const NetcdfVariable::Dimension& dimension : other.dimensions) {
      stride /= std::max<std::size_t>(1, dimension.length);
      if (dimension.length == 1) continue;
      const auto fits = [&](std::size_t k) { return strides[k] == 0 && own[k].length == dimension.length; };
      std::size_t match = own.size();
      for (std::size_t k = own.size(); k-- > 0;) {
        if (fits(k) && (match == own.size() || own[match].name != dimension.name)) match = k;
      }
      if (match == own.size()) return {};
      strides[match] = stride;
    }
    std::vector<std::size_t> places{0};
    for (std::size_t k = 0; k < own.size(); ++k) {
      std::vector<std::size_t> finer;
      for (const std::size_t outer : places) {
        for (std::size_t j = 0; j < slice.box.count[k]; ++j)
          finer.push_back(outer + (slice.box.first[k] + j) * strides[k]);
      }
      places = std::move(finer);
    }
    const std::vector<double> values = other.read();
    std::vector<double> result;
    for (const std::size_t place : places) result.push_back(values[place]);
    return result;
  }

  void find_land(const Slice& slice) {
    StateSpec& state = *slice.state;
    Selection& mask = state.stored.mask;
    if (!mask) return;
    const NetcdfVariable* whole = mask.subscripts.empty() ? look_up(mask.variable, mask.origin) : nullptr;
    if (whole == nullptr) resolve(mask);
    const std::vector<double> sea = whole != nullptr ? spread_over(slice, *whole) : values_of(mask);
    if (sea.size() != state.size()) mask.origin.refuse("{} does not have the state's dimensions", mask.text);
    state.land.resize(sea.size());
    for (std::size_t k = 0; k < sea.size(); ++k) state.land[k] = state.land[k] != 0 || !(std::abs(sea[k]) > 0) ? 1 : 0;
  }

  /// For a curved grid or a mesh: from program.coordinates, or a longitude and a latitude in the variable's own list.
  void find_positions(const Slice& slice) {
    StateSpec& state = *slice.state;
    if (!state.position.empty() || state.axes.empty()) return;
    const bool is_asked = !program_.coordinates.empty();
    const bool has_lines = std::ranges::any_of(
        state.axes, [](const Axis& axis) { return axis.grid && axis.grid->kind != GridAxis::Kind::plain; });
    std::vector<std::string> names =
        is_asked ? program_.coordinates : split(slice.variable->text_in("coordinates"), ' ');
    if (!is_asked && names.size() < 2) names = last_coordinates_;
    for (const std::string& name : names) {
      const NetcdfVariable* found = name.empty() ? nullptr : look_up(name, program_.origin);
      if (is_asked && found == nullptr) require(name, program_.origin);
      const GridAxis::Kind kind = found != nullptr ? kind_of_variable(*found) : GridAxis::Kind::plain;
      if (!is_asked && (kind == GridAxis::Kind::plain || has_lines)) continue;
      Coordinate coordinate{
          std::array{"", "lon", "lat"}.at(static_cast<std::size_t>(kind)), {}, spread_over(slice, *found)};
      if (coordinate.values.empty()) continue;
      Digest digest;
      for (double& value : coordinate.values) digest.add(value = std::isnan(value) ? 0 : value);  // land may have none
      coordinate.formula = {make_number(static_cast<double>(digest.value() >> 12U)), "the variable " + leaf_of(name),
                            state.origin};
      state.position.push_back(std::move(coordinate));
    }
    if (state.position.size() < (is_asked ? names.size() : 2)) state.position.clear();
    if (!state.position.empty()) last_coordinates_ = names;
  }

  ModelSpec& model_;
  const ProgramSpec& program_;
  FilePath path_;
  NetcdfFile restart_;
  std::optional<NetcdfFile> grid_file_;
  bool has_own_grid_ = !model_.grid.empty();
  std::vector<std::string> last_coordinates_;
  std::map<std::tuple<std::string, std::vector<std::size_t>, std::vector<std::size_t>>, std::string> owners_;
};

}  // namespace

void read_restart_layout(ModelSpec& model) {
  ProgramSpec& program = model.program.value();
  program.first_restarts = first_restarts(program);
  RestartLayout(model).read();
}

}  // namespace ipf::impl
