// The commands that make their own data: simulate, twin and bridge.
#include "cli/console.hpp"
#include "cli/output_folder.hpp"
#include "cli/preflight.hpp"
#include "core/text.hpp"
#include "filter/review.hpp"
#include "inference/bridge.hpp"
#include "inference/twin.hpp"
#include "model/simulation.hpp"
#include "storage/csv.hpp"
#include "storage/json.hpp"
#include "storage/result.hpp"

namespace ipf::impl {
namespace {

using Json = nlohmann::ordered_json;

std::string twin_csv(const TwinResult& result, const std::vector<Observation>& times, const Model& model) {
  const bool smoothed = !result.smoothed_error.empty();
  const std::size_t m = model.state_count();
  const std::size_t channels = model.channels().size();
  Csv csv;
  csv.name("time");
  for (const std::string& state : model.state_names()) {
    csv.name(state + "_error_mean").name(state + "_error_sd").name(state + "_coverage");
    if (smoothed) csv.name(state + "_smoothed_error_mean").name(state + "_smoothed_error_sd");
  }
  for (const Channel& channel : model.channels())
    csv.name(channel.name + "_residual_mean").name(channel.name + "_residual_sd");
  csv.end_row();
  for (std::size_t t = 0; t < times.size(); ++t) {
    csv.plain(times[t].label);
    for (std::size_t k = t * m; k < (t + 1) * m; ++k) {
      csv.number(result.error[k].mean()).number(result.error[k].sd()).number(result.covered[k].mean());
      if (smoothed) csv.number(result.smoothed_error[k].mean()).number(result.smoothed_error[k].sd());
    }
    for (std::size_t k = t * channels; k < (t + 1) * channels; ++k)
      csv.number(result.residual[k].mean()).number(result.residual[k].sd());
    csv.end_row();
  }
  return csv.text();
}

}  // namespace

ExitStatus simulate_command(const Options& options, Communicator& communicator) {
  Setup setup(options.config, options.overrides, communicator);
  const Config& config = setup.config;
  std::vector<Observation> observations = setup.simulation_times().observations;
  std::vector<std::vector<double>> truth;
  communicator.on_root(
      [&] { truth = simulate_truth(setup, observations, config.simulate.seed.value_or(config.filter.seed)); });
  const OutputFolder folder(options, communicator, OutputFolder::Holds::simulation);
  folder.write("truth.csv", [&] { return truth_csv(observations, truth, *setup.model); });
  folder.write("observations.csv", [&] {
    return observations_csv(observations, *setup.model, config.data.time_is_list ? "time" : config.data.time[0]);
  });
  say(fmt::format("Simulated {} times: truth.csv and observations.csv are in {}.", observations.size(), options.out));
  return done;
}

ExitStatus twin_command(const Options& options, Communicator& communicator) {
  Setup setup(options.config, options.overrides, communicator);
  check_can_simulate(*setup.model);
  const Data times = setup.simulation_times();
  Data example = times;
  communicator.collectively([&] { simulate_truth(setup, example.observations, setup.config.filter.seed); });
  Warnings warnings = preflight(setup, example, 1, communicator);
  const OutputFolder folder(options, communicator);

  const Stopwatch watch;
  Progress progress("repeats", 0, options.repeats);
  const TwinResult result = run_twin(setup, times.observations, options.repeats, communicator,
                                     [&](std::size_t count) { progress.update(count); });
  if (result.failed > 0) {
    const std::string message = fmt::format(
        "{} repeat(s) failed and are left out, because the truth blew up or every particle died", result.failed);
    warnings.add("failed repeats", message);
    log_warning(message);
  }
  RunningMoments coverage;
  for (const RunningMoments& covered : result.covered) coverage.add(covered.mean());
  Json details{{"repeats", options.repeats},
               {"failed_repeats", result.failed},
               {"particles", setup.config.filter.particles},
               {"rmse", result.rmse.mean()},
               {"rmse_standard_error", result.rmse.standard_error()},
               {"coverage", coverage.mean()},
               {"mean_ess_fraction", result.ess_fraction.mean()},
               {"mean_distinct", result.distinct.mean()},
               {"mean_largest_weight", result.largest_weight.mean()},
               {"largest_weight_standard_error", result.largest_weight.standard_error()},
               {"seconds", watch.seconds()}};
  if (result.discriminant.count > 0)
    details.update({{"discriminant", result.discriminant.mean()},
                    {"discriminant_standard_error", result.discriminant.standard_error()}});
  folder.write("twin.csv", [&] { return twin_csv(result, times.observations, *setup.model); });
  folder.write_summary("done", details, warnings);
  say(
      fmt::format("Ran {} repeats in {}.\n  RMSE      {:.4g} +- {:.2g}\n  coverage  the truth lay in the 90% band "
                  "{:.1f}% of the time\nThe errors by time are in {}.",
                  options.repeats, readable_seconds(watch.seconds()), result.rmse.mean(), result.rmse.standard_error(),
                  100 * coverage.mean(), (folder.path() / "twin.csv").string()));
  return done;
}

ExitStatus bridge_command(const Options& options, Communicator& communicator) {
  Setup setup(options.config, options.overrides, communicator);
  const Config& config = setup.config;
  const Model& model = *setup.model;
  const std::size_t particles = config.filter.particles;
  if (!config.bridge) Origin{config.path}.refuse("there is no [bridge]; add one, with until = 1 and end = {{ x = 1 }}");
  const std::size_t rows =
      model.state_count() * (model.step_count(config.model.start, config.bridge->until, config.bridge->origin) + 2);
  require_memory(static_cast<double>(sizeof(double) * rows) *
                     static_cast<double>(Partition{particles, communicator.size()}.count(0)),
                 config.particles_origin, "use fewer particles or more nodes", communicator);
  const OutputFolder folder(options, communicator);

  const Stopwatch watch;
  const Bridge bridge = sample_bridge(setup, *config.bridge, communicator);
  const Estimate& last = bridge.estimates.back();
  const double share = last.ess / static_cast<double>(particles);
  Warnings warnings;
  if (share < 0.01 || is_collapse(last.ess, particles)) {
    const std::string message =
        fmt::format("collapse: the effective sample size is {:.1f} of {}; use more particles or a shorter bridge",
                    last.ess, particles);
    warnings.add("collapse", message);
    log_warning(message);
  }
  const Json details{{"log_likelihood", last.log_likelihood},
                     {"particles", particles},
                     {"mean_ess_fraction", share},
                     {"seconds", watch.seconds()}};
  ResultFile result(config, model, "bridge");
  result.add_estimates(bridge.estimates);
  result.add_particles(bridge.paths, bridge.log_weights, bridge.estimates.size());
  result.write(folder.path() / "result.h5", communicator);
  folder.write("estimates.csv", [&] { return estimates_csv(bridge.estimates, model, config.axis, false); });
  folder.write_summary("done", details, warnings);
  say(
      fmt::format("Sampled {} paths, {:.0f} of them effective; the log-density of reaching the end is {:.3f}.\nThe "
                  "paths and their weights are in {}.",
                  particles, last.ess, last.log_likelihood, (folder.path() / "result.h5").string()));
  return done;
}

}  // namespace ipf::impl
