#include "filter/analysis/wild_members.hpp"

#include "filter/analysis/review.hpp"

namespace ipf::impl {

// States have their own units, so each is a group. Past some number of them the rest share the last, to bound the
// traffic.
std::size_t WildMembers::group_count() const {
  constexpr std::size_t most_groups = 16;
  return std::min(most_groups, parts_.model.spec().states.size());
}

void WildMembers::note(std::size_t member, std::span<const double> states) {
  sizes_.resize(group_count() * parts_.settings.particles);
  for (std::size_t group = 0; const StateSpec& state : parts_.model.spec().states) {
    double& size = sizes_[std::min(group++, group_count() - 1) * parts_.settings.particles + member];
    for (const double value : states.first(state.size())) size = std::max(size, std::abs(value));
    states = states.subspan(state.size());
  }
}

void WildMembers::review(const Window& window, Report& report) {
  constexpr double wild = 1e4;  // times the upper quartile; a lognormal state needs a log-sd of 5 to reach that
  const std::size_t members = parts_.settings.particles;
  sizes_.resize(group_count() * members);
  parts_.communicator.max(sizes_);
  for (std::size_t group = 0; group < group_count(); ++group) {
    const std::span<double> sizes = std::span(sizes_).subspan(group * members, members);
    const auto largest = std::ranges::max_element(sizes) - sizes.begin();
    std::ranges::sort(sizes);
    const double usual = sizes[3 * (members - 1) / 4];
    if (usual == 0 || sizes.back() <= wild * usual) continue;
    const bool is_pooled = group + 1 == group_count() && group + 1 < parts_.model.spec().states.size();
    report.diagnostics.push_back(
        diagnostic_at(window, "wild member",
                      fmt::format("in member {}, {}{} has reached a size of {:.3g}, where most members stay within "
                                  "{:.3g}; look at that run of the model, or give the state a `min` and a `max`",
                                  largest, parts_.model.spec().states[group].name, is_pooled ? " or a later state" : "",
                                  sizes.back(), usual),
                      Trust::lost));
  }
  sizes_.clear();
}

}  // namespace ipf::impl
