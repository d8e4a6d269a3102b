#pragma once

// Judges the filter's work as it goes, whatever the method. docs/trust.md states the rules.

#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

bool is_collapse(double ess, std::size_t particles);

/// One whose message begins with its kind and the window's time.
Diagnostic diagnostic_at(const Window& window, const std::string& kind, const std::string& text, Trust trust);

/// Adds the concerns that one cycle calls for. It keeps what it must remember in the filter's state.
void review(FilterParts& parts, const Window& window, Report& report);

/// Whether smoothed estimates rest on too few distinct particles.
std::optional<Diagnostic> review_smoothed(std::span<const Smoothed> smoothed, const FilterSettings& settings);

}  // namespace ipf::impl
