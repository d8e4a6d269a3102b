#pragma once

// Short runs before the real one, which tell whether its settings will serve.

#include "filter/filter.hpp"

namespace ipf::impl {

/// Tries a map other than `auto` beside it on the first observation. Returns a warning if their likelihoods disagree,
/// which means that the map misses part of the posterior; a high effective sample size would not show that.
std::string trial_of_map(Stepper& stepper, const FilterSettings& settings, std::span<const Observation> observations,
                         Communicator& communicator, const InitialEnsemble& initial);

/// A warning if there are so many values at a time that the weights will collapse, as a short trial shows. Collective.
std::string forecast_of_collapse(Stepper& stepper, const FilterSettings& settings,
                                 std::span<const Observation> observations, Communicator& communicator,
                                 const InitialEnsemble& initial);

}  // namespace ipf::impl
