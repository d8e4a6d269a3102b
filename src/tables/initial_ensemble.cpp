#include "tables/initial_ensemble.hpp"

#include <algorithm>
#include <cmath>

#include "core/text.hpp"
#include "tables/netcdf_file.hpp"

namespace ipf::impl {
namespace {

bool names_members(const std::string& dimension) {
  const std::string name = lowercase(dimension);
  return name.starts_with("mem") || name.starts_with("ens") || name.starts_with("particle") ||
         name.starts_with("reali");
}

struct MemberSource {
  std::string variable;
  std::size_t first_row, rows, member_axis;

  /// Passes on each value of some members with its member and its row, reading a bounded number at a time.
  template <class Visit>
  void read(const NetcdfVariable& stored, std::size_t first, std::size_t end, Visit visit) const {
    const std::size_t at_once = std::max<std::size_t>(1, (1U << 20U) / rows);
    for (NetcdfVariable::Box box = stored.whole(); first < end; first += at_once) {
      const std::size_t count = box.count[member_axis] = std::min(at_once, end - first);
      box.first[member_axis] = first;
      const std::vector<double> values = stored.read(box);
      for (std::size_t member = 0; member < count; ++member) {
        for (std::size_t row = 0; row < rows; ++row)
          visit(first + member, first_row + row, values[member_axis == 0 ? member * rows + row : row * count + member]);
      }
    }
  }
};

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
    const std::vector<std::size_t> shape = file.find(name)->whole().count;
    const std::size_t rows = state.size.value_or(1);
    const std::size_t axis =
        shape.size() == 2 && (from_result || shape[1] != rows ||
                              (shape[0] == rows && names_members(file.find(name)->dimensions[1].name)))
            ? 1
            : 0;
    const bool fits = shape.size() == 2 ? shape[1 - axis] == rows : shape.size() == 1 && rows == 1;
    if (!fits || shape[axis] == 0 || (members > 0 && shape[axis] != members)) {
      origin.refuse("in {}, '{}' must have the shape (members{}), with the same number of members for every state",
                    path.string(), name, state.size ? fmt::format(", {}", rows) : "");
    }
    members = shape[axis];
    sources.push_back({name, first_row, rows, axis});
  }

  void weigh_members(const NetcdfFile& file, std::vector<std::string>& cautions) {
    const NetcdfVariable* given = file.find("log_weight");
    cumulative = given != nullptr ? given->read(given->whole()) : std::vector<double>(members);
    if (cumulative.size() != members)
      origin.refuse("in {}, 'log_weight' must have one value for each member", path.string());
    std::size_t dropped = 0;
    std::string example;
    for (const MemberSource& source : sources) {
      const NetcdfVariable& stored = *file.find(source.variable);
      source.read(stored, 0, members, [&](std::size_t member, std::size_t /*row*/, double value) {
        if (std::isfinite(value) || std::exchange(cumulative[member], -infinity) == -infinity) return;
        if (dropped++ == 0) example = fmt::format("member {} of '{}'", member, source.variable);
      });
      if (std::string caution = stored.caution(); !caution.empty()) cautions.push_back(std::move(caution));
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
    for (std::size_t particle = first; particle < first + count; ++particle) {
      const double place = (static_cast<double>(particle) + 0.5) / static_cast<double>(total) * cumulative.back();
      chosen.push_back(static_cast<std::size_t>(std::ranges::lower_bound(cumulative, place) - cumulative.begin()));
    }
    const NetcdfFile file(path);
    for (const MemberSource& source : sources) {
      const NetcdfVariable* stored = file.find(source.variable);
      const std::vector<std::size_t> shape = stored != nullptr ? stored->whole().count : std::vector<std::size_t>();
      if (shape.size() <= source.member_axis) origin.refuse("{} has changed since the run began", path.string());
      source.read(*stored, chosen.front(), chosen.back() + 1, [&](std::size_t member, std::size_t row, double value) {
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
      row += state.size.value_or(1);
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
