#pragma once

#include "inference/climb.hpp"

namespace ipf::impl {

/// A search keeps only the highest so many.
constexpr std::size_t most_hills = 16;

/// Searches between the bounds, and settles on the way which values `filter.reject_above` leaves out. The hills have
/// valleys between them. The highest comes first; of equals, the one that the user's start is on. The trace gets the
/// start and each top that was the highest so far.
std::vector<Hill> find_hills(FitProblem& problem, Surface& surface, std::vector<FitResult::TraceRow>& trace);

}  // namespace ipf::impl
