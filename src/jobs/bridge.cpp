#include "inference/bridge.hpp"

#include "filter/analysis/review.hpp"
#include "jobs/jobs.hpp"
#include "jobs/preflight.hpp"
#include "storage/results/csv.hpp"
#include "storage/results/result.hpp"

namespace ipf::impl {

BridgeOutcome bridge_job(const Job& job) {
  Communicator& communicator = job.communicator;
  Setup setup(job.problem, communicator);
  const Config& config = setup.config;
  const Model& model = *setup.model;
  const std::size_t particles = config.filter.particles;
  if (!config.bridge) Origin{config.path}.refuse("there is no [bridge]; add one, with until = 1 and end = {{ x = 1 }}");
  if (config.model.program)
    config.model.program->origin.refuse("a bridge needs equations or a plug-in, since it steers each step");
  if (traits_of(config.method_request.method.value_or(Method::implicit)).is_exact())
    config.method_request.origin.refuse(R"(a bridge is made of particles, and "kalman" has none; use "auto")");
  model.times().require_crossing(config.model.start, config.bridge->until, config.bridge->origin);
  const std::size_t rows =
      model.state_count() * (model.times().step_count(config.model.start, config.bridge->until) + 2);
  require_memory(static_cast<double>(sizeof(double) * rows) *
                     static_cast<double>(Partition{particles, communicator.size()}.count(0)),
                 config.method_request.particles_origin, "use fewer particles or more nodes", communicator);
  const OutputFolder folder = job.open_folder("bridge");

  const Stopwatch watch;
  const Bridge bridge = sample_bridge(setup, *config.bridge, communicator);
  const Estimate& last = bridge.estimates.back();
  const double share = last.ess / static_cast<double>(particles);
  Warnings warnings;
  constexpr double least_effective_share = 0.01;
  if (share < least_effective_share || is_collapse(last.ess, particles)) {
    job.warn(warnings,
             {"collapse",
              fmt::format("collapse: the effective sample size is {:.1f} of {}; use more particles or a shorter bridge",
                          last.ess, particles),
              Trust::doubtful});
  }
  const Json details{{"log_likelihood", last.log_likelihood},
                     {"particles", particles},
                     {"mean_ess_fraction", share},
                     {"seconds", watch.seconds()}};
  const OutputPlan plan(config, model, false);
  ResultFile result(config, model, plan, "bridge");
  RunRecord record;
  for (const Estimate& estimate : bridge.estimates) record.add(estimate);
  result.add_estimates(record);
  result.set_trust(warnings);
  result.add_particles(bridge.paths, bridge.log_weights, bridge.estimates.size());
  if (folder.path()) {
    result.write(*folder.path() / "result.h5", communicator);
    communicator.on_root([&] {
      GrowingFile table(*folder.path() / "estimates.csv");
      publish_estimates_csv(table, record, model, plan, config.axis, false, true);
    });
  }
  return {{.summary = folder.write_summary("done", details, warnings)}, last};
}

}  // namespace ipf::impl
