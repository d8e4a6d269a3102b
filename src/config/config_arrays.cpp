// The parts of a config that give shapes: the grid, sizes and labels, and parameters that are arrays.

#include <algorithm>
#include <cmath>

#include "config/section.hpp"
#include "core/limits.hpp"
#include "model/language/scope.hpp"

namespace ipf::impl {
namespace {

bool names_anything(const Syntax& syntax) {
  if (syntax.kind != Syntax::Kind::number && syntax.kind != Syntax::Kind::call) return syntax.name != "pi";
  return std::ranges::any_of(syntax.arguments, [](const SyntaxPointer& argument) { return names_anything(*argument); });
}

/// Each parameter that is a plain number is replaced by its value.
SyntaxPointer with_values(const SyntaxPointer& syntax, ModelSpec& model) {
  const auto parameter = std::ranges::find(model.parameters, syntax->name, &ParameterSpec::name);
  if (syntax->kind == Syntax::Kind::name && parameter != model.parameters.end() && parameter->axes.empty() &&
      !parameter->is_from_file) {
    parameter->is_structural = true;
    return make_number(parameter->values[0]);
  }
  std::vector<SyntaxPointer> arguments;
  for (const SyntaxPointer& argument : syntax->arguments) arguments.push_back(with_values(argument, model));
  return arguments.empty() ? syntax : make_syntax(syntax->kind, syntax->name, std::move(arguments));
}

std::size_t read_size(const Entry& entry, ModelSpec& model) {
  if (!entry.is_text()) return entry.count(1, limits::states);
  const double size = read_structural_number(entry, model);
  if (size < 1 || size > limits::states || size != std::floor(size))
    entry.formula().refuse(fmt::format("it is {}; a size is a whole number from 1 to {}", size, limits::states));
  return static_cast<std::size_t>(size);
}

void read_lists(const Entry& entry, std::size_t depth, ParameterSpec& parameter) {
  Axes& axes = parameter.axes;
  const std::vector<Entry> items = entry.items();
  if (items.empty()) entry.origin().refuse("the list is empty; give at least one number");
  if (entry.is_list() && parameter.values.empty()) axes.push_back({items.size()});
  if (axes.size() > 3) entry.origin().refuse("lists may be nested three deep at most");
  if (entry.is_list() != (depth < axes.size()) || (entry.is_list() && items.size() != axes[depth].length))
    entry.origin().refuse("its rows differ in length; give each row of a matrix as many numbers as the first");
  if (!entry.is_list()) return parameter.values.push_back(entry.number());
  for (const Entry& item : items) read_lists(item, depth + 1, parameter);
}

void read_labelled(const Entry& entry, ParameterSpec& parameter) {
  std::vector<std::string> labels;
  for (const Entry& member : entry.members()) {
    labels.push_back(member.name());
    if (member.is_table() || member.is_list()) member.expected("a number");
    parameter.values.push_back(member.number());
  }
  if (labels.empty()) entry.expected("a number, a list, numbers by label, or a file, as in { file = \"values.csv\" }");
  parameter.axes = {{parameter.values.size(), std::make_shared<Labels>(std::move(labels), entry.origin())}};
}

/// One for each axis; a single value serves all.
std::vector<Entry> for_each_axis(const Entry& entry, std::size_t rank) {
  std::vector<Entry> items = entry.items();
  if (entry && !entry.is_list()) items.assign(rank, entry);
  if (entry && items.size() != rank)
    entry.origin().refuse("the grid has {} axes, so give {} value(s), not {}", rank, rank, items.size());
  return items;
}

/// Only a whole circle of longitudes wraps unasked.
void check_sphere(const Entry& grid, std::size_t length, GridAxis& line) {
  // A spacing such as 1/3 is written rounded, so the span and the poles are met only nearly.
  constexpr double circle_tolerance = 1e-3, pole = 90.0001;
  const double span = static_cast<double>(length) * line.spacing;
  const bool is_circle =
      line.kind == GridAxis::Kind::longitude && std::abs(span - 360) < circle_tolerance * line.spacing;
  if (!grid["boundary"] && !is_circle) line.boundary = Boundary::nearest;
  if (line.kind == GridAxis::Kind::latitude && (line.origin < -pole || line.coordinate(length - 1) > pole))
    grid.origin().refuse("its latitudes run from {} to {}; keep them between -90 and 90", line.origin,
                         line.coordinate(length - 1));
  if (line.kind == GridAxis::Kind::longitude && span > 360 && !is_circle)
    grid.origin().refuse("its longitudes span {} degrees; give each once, so that size times spacing is at most 360",
                         span);
  if (line.kind != GridAxis::Kind::plain && line.boundary == Boundary::wrap && !is_circle)
    grid["boundary"].origin().refuse(R"({} cannot wrap, since it is not a whole circle; use "nearest" or "zero")",
                                     line.name);
}

}  // namespace

double read_structural_number(const Entry& entry, ModelSpec& model) {
  if (!entry.is_text()) return entry.number();
  Formula formula = entry.formula();
  formula.syntax = with_values(formula.syntax, model);
  return constant_value(formula);
}

void read_parameter(const Entry& entry, Config& config) {
  if (entry.is_text() && names_anything(*entry.formula().syntax))
    entry.formula().refuse("a parameter is a number; an expression of other names belongs under [define]");
  ParameterSpec parameter{.name = entry.name(), .origin = entry.origin()};
  if (entry.is_table() && entry["file"]) {
    entry.only({"file", "variable", "index", "fill", "delimiter", "decimal", "encoding", "columns", "skip", "missing"});
    ArraySource& source = config.array_sources.emplace_back(ArraySource{config.model.parameters.size()});
    read_table(entry, config.model.start, source.table);
    if (const Entry variable = entry["variable"]) source.variable = variable.text();
    if (const Entry index = entry["index"]) source.index = index.text();
    if (const Entry fill = entry["fill"]) source.fill = fill.number();
    parameter.is_from_file = true;
  } else if (entry.is_table()) {
    read_labelled(entry, parameter);
  } else {
    read_lists(entry, 0, parameter);
  }
  config.model.parameters.push_back(std::move(parameter));
}

void read_grid(const Entry& entry, ModelSpec& model) {
  if (!entry) return;
  const Entry size =
      entry.only({"size", "spacing", "origin", "boundary", "coordinates"})["size"].required("size = [64, 32]");
  const std::size_t rank = size.items().size();
  if (rank < 1 || rank > 3) size.origin().refuse("a grid has one, two or three axes, not {}", rank);
  const std::vector<Entry> spacings = for_each_axis(entry["spacing"], rank);
  const std::vector<Entry> origins = for_each_axis(entry["origin"], rank);
  const std::vector<Entry> boundaries = for_each_axis(entry["boundary"], rank);
  const std::vector<Entry> names = for_each_axis(entry["coordinates"], rank);
  double points = 1;
  for (std::size_t k = 0; k < rank; ++k) {
    const std::size_t length = read_size(size.items()[k], model);
    GridAxis line{names.empty() ? std::string(1, "xyz"[k]) : names[k].text()};
    line.kind = kind_of_coordinate(line.name);
    const auto is_same = [&](const Axis& other) {
      return other.grid->name == line.name || (line.kind != GridAxis::Kind::plain && other.grid->kind == line.kind);
    };
    if (!is_identifier(line.name) || std::ranges::any_of(model.grid, is_same))
      names[k].expected("a different name for each axis, of letters, digits and _");
    if (!spacings.empty() && (line.spacing = read_structural_number(spacings[k], model)) <= 0)
      spacings[k].expected("a positive number");
    if (!origins.empty()) line.origin = read_structural_number(origins[k], model);
    if (!boundaries.empty()) boundaries[k].choose(line.boundary, boundary_names);
    if (line.kind != GridAxis::Kind::plain) check_sphere(entry, length, line);
    if ((points *= static_cast<double>(length)) > limits::states)
      size.origin().refuse("a grid may have at most {} points", limits::states);
    model.grid.push_back({length, nullptr, std::make_shared<GridAxis>(std::move(line))});
  }
}

Axes read_axes(const Entry& entry, ModelSpec& model) {
  const Entry size = entry["size"];
  const Entry labels = entry["labels"];
  if (const Entry grid = entry["grid"]; grid && grid.flag()) {
    if (model.grid.empty()) grid.origin().refuse("there is no grid; add one, as in size = [64, 32] under [grid]");
    if (size || labels) grid.origin().refuse("the grid gives the size; remove `size` and `labels`");
    return model.grid;
  }
  if (size.is_list())
    size.origin().refuse("this is one number; for more axes, put the list under [grid], and write grid = true here");
  if (!labels) return size ? Axes{{read_size(size, model)}} : Axes();
  std::vector<std::string> names;
  for (const Entry& item : labels.items()) names.push_back(item.spelling());
  if (names.empty() || !labels.is_list()) labels.expected(R"(a list of names, such as ["north", "south"])");
  if (size && read_size(size, model) != names.size())
    size.origin().refuse("there are {} labels, which give the size; remove this", names.size());
  const std::size_t length = names.size();
  return {{length, std::make_shared<Labels>(std::move(names), labels.origin())}};
}

}  // namespace ipf::impl
