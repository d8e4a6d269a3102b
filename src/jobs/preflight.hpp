#pragma once

#include "filter/methods.hpp"
#include "jobs/job.hpp"

namespace ipf::impl {

/// Refuses a map that cannot serve, or an ensemble that cannot fit in memory when split over `ranks`; tells the
/// observer how the data were read and how they will be filtered. Returns the warnings, which it has passed on.
Warnings preflight(const Job& job, Setup& setup, const Data& data, std::size_t ranks);

/// Refuses a map that cannot serve. Returns every caution about the data and the method.
std::vector<std::string> cautions_about(Setup& setup, const Data& data, const Survey& found,
                                        Communicator& communicator);

/// Refuses `bytes` on each rank if this node has not that much.
void require_memory(double bytes, const Origin& blamed, const char* mend, Communicator& communicator);

}  // namespace ipf::impl
