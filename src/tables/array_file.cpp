#include "tables/array_file.hpp"

#include <algorithm>
#include <cmath>

#include "core/limits.hpp"
#include "core/text.hpp"
#include "tables/array_text.hpp"
#include "tables/netcdf/netcdf_places.hpp"

namespace ipf::impl {
namespace {

void doubt_positions(const ArraySource& source, const std::vector<LabelledAxis>& labelled,
                     const ParameterSpec& parameter, std::vector<std::string>& cautions) {
  for (const Axis& axis : parameter.axes) {
    const auto is_matched = [&](const LabelledAxis& each) {
      return axis.labels && axis.labels->overlaps(*each.axis.labels);
    };
    const auto alike =
        std::ranges::find(labelled, axis.length, [](const LabelledAxis& each) { return each.axis.length; });
    if (axis.grid || axis.length < 2 || alike == labelled.end() || std::ranges::any_of(labelled, is_matched)) continue;
    return cautions.push_back(parameter.origin.describe(
        fmt::format("{} does not have the labels of {}, so its values are taken in the order given, for {}; add the "
                    "labels to the file, to match by them",
                    source.table.file.string(), alike->owner, listed(alike->axis.labels->names()))));
  }
}

void read_variable(const ArraySource& source, const Axes& grid, const std::vector<LabelledAxis>& labelled,
                   ParameterSpec& parameter, std::vector<std::string>& cautions) {
  if (!source.index.empty() || !source.table.missing.empty())
    parameter.origin.refuse("`index` and `missing` are for text; a NetCDF variable has coordinates and a fill value");
  const NetcdfFile file(source.table.file);
  const std::string& name = source.variable.empty() ? parameter.name : source.variable;
  const NetcdfVariable* variable = file.find(name);
  if (variable == nullptr || variable->is_text()) {
    parameter.origin.refuse("{} has no numbers called {}; name them with `variable`{}", source.table.file.string(),
                            in_quotes(name), suggestion(name, file.names()));
  }
  const StoredArray stored{file, *variable, variable->dimensions.size()};
  if (stored.size() == 0 || stored.size() > limits::states)
    variable->origin.refuse("it has {} values; a parameter has from 1 to {}", stored.size(), limits::states);
  if (stored.lies_on(grid)) {
    stored.read(stored.find_all(parameter.axes = grid), 0, 1,
                [&](std::size_t /*row*/, const std::vector<double>& values) { parameter.values = values; });
    return;
  }
  parameter.axes = stored.axes(labelled);
  if (parameter.axes.size() > 3)
    variable->origin.refuse("it has {} dimensions, and a parameter may have three", parameter.axes.size());
  parameter.values = variable->read();
  variable->add_caution(cautions);
  // Plain HDF5 has nowhere to put labels.
  if (!std::ranges::all_of(variable->dimensions, &NetcdfVariable::Dimension::is_made_up))
    doubt_positions(source, labelled, parameter, cautions);
}

}  // namespace

void read_array(const ArraySource& source, const ModelSpec& model, ParameterSpec& parameter,
                std::vector<std::string>& cautions) {
  const std::vector<LabelledAxis> labelled = labelled_axes(model);
  if (is_netcdf(source.table.file)) {
    read_variable(source, model.grid, labelled, parameter, cautions);
  } else {
    read_text_array(source, labelled, parameter, cautions);
    if (source.index.empty()) doubt_positions(source, labelled, parameter, cautions);
  }
  for (long place = 0; double& value : parameter.values) {
    if (!std::isfinite(value) && !source.fill) {
      parameter.origin.refuse(
          "in {}, {} is missing or not finite; mend it, or give a number to use there, as in fill = 0",
          source.table.file.string(), element_name(parameter.name, parameter.axes, place));
    }
    if (!std::isfinite(value)) value = source.fill.value_or(0);
    ++place;
  }
}

}  // namespace ipf::impl
