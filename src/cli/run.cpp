#include "cli/console.hpp"
#include "cli/filter_job.hpp"

namespace ipf::impl {

ExitStatus run_command(const Options& options, Communicator& communicator) {
  Setup setup(options.config, options.overrides, communicator);
  const Data data = setup.read_data();
  const std::vector<Observation>& observations = data.observations;
  FilterJob job(options, setup, data, communicator);
  if (options.resume) {
    job.resume();
    communicator.on_root(
        [&] { job.record.require_same_data(observations, *setup.model, setup.config.axis, setup.config.data.file); });
  }
  const auto end = static_cast<std::size_t>(
      std::ranges::upper_bound(observations, job.until().value_or(infinity), {}, &Observation::time) -
      observations.begin());
  job.total_times = observations.size();

  return job.recording_failure([&] {
    job.report("running");
    Progress progress("times", job.state().index, end);
    ExitStatus status = done;
    job.timetable.start_at(job.state().index);
    while (job.state().index < end && status == done) {
      job.assimilate(observations[job.state().index]);
      progress.update(job.state().index);
      if (job.state().index == end) break;
      const Timetable::Due due = job.timetable.check(job.state().index);
      if (due.stop) {
        status = stopped_early;
      } else if (due.checkpoint) {
        job.checkpoint();
        job.publish("running");
      } else if (due.report) {
        job.report("running");
      }
    }
    job.checkpoint();
    job.publish(status == done ? "done" : "stopped");
    job.say_summary(status);
    return status;
  });
}

}  // namespace ipf::impl
