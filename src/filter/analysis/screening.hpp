#pragma once

#include "filter/analysis/analysis.hpp"

namespace ipf::impl {

/// One for each observation that `reject_above` cannot act on.
std::vector<std::string> screening_cautions(const Model& model, double reject_above);

/// Compares each value with its prediction. Puts the predictions and the outliers in the report, and takes the values
/// more than `reject_above` deviations away out of the observation. Collective.
void screen(Observation& observation, const Predictions& predictions, FilterParts& parts, Report& report);

}  // namespace ipf::impl
