#include "jobs/jobs.hpp"
#include "jobs/program_watch.hpp"
#include "storage/results/csv.hpp"

namespace ipf::impl {

Simulation simulate_job(const Job& job) {
  Communicator& communicator = job.communicator;
  Setup setup(job.problem, communicator);
  const Config& config = setup.config;
  std::vector<Observation> observations = setup.simulation_times().observations;
  std::vector<std::vector<double>> truth;
  std::optional<OutputFolder> opened;  // late if it can be, so that a failure leaves earlier results alone
  std::optional<ProgramWatch> watch;
  const auto open = [&]() -> const OutputFolder& {
    job.observer.begin_writing();
    return opened ? *opened
                  : opened.emplace(job.destination, "simulate", communicator,
                                   [&](const std::string& message) { job.observer.warn(message); });
  };
  if (config.model.program) watch.emplace(job, *setup.stepper, open());
  communicator.on_root([&] {
    truth = simulate_truth(setup, observations, config.simulate.seed.value_or(config.filter.seed),
                           [&] { return job.observer.wants_stop(); });
  });
  const OutputFolder& folder = open();
  folder.write("truth.csv", [&] { return truth_csv(observations, truth, *setup.model); });
  folder.write("observations.csv", [&] {
    return observations_csv(observations, *setup.model, config.data.time_is_list ? "time" : config.data.time[0]);
  });
  return {std::move(observations), std::move(truth)};
}

}  // namespace ipf::impl
