#pragma once

// Each job, and what it gives back.

#include "inference/fit.hpp"
#include "jobs/job.hpp"

namespace ipf::impl {

struct RunOutcome : Outcome {
  std::function<std::string(std::size_t)> state_name;  ///< of a row
  std::vector<Estimate> estimates;                     ///< only the last, if the job has a folder to hold them
  std::vector<Estimate> forecast;
};

/// Filters the data; only up to the time `until`, if that is given.
RunOutcome run_job(const Job& job, const std::string& until = "");

struct ServiceOptions {
  FilePath inbox;
  double settle_seconds = 1;
  std::string until;
};

/// Filters files as they arrive. It needs a folder, and always resumes.
RunOutcome serve_job(const Job& job, const ServiceOptions& options);

struct FitOutcome : Outcome {
  std::vector<std::string> parameter_names;
  FitResult result;  ///< empty unless the fit is done
};

FitOutcome fit_job(const Job& job);

/// Returns how many times it simulated.
std::size_t simulate_job(const Job& job);

Outcome twin_job(const Job& job, std::size_t repeats);

struct BridgeOutcome : Outcome {
  Estimate last;
};

BridgeOutcome bridge_job(const Job& job);

/// Passes `tell` what the config and its data mean, line by line, so that what was understood before a fault is not
/// lost. The memory is given for `ranks`, or if that is 0 for the job's own.
void check_job(const Job& job, std::size_t ranks, const std::function<void(const std::string&)>& tell);

/// A folder's summary, with whether its run is alive and its last checkpoint. Not collective.
Json read_status(const FilePath& folder);

}  // namespace ipf::impl
