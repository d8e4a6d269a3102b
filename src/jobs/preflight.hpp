#pragma once

#include "filter/analysis/traits.hpp"
#include "jobs/job.hpp"

namespace ipf::impl {

/// Cautions about the setup each say something else, so more are kept than of other warnings.
constexpr std::size_t most_cautions_kept = 20;

/// For a job that is about to resume: where the config leaves `method` or `refresh` open, takes those of the newest
/// readable checkpoint, so that a run ends as it began. It must come before anything uses the filter's settings.
void adopt_stored_method(const Job& job, Setup& setup);

/// Which method will be used, and why.
std::string method_and_reason(const Setup& setup);

/// Refuses a map that cannot serve, or an ensemble that cannot fit in memory when split over `ranks`; tells the
/// observer how the data were read and how they will be filtered. Returns the warnings, which it has passed on.
Warnings preflight(const Job& job, Setup& setup, const Data& data, std::size_t ranks);

/// Refuses a map that cannot serve. Returns every caution about the data and the method.
std::vector<Diagnostic> cautions_about(Setup& setup, const Data& data, const ResourceEstimate& found,
                                       Communicator& communicator);

/// Refuses `bytes` on each rank if this node has not that much, or a process may not take it.
void require_memory(double bytes, const Origin& blamed, const char* mend, Communicator& communicator);

}  // namespace ipf::impl
