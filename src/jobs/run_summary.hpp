#pragma once

#include <nlohmann/json.hpp>

#include "config/config.hpp"
#include "storage/checkpoint.hpp"
#include "storage/output_folder.hpp"

namespace ipf::impl {

/// What a run's summary says of its estimates.
Json run_figures(const RunRecord& record, const Config& config, std::optional<std::size_t> total_times, double seconds);

/// What it says of the ranks' time, traffic and memory. Collective.
Json run_costs(const PhaseTimes& times, const Traffic& traffic, Communicator& communicator);

}  // namespace ipf::impl
