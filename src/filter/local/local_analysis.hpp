#pragma once

#include "filter/methods.hpp"

namespace ipf::impl {

/// For the methods `local` and `letkf`.
std::unique_ptr<Analysis> make_local_analysis(FilterParts& parts);

/// Refuses a model whose positions or observations they cannot use.
ResourceEstimate local_resources(Stepper& stepper, const FilterSettings& settings,
                                 std::span<const Observation> observations, std::size_t ranks);

}  // namespace ipf::impl
