#pragma once

// Judges the filter's work as it goes, whatever the method. docs/trust.md states the rules.

#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

bool is_collapse(double ess, std::size_t particles);

/// A diagnostic whose message begins with its kind and the window's time. Unless it is only a note, the message ends
/// with the outputs that it `concerns`.
Diagnostic diagnostic_at(const Window& window, const std::string& kind, const std::string& text, Trust trust,
                         const std::string& concerns = "the log-likelihood and all the states");

/// The verdict on the log-likelihood alone.
Trust likelihood_trust(const Warnings& warnings);

/// Adds the diagnostics that one cycle calls for. It keeps what it must remember in the filter's state.
void review(FilterParts& parts, const Window& window, Report& report);

/// Whether most of the values so far were outliers. Later values may change that.
std::optional<Diagnostic> review_outliers(const FilterState& state);

/// Whether smoothed estimates rest on too few distinct particles.
std::optional<Diagnostic> review_smoothed(std::span<const Smoothed> smoothed, const FilterSettings& settings);

/// A caution for each observation that `reject_above` cannot act on.
std::vector<std::string> screening_cautions(const Model& model, double reject_above);

/// Compares each value with its prediction. Puts the predictions and the outliers in the report, and takes the values
/// more than `reject_above` deviations away out of the observation. Collective.
void screen(Observation& observation, const Predictions& predictions, FilterParts& parts, Report& report);

}  // namespace ipf::impl
