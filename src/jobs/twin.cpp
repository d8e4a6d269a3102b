#include "inference/twin.hpp"

#include "jobs/jobs.hpp"
#include "jobs/preflight.hpp"
#include "jobs/program_watch.hpp"
#include "model/evaluation/simulation.hpp"
#include "storage/results/csv.hpp"

namespace ipf::impl {
namespace {

std::string twin_csv(const TwinResult& result, const std::vector<Observation>& times, const Model& model) {
  const bool smoothed = !result.smoothed_error.empty();
  const std::size_t m = model.state_count();
  const std::size_t channels = model.channel_count();
  Csv csv;
  csv.name("time");
  for (std::size_t i = 0; i < m; ++i) {
    const std::string state = model.state_name(i);
    csv.name(state + "_error_mean").name(state + "_error_sd").name(state + "_coverage");
    if (smoothed) csv.name(state + "_smoothed_error_mean").name(state + "_smoothed_error_sd");
  }
  for (std::size_t k = 0; k < channels; ++k)
    csv.name(model.channel_name(k) + "_residual_mean").name(model.channel_name(k) + "_residual_sd");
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

Outcome twin_job(const Job& job, std::size_t repeats) {
  Communicator& communicator = job.communicator;
  Setup setup(job.problem, communicator);
  check_can_simulate(*setup.model);
  const Data times = setup.simulation_times();
  Data example = times;
  example.is_simulated = true;
  if (!setup.config.model.program)
    communicator.collectively([&] { simulate_truth(setup, example.observations, setup.config.filter.seed); });
  Warnings warnings =
      preflight(job, setup, example, shares_each_repeat(setup, repeats, communicator.size()) ? communicator.size() : 1);
  const OutputFolder folder = job.open_folder("twin");
  const ProgramWatch program_watch(job, *setup.stepper, folder);

  const Stopwatch watch;
  const auto progress = [&](std::size_t done) { job.observer.progress(done, repeats, "repeats"); };
  progress(0);
  const TwinResult result =
      run_twin(setup, times.observations, repeats, communicator, progress, [&] { return job.observer.wants_stop(); });
  if (result.failed > 0) {
    job.warn(warnings,
             {"failed repeats",
              fmt::format("{} repeat(s) failed and are left out, because the truth blew up or every particle died",
                          result.failed),
              Trust::doubtful});
  }
  for (const Diagnostic& diagnostic : result.diagnostics) job.warn(warnings, diagnostic);
  RunningMoments coverage;
  for (const RunningMoments& covered : result.covered) coverage.add(covered.mean());
  Json details{{"repeats", repeats},
               {"failed_repeats", result.failed},
               {"particles", setup.config.filter.particles},
               {"method", name_of(setup.config.filter.method, method_names)},
               {"rmse", result.rmse.mean()},
               {"rmse_standard_error", result.rmse.standard_error()},
               {"coverage", coverage.mean()},
               {"log_likelihood_se", result.log_likelihood_se.mean()},
               {"approximate", result.approximate.mean() > 0},
               {"mean_ess_fraction", result.ess_fraction.mean()},
               {"mean_distinct", result.distinct.mean()},
               {"mean_largest_weight", result.largest_weight.mean()},
               {"largest_weight_standard_error", result.largest_weight.standard_error()},
               {"seconds", watch.seconds()}};
  if (result.discriminant.count > 0)
    details.update({{"discriminant", result.discriminant.mean()},
                    {"discriminant_standard_error", result.discriminant.standard_error()}});
  folder.write("twin.csv", [&] { return twin_csv(result, times.observations, *setup.model); });
  return {.summary = folder.write_summary("done", details, warnings)};
}

}  // namespace ipf::impl
