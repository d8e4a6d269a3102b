#include "storage/initial_ensemble.hpp"

#include <algorithm>
#include <cmath>

#include "storage/hdf5_file.hpp"

namespace ipf::impl {
namespace {

struct Source {
  std::string dataset;
  std::size_t first_row, rows, member_axis;
};

struct EnsembleFile {
  FilePath path;
  Origin origin;
  std::vector<Source> sources;
  std::size_t members = 0;

  void add(const Hdf5File& file, const StateSpec& state, std::size_t first_row) {
    const bool from_result = !file.has(state.name);
    const std::string name = from_result ? state.name + "_particles" : state.name;
    if (!file.has(name))
      origin.refuse("{} has no dataset '{}'; add it, or give that state an `initial`", path.string(), state.name);
    const Shape shape = file.shape(name);
    const std::size_t rows = state.size.value_or(1);
    const std::size_t axis = shape.size() == 2 && (from_result || shape[1] != rows) ? 1 : 0;
    const bool fits = shape.size() == 2 ? shape[1 - axis] == rows : shape.size() == 1 && rows == 1;
    if (!fits || shape[axis] == 0 || (members > 0 && shape[axis] != members)) {
      origin.refuse("in {}, '{}' must have the shape (members{}), with the same number of members for every state",
                    path.string(), name, state.size ? fmt::format(", {}", rows) : "");
    }
    members = shape[axis];
    sources.push_back({name, first_row, rows, axis});
  }

  [[nodiscard]] std::vector<std::size_t> chosen_members(const Hdf5File& file, std::size_t first, std::size_t count,
                                                        std::size_t total) const {
    std::vector<double> cumulative = file.has("log_weight") ? file.read("log_weight") : std::vector<double>(members);
    if (cumulative.size() != members)
      origin.refuse("in {}, 'log_weight' must have one value for each member", path.string());
    const double largest = *std::ranges::max_element(cumulative);
    double sum = 0;
    for (double& value : cumulative) value = sum += apply(Op::exp, value - largest);
    if (!std::isfinite(sum)) origin.refuse("in {}, 'log_weight' gives no usable weights", path.string());
    std::vector<std::size_t> chosen;
    for (std::size_t particle = first; particle < first + count; ++particle) {
      const double place = (static_cast<double>(particle) + 0.5) / static_cast<double>(total) * sum;
      chosen.push_back(static_cast<std::size_t>(std::ranges::lower_bound(cumulative, place) - cumulative.begin()));
    }
    return chosen;
  }

  void operator()(Block& states, std::size_t first, std::size_t count, std::size_t total) const try {
    if (count == 0 || sources.empty()) return;
    const Hdf5File file = Hdf5File::open(path);
    const std::vector<std::size_t> chosen = chosen_members(file, first, count, total);
    const std::size_t span = chosen.back() - chosen.front() + 1;
    for (const auto& [dataset, first_row, rows, axis] : sources) {
      const std::vector<double> values = file.read(dataset, axis, chosen.front(), span);
      for (std::size_t k = 0; k < rows * count; ++k) {
        const std::size_t row = k / count;
        const std::size_t member = chosen[k % count] - chosen.front();
        const double value = states.row(first_row + row)[k % count] =
            values[axis == 0 ? member * rows + row : row * span + member];
        if (!std::isfinite(value))
          origin.refuse("in {}, member {} of '{}' is not a finite number", path.string(), chosen[k % count], dataset);
      }
    }
  } catch (const Hdf5Error& error) {
    origin.refuse("cannot read {}: {}", path.string(), error.what());
  }
};

}  // namespace

InitialEnsemble open_initial_ensemble(const FilePath& path, const Origin& origin, const ModelSpec& model) try {
  const Hdf5File file = Hdf5File::open(path);
  EnsembleFile ensemble{path, origin};
  std::size_t row = 0;
  for (const StateSpec& state : model.states) {
    if (!state.initial) ensemble.add(file, state, row);
    row += state.size.value_or(1);
  }
  if (ensemble.sources.empty())
    origin.refuse(
        "every state has an `initial`, so this file would not be used; remove `initial` from those that it supplies");
  return ensemble;
} catch (const Hdf5Error& error) {
  origin.refuse("cannot read {}: {}; check the path, and that it is an HDF5 file", path.string(), error.what());
}

}  // namespace ipf::impl
