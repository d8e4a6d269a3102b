#include "jobs/run_summary.hpp"

namespace ipf::impl {

void RunTotals::add(const Estimate& estimate, std::size_t particles) {
  if (estimate.assimilated != 0) ess.add(estimate.ess / static_cast<double>(particles));
  distinct.add(estimate[output::distinct]);
  acceptance.add(estimate[output::backward_acceptance]);
  ++times;
  refreshes += estimate[output::refresh_sweeps] > 0 ? 1 : 0;
  steered += estimate[output::steered_steps] > 0 ? 1 : 0;
  nan_particles += estimate[output::nan_particles];
  failed_runs += estimate[output::failed_runs];
  failed_solves += estimate[output::fell_back] + estimate[output::diverged];
  unconverged += estimate[output::unconverged];
  last = estimate;
}

Json run_figures(const RunTotals& totals, const Config& config, std::optional<std::size_t> total_times,
                 double seconds) {
  const auto whole = [](double count) { return static_cast<std::uint64_t>(count); };
  const Estimate& last = totals.last;
  const bool has_begun = totals.times > 0;
  Json json{{"log_likelihood", last.log_likelihood},
            {"log_likelihood_se", has_begun ? last.log_likelihood_se : 0},
            {"approximate", last.approximate != 0},
            {"observations", whole(totals.ess.count)},
            {"particles", config.filter.particles},
            {"mean_ess_fraction", totals.ess.mean()},
            {"mean_distinct", totals.distinct.mean()},
            {"seconds", seconds},
            {"method", name_of(config.filter.method, method_names)},
            {"map", name_of(config.filter.map, map_names)},
            {"seed", config.filter.seed},
            {"times", totals.times},
            {"total_times", total_times ? Json(*total_times) : Json()},
            {"last_time", has_begun ? Json(config.axis.label(last.time)) : Json()},
            {"last_ess", has_begun ? last.ess : not_a_number},
            {"resamplings", whole(totals.distinct.count)},
            {"refreshes", totals.refreshes},
            {"steered", totals.steered},
            {"nan_particles", whole(totals.nan_particles)},
            {"failed_solves", whole(totals.failed_solves)},
            {"unconverged_solves", whole(totals.unconverged)}};
  if (config.model.program) json["failed_runs"] = whole(totals.failed_runs);
  if (config.filter.lag > 0) json["backward_acceptance"] = totals.acceptance.mean();
  return json;
}

Json run_costs(const PhaseTimes& times, const Traffic& traffic, Communicator& communicator) {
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
                  peak_memory()};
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
