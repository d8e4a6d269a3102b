#include "inference/twin.hpp"
#include "jobs/jobs.hpp"
#include "jobs/program_watch.hpp"
#include "storage/results/csv.hpp"

namespace ipf::impl {

std::size_t simulate_job(const Job& job) {
  Communicator& communicator = job.communicator;
  Setup setup(job.problem, communicator);
  const Config& config = setup.config;
  std::vector<Observation> observations = setup.simulation_times().observations;
  std::vector<std::vector<double>> truth;
  std::optional<OutputFolder> folder;  // opened late if it can be, so that a failure leaves earlier results alone
  std::optional<ProgramWatch> watch;
  if (config.model.program) watch.emplace(job, *setup.stepper, folder.emplace(job.open_folder("simulate")));
  communicator.on_root([&] {
    truth = simulate_truth(setup, observations, config.simulate.seed.value_or(config.filter.seed),
                           [&] { return job.observer.wants_stop(); });
  });
  if (!folder) folder.emplace(job.open_folder("simulate"));
  folder->write("truth.csv", [&] { return truth_csv(observations, truth, *setup.model); });
  folder->write("observations.csv", [&] {
    return observations_csv(observations, *setup.model, config.data.time_is_list ? "time" : config.data.time[0]);
  });
  return observations.size();
}

}  // namespace ipf::impl
