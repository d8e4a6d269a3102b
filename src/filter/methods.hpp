#pragma once

#include <memory>

#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

/// Sets `settings.method`, and returns why, as a clause. Refuses a Kalman filter that would not be exact.
std::string choose_method(Stepper& stepper, const MethodRequest& request, FilterSettings& settings);

/// Takes the method and the `refresh` of a stored run, where the request leaves them open and the model allows it.
/// Returns whether the method changed.
bool adopt_method(Stepper& stepper, const MethodRequest& request, const FilterSettings& stored,
                  FilterSettings& settings);

}  // namespace ipf::impl
