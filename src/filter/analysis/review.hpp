#pragma once

// Judges the filter's work as it goes, whatever the method. docs/trust.md states the rules.

#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

bool is_collapse(double ess, std::size_t particles);

/// A diagnostic whose message begins with its kind and the window's time.
Diagnostic diagnostic_at(const Window& window, const std::string& kind, const std::string& text, Trust trust);

/// Adds the diagnostics that one cycle calls for. It keeps what it must remember in the filter's state.
void review(FilterParts& parts, const Window& window, Report& report);

/// Whether smoothed estimates rest on too few distinct particles.
std::optional<Diagnostic> review_smoothed(std::span<const Smoothed> smoothed, const FilterSettings& settings);

/// A caution for each observation that `reject_above` cannot act on.
std::vector<std::string> screening_cautions(const Model& model, double reject_above);

/// Compares each value with its prediction. Puts the predictions and the outliers in the report, and takes the values
/// more than `reject_above` deviations away out of the observation. Collective.
void screen(Observation& observation, const Predictions& predictions, FilterParts& parts, Report& report);

}  // namespace ipf::impl
