#include "jobs/recorded_run.hpp"

namespace ipf::impl {

RunOutcome run_job(const Job& job, const std::string& until) {
  Setup setup(job.problem, job.communicator);
  const Data data = setup.read_data(ReadFor::filtering, !setup.config.filter.traits().splits_states);
  const std::vector<Observation>& observations = data.observations;
  RecordedRun run(job, "run", setup, data, until);
  if (job.destination.resume) {
    run.resume();
    job.communicator.on_root([&] {
      run.record.require_same_data(observations, setup.config.data, setup.stepper->evaluator(), setup.config.axis);
    });
  }
  const auto end = static_cast<std::size_t>(
      std::ranges::upper_bound(observations, run.until(), {}, &Observation::time) - observations.begin());
  run.total_times = observations.size();

  return run.conclude([&] {
    run.report();
    job.observer.progress(run.state().index, end, "times");
    run.timetable.start_at(run.state().index);
    while (run.state().index < end) {
      run.assimilate(observations[run.state().index]);
      job.observer.progress(run.state().index, end, "times");
      if (run.state().index == end) break;
      const Timetable::Due due = run.timetable.check(run.state().index);
      if (due.stop) break;
      if (due.checkpoint) {
        run.checkpoint();
        run.publish();
      } else if (due.report) {
        run.report();
      }
    }
    run.checkpoint();
    return run.state().index >= end;
  });
}

}  // namespace ipf::impl
