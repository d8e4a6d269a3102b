#pragma once

#include "filter/methods.hpp"

namespace ipf::impl {

/// Why the solver is not built for this model, or nothing. Refuses one that is asked to be steered and cannot be.
std::string excess_for_solver(const Model& model, const FilterSettings& settings);

ResourceEstimate particle_resources(Stepper& stepper, const FilterSettings& settings,
                                    std::span<const Observation> observations, std::size_t ranks);

/// Tries a map other than `auto` beside it on the first observation. Returns a warning if their likelihoods disagree,
/// which means that the map misses part of the posterior; a high effective sample size would not show that.
std::string trial_of_map(Stepper& stepper, const FilterSettings& settings, std::span<const Observation> observations,
                         Communicator& communicator, const InitialEnsemble& initial);

/// A warning if there are so many values at a time that the weights will collapse, as a short trial shows. Collective.
std::string forecast_of_collapse(Stepper& stepper, const FilterSettings& settings,
                                 std::span<const Observation> observations, Communicator& communicator,
                                 const InitialEnsemble& initial);

}  // namespace ipf::impl
