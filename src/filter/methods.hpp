#pragma once

// Before a run: the choice of its method, and short trial runs that tell whether its settings will serve.

#include <memory>

#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

/// Sets `settings.method`, and returns why, as a clause. Refuses a Kalman filter that would not be exact.
std::string choose_method(Stepper& stepper, const MethodRequest& request, FilterSettings& settings);

/// Takes the method and the `refresh` of a stored run, where the request leaves them open and the model allows it.
/// Returns whether the method changed.
bool adopt_method(Stepper& stepper, const MethodRequest& request, const FilterSettings& stored,
                  FilterSettings& settings);

/// Tries a map other than `auto` beside it on the first observation. Returns a warning if their likelihoods disagree,
/// which means that the map misses part of the posterior; a high effective sample size would not show that.
std::string trial_of_map(Stepper& stepper, const FilterSettings& settings, std::span<const Observation> observations,
                         Communicator& communicator, const InitialEnsemble& initial);

/// A warning if there are so many values at a time that the weights will collapse, as a short trial shows. Collective.
std::string forecast_of_collapse(Stepper& stepper, const FilterSettings& settings,
                                 std::span<const Observation> observations, Communicator& communicator,
                                 const InitialEnsemble& initial);

}  // namespace ipf::impl
