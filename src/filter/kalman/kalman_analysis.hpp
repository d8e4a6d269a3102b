#pragma once

// filter/kalman/ is the exact filter and smoother for linear Gaussian problems. Every rank does the same arithmetic.

#include "filter/methods.hpp"

namespace ipf::impl {

/// The model must have no `obstacle_to_kalman`.
std::unique_ptr<Analysis> make_kalman_analysis(FilterParts& parts);

ResourceEstimate kalman_resources(Stepper& stepper, const FilterSettings& settings,
                                  std::span<const Observation> observations, std::size_t ranks);

}  // namespace ipf::impl
