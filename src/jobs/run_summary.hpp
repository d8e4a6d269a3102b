#pragma once

#include "inference/statistics.hpp"
#include "jobs/job.hpp"

namespace ipf::impl {

/// What the summary says of all the estimates so far.
struct RunTotals {
  void add(const Estimate& estimate, std::size_t particles);

  RunningMoments ess, distinct, acceptance;
  std::size_t times = 0, refreshes = 0, steered = 0;
  double nan_particles = 0, failed_runs = 0, failed_solves = 0, unconverged = 0;
  Estimate last;
};

/// The keys of summary.json that tell what a run found.
Json run_figures(const RunTotals& totals, const Config& config, std::optional<std::size_t> total_times, double seconds);

/// The keys of summary.json that tell what a run cost, over the ranks. Collective.
Json run_costs(const PhaseTimes& times, const Traffic& traffic, Communicator& communicator);

}  // namespace ipf::impl
