#include "tables/netcdf/initial_ensemble.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "core/apportion.hpp"
#include "core/text.hpp"
#include "tables/netcdf/netcdf_places.hpp"

namespace ipf::impl {
namespace {

bool names_members(const std::string& dimension) {
  const std::string name = lowercase(dimension);
  return name.starts_with("mem") || name.starts_with("ens") || name.starts_with("particle") ||
         name.starts_with("reali");
}

struct MemberSource {
  std::string variable;
  std::size_t first_row, member_axis;
  std::vector<std::size_t> stored;  ///< where each of the state's elements is

  /// Passes on each value of some members with its member and its row.
  template <class Visit>
  void read(const NetcdfFile& file, std::size_t first, std::size_t end, Visit visit) const {
    StoredArray{file, *file.find(variable), member_axis}.read(
        stored, first, end, [&](std::size_t member, const std::vector<double>& values) {
          for (std::size_t row = first_row; const double value : values) visit(member, row++, value);
        });
  }
};

/// The members run along the first dimension or the last.
std::size_t member_axis_of(const NetcdfFile& file, const NetcdfVariable& variable, const StateSpec& state) {
  const std::size_t last = variable.dimensions.size() - 1;
  const auto fits = [&](std::size_t axis) {
    const StoredArray rest{file, variable, axis};
    return rest.size() == state.size() || (!state.axes.empty() && state.axes[0].grid && rest.lies_on(state.axes));
  };
  return fits(last) && (!fits(0) || names_members(variable.dimensions[last].name)) ? last : 0;
}

struct EnsembleFile {
  FilePath path;
  Origin origin;
  std::vector<MemberSource> sources;
  std::size_t members = 0;
  std::vector<double> cumulative;  ///< of the members' weights

  void add(const NetcdfFile& file, const StateSpec& state, std::size_t first_row) {
    const bool from_result = file.find(state.name) == nullptr;
    const std::string name = from_result ? state.name + "_particles" : state.name;
    if (file.find(name) == nullptr)
      origin.refuse("{} has no dataset '{}'; add it, or give that state an `initial`", path.string(), state.name);
    const NetcdfVariable& variable = *file.find(name);
    const std::size_t rank = variable.dimensions.size();
    const std::size_t axis = rank == 0 ? 0 : (from_result ? rank - 1 : member_axis_of(file, variable, state));
    const StoredArray array{file, variable, axis};
    const std::size_t count = rank == 0 ? 0 : variable.dimensions[axis].length;
    const bool is_plain = state.axes.empty() || (!state.axes[0].grid && !state.axes[0].labels);
    if (count == 0 || (!is_plain && rank <= state.axes.size()) || (is_plain && array.size() != state.size()) ||
        (members > 0 && count != members)) {
      origin.refuse("in {}, '{}' must have the shape (members{}), with the same number of members for every state",
                    path.string(), name, state.axes.empty() ? "" : ", " + lengths_of(state.axes));
    }
    members = count;
    sources.push_back({name, first_row, axis, array.find_all(state.axes)});
  }

  void weigh_members(const NetcdfFile& file, std::vector<std::string>& cautions) {
    const NetcdfVariable* given = file.find("log_weight");
    cumulative = given != nullptr ? given->read() : std::vector<double>(members);
    if (cumulative.size() != members)
      origin.refuse("in {}, 'log_weight' must have one value for each member", path.string());
    std::size_t dropped = 0;
    std::string example;
    for (const MemberSource& source : sources) {
      source.read(file, 0, members, [&](std::size_t member, std::size_t /*row*/, double value) {
        if (std::isfinite(value) || std::exchange(cumulative[member], -infinity) == -infinity) return;
        if (dropped++ == 0) example = fmt::format("member {} of '{}'", member, source.variable);
      });
      file.find(source.variable)->add_caution(cautions);
    }
    const std::string loss =
        fmt::format("in {}, {} of {} members have a value that is missing or not a finite number, such as {}",
                    path.string(), dropped, members, example);
    const double largest = *std::ranges::max_element(cumulative);
    if (dropped > 0 && largest == -infinity) origin.refuse("{}; give whole members", loss);
    if (dropped > 0) cautions.push_back(origin.describe(loss + "; they are left out"));
    double sum = 0;
    for (double& value : cumulative) value = sum += apply(Op::exp, value - largest);
    if (!std::isfinite(sum)) origin.refuse("in {}, 'log_weight' gives no usable weights", path.string());
  }

  void operator()(Block& states, std::size_t first, std::size_t count, std::size_t total) const {
    if (count == 0) return;
    std::vector<std::size_t> chosen;
    const std::vector<std::size_t> ends = apportion(cumulative, total);
    for (std::size_t particle = first; particle < first + count; ++particle)
      chosen.push_back(static_cast<std::size_t>(std::ranges::upper_bound(ends, particle) - ends.begin()));
    const NetcdfFile file(path);
    for (const MemberSource& source : sources) {
      const NetcdfVariable* stored = file.find(source.variable);
      if (stored == nullptr || stored->dimensions.size() <= source.member_axis ||
          StoredArray{file, *stored, source.member_axis}.size() <= std::ranges::max(source.stored))
        origin.refuse("{} has changed since the run began", path.string());
      source.read(file, chosen.front(), chosen.back() + 1, [&](std::size_t member, std::size_t row, double value) {
        const auto [begin, end] = std::equal_range(chosen.begin(), chosen.end(), member);
        std::fill_n(states.row(row) + (begin - chosen.begin()), end - begin, value);
      });
    }
  }
};

}  // namespace

InitialEnsemble open_initial_ensemble(const FilePath& path, const Origin& origin, const ModelSpec& model,
                                      Communicator& communicator, std::vector<std::string>& cautions) {
  EnsembleFile ensemble{path, origin};
  communicator.collectively([&] {
    std::optional<NetcdfFile> file;
    try {
      file.emplace(path);
    } catch (const InputError& error) {
      origin.refuse("{}", error.what());
    }
    for (std::size_t row = 0; const StateSpec& state : model.states) {
      if (!state.initial) ensemble.add(*file, state, row);
      row += state.size();
    }
    if (ensemble.sources.empty())
      origin.refuse(
          "every state has an `initial`, so this file would not be used; remove `initial` from those that it supplies");
    if (communicator.is_root()) ensemble.weigh_members(*file, cautions);
  });
  communicator.broadcast(ensemble.cumulative);
  return ensemble;
}

}  // namespace ipf::impl
