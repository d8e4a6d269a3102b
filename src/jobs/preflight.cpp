#include "jobs/preflight.hpp"

#include <unistd.h>

#include <fstream>

#include "core/text.hpp"
#include "filter/particles/survey.hpp"

namespace ipf::impl {
namespace {

/// The node's memory, or the least limit of this process's control groups, as a batch job has.
double node_memory() {
  double bytes = static_cast<double>(sysconf(_SC_PHYS_PAGES)) * static_cast<double>(sysconf(_SC_PAGESIZE));
  std::ifstream groups("/proc/self/cgroup");
  for (std::string line; std::getline(groups, line);) {
    if (!line.starts_with("0::/")) continue;
    for (FilePath group = "/sys/fs/cgroup" + line.substr(3); group.has_relative_path(); group = group.parent_path()) {
      if (double limit = 0; std::ifstream(group / "memory.max") >> limit) bytes = std::min(bytes, limit);
    }
  }
  return bytes;
}

}  // namespace

void require_memory(double bytes, const Origin& blamed, const char* mend, Communicator& communicator) {
  const double available = node_memory() / static_cast<double>(communicator.ranks_on_this_node());
  communicator.collectively([&] {
    if (bytes > available)
      blamed.refuse("this needs about {} of memory on each rank, and there is {}; {}", readable_bytes(bytes),
                    readable_bytes(available), mend);
  });
}

std::vector<std::string> cautions_about(Setup& setup, const Data& data, const Survey& found,
                                        Communicator& communicator) {
  const Config& config = setup.config;
  if (!found.objection.empty()) {
    config.map_origin.refuse("map \"{}\" cannot serve this problem: {}; \"auto\" and \"linear\" can",
                             name_of(config.filter.map, map_names), found.objection);
  }
  std::vector<std::string> cautions = setup.cautions;
  cautions.insert(cautions.end(), data.cautions.begin(), data.cautions.end());
  cautions.insert(cautions.end(), found.cautions.begin(), found.cautions.end());
  std::string distrust = trial_of_map(*setup.model, config.filter, data.observations, communicator, setup.initial);
  if (!distrust.empty()) cautions.push_back(std::move(distrust));
  return cautions;
}

Warnings preflight(const Job& job, Setup& setup, const Data& data, std::size_t ranks) {
  Communicator& communicator = job.communicator;
  const Config& config = setup.config;
  Survey found;
  communicator.collectively([&] { found = survey(*setup.model, config.filter, data.observations, ranks); });
  const bool lag_is_to_blame = 2 * found.history_bytes_per_rank > found.bytes_per_rank;
  require_memory(
      found.bytes_per_rank, lag_is_to_blame ? config.lag_origin : config.particles_origin,
      lag_is_to_blame ? "use a shorter lag, fewer particles or more nodes" : "use fewer particles or more nodes",
      communicator);
  const std::vector<std::string> cautions = cautions_about(setup, data, found, communicator);
  if (!data.account.empty()) job.observer.inform(data.account);
  job.observer.inform(fmt::format("{} particles on {} rank(s), {}; {}", config.filter.particles, communicator.size(),
                                  kernels().name, found.method));
  Warnings warnings;
  for (const std::string& caution : cautions) job.warn(warnings, {"setup", caution, Trust::good, 20});
  return warnings;
}

}  // namespace ipf::impl
