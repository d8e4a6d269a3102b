#include "jobs/run_summary.hpp"

#include <sys/resource.h>

#include "inference/statistics.hpp"

namespace ipf::impl {

Json run_figures(const RunRecord& record, const Config& config, std::optional<std::size_t> total_times,
                 double seconds) {
  RunningMoments ess;
  RunningMoments distinct;
  RunningMoments acceptance;
  std::array<double, 4> totals{};
  std::size_t refreshes = 0;
  for (const Estimate& estimate : record.estimates) {
    if (estimate.assimilated != 0) ess.add(estimate.ess / static_cast<double>(config.filter.particles));
    refreshes += estimate.refresh_sweeps > 0 ? 1 : 0;
    distinct.add(estimate.distinct);
    acceptance.add(estimate.backward_acceptance);
    totals = {totals[0] + (estimate.steered_steps > 0 ? 1 : 0), totals[1] + estimate.nan_particles,
              totals[2] + estimate.fell_back + estimate.diverged, totals[3] + estimate.unconverged};
  }
  const auto whole = [](double count) { return static_cast<std::uint64_t>(count); };
  const Estimate* last = record.estimates.empty() ? nullptr : &record.estimates.back();
  Json json{{"log_likelihood", last != nullptr ? last->log_likelihood : 0},
            {"log_likelihood_se", last != nullptr ? last->log_likelihood_se : 0},
            {"approximate", last != nullptr && last->approximate != 0},
            {"observations", whole(ess.count)},
            {"particles", config.filter.particles},
            {"mean_ess_fraction", ess.mean()},
            {"mean_distinct", distinct.mean()},
            {"seconds", seconds},
            {"method", name_of(config.filter.method, method_names)},
            {"map", name_of(config.filter.map, map_names)},
            {"seed", config.filter.seed},
            {"times", record.estimates.size()},
            {"total_times", total_times ? Json(*total_times) : Json()},
            {"last_time", last != nullptr ? Json(config.axis.label(last->time)) : Json()},
            {"last_ess", last != nullptr ? last->ess : not_a_number},
            {"resamplings", whole(distinct.count)},
            {"refreshes", refreshes},
            {"steered", whole(totals[0])},
            {"nan_particles", whole(totals[1])},
            {"failed_solves", whole(totals[2])},
            {"unconverged_solves", whole(totals[3])}};
  if (config.filter.lag > 0) json["backward_acceptance"] = acceptance.mean();
  return json;
}

Json run_costs(const PhaseTimes& times, const Traffic& traffic, Communicator& communicator) {
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  const auto real = [](auto count) { return static_cast<double>(count); };
  constexpr std::array names{"solve",    "wait",          "gather",           "plan",
                             "migrate",  "write",         "collectives",      "collective_bytes",
                             "messages", "message_bytes", "peak_memory_bytes"};
  constexpr std::size_t phases = 6;
  std::array sums{times.solve,
                  times.wait,
                  times.gather,
                  times.plan,
                  times.migrate,
                  times.write,
                  real(traffic.collectives),
                  real(traffic.collective_bytes),
                  real(traffic.messages),
                  real(traffic.message_bytes),
                  1024 * real(usage.ru_maxrss)};
  std::array largest = sums;
  communicator.sum(sums);
  communicator.max(largest);
  const double ranks = real(communicator.size());
  Json json;
  for (std::size_t k = 0; k < names.size(); ++k)
    json[k < phases ? "phases" : "per_rank"][names[k]] = {{"mean", sums[k] / ranks}, {"max", largest[k]}};
  json["imbalance"] = largest[0] / (sums[0] / ranks);
  return json;
}

}  // namespace ipf::impl
