#include "filter/methods.hpp"

#include "filter/particles/particle_analysis.hpp"
#include "filter/particles/survey.hpp"

namespace ipf::impl {
namespace {

struct MethodEntry {
  std::unique_ptr<Analysis> (*make)(FilterParts&);
  decltype(&impl::survey) survey;
};

/// In the order of `Method`.
constexpr std::array<MethodEntry, method_names.size()> methods{{
    {make_particle_analysis, survey_particles},
    {make_particle_analysis, survey_particles},
}};

const MethodEntry& entry_for(const FilterSettings& settings) {
  return methods.at(static_cast<std::size_t>(settings.method));
}

}  // namespace

std::unique_ptr<Analysis> make_analysis(FilterParts& parts) { return entry_for(parts.settings).make(parts); }

Survey survey(Model& model, const FilterSettings& settings, std::span<const Observation> observations,
              std::size_t ranks) {
  return entry_for(settings).survey(model, settings, observations, ranks);
}

}  // namespace ipf::impl
