#pragma once

#include "core/warnings.hpp"
#include "filter/analysis/settings.hpp"
#include "filter/analysis/state.hpp"
#include "model/evaluation/stepper.hpp"

namespace ipf::impl {

/// Runs a few particles by the model's steps, and again by halves of them with the same noise. Warns if that changes
/// what an observation expects by a good part of its spread; otherwise the message is empty. It takes a few percent of
/// the run's work, or some milliseconds, and looks no further than that pays for. Not collective.
Diagnostic compare_with_halved_steps(Stepper& stepper, const FilterSettings& settings,
                                     std::span<const Observation> observations, const InitialEnsemble& initial);

}  // namespace ipf::impl
