#pragma once

// What the local methods work out before a run. `MethodTraits` describes the last three.

#include "filter/analysis/analysis.hpp"
#include "model/observations/observation_operator.hpp"

namespace ipf::impl {

std::vector<ObservationOperator> operators_for(Evaluator& evaluator, const FilterSettings& settings);

void accept_local(Stepper& stepper, const MethodRequest& request, FilterSettings& settings);
std::vector<std::array<std::string, 2>> local_settings(const FilterSettings& settings);
ResourceEstimate local_resources(Stepper& stepper, const FilterSettings& settings,
                                 std::span<const Observation> observations, std::size_t ranks);

}  // namespace ipf::impl
