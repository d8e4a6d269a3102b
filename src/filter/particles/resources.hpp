#pragma once

#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

ResourceEstimate particle_resources(Stepper& stepper, const FilterSettings& settings,
                                    std::span<const Observation> observations, std::size_t ranks);

}  // namespace ipf::impl
