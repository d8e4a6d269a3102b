#include "jobs/timetable.hpp"

namespace ipf::impl {

void Timetable::start_at(std::size_t count) {
  last_count_ = count;
  cycle_.lap();
}

Timetable::Due Timetable::check(std::size_t count) {
  longest_cycle_ = std::max(longest_cycle_, cycle_.lap());
  const std::size_t every = settings_.every_observations;
  const bool is_checkpoint_due =
      every > 0 ? count / every > last_count_ / every : since_checkpoint_.seconds() >= settings_.every_seconds;
  const auto vote = [](bool yes) { return yes ? 1.0 : 0.0; };
  std::array agreed{vote(job_.observer.wants_stop()), vote(would_overrun(cycle_margin * longest_cycle_)),
                    vote(is_checkpoint_due), vote(since_report_.seconds() >= report_interval_)};
  job_.communicator.max(agreed);
  asked_to_stop_ = agreed[0] != 0;
  return {asked_to_stop_ || agreed[1] != 0, agreed[2] != 0, agreed[3] != 0};
}

bool Timetable::is_asked_to_stop() {
  return asked_to_stop_ = job_.communicator.max(job_.observer.wants_stop() ? 1 : 0) != 0;
}

void Timetable::checkpointed(std::size_t count, double seconds) {
  checkpoint_seconds_ = seconds;
  since_checkpoint_.lap();
  start_at(count);
}

// Reports take about a hundredth of the time. One that is slow for its many new rows would gain nothing by waiting.
void Timetable::reported(double seconds) {
  constexpr double work_per_report = 100, shortest_interval = 1, longest_interval = 30;
  report_interval_ = std::clamp(work_per_report * seconds, shortest_interval, longest_interval);
  since_report_.lap();
}

}  // namespace ipf::impl
