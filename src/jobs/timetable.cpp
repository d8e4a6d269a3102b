#include "jobs/timetable.hpp"

namespace ipf::impl {

void Timetable::start_at(std::size_t count) {
  last_count_ = count;
  cycle_.lap();
}

Timetable::Due Timetable::check(std::size_t count) {
  longest_cycle_ = std::max(longest_cycle_, cycle_.lap());
  const bool by_count = settings_.every_observations > 0;
  const std::array<bool, 4> local{
      job_.observer.wants_stop(),
      job_.launched.seconds() + 1.5 * longest_cycle_ + 2 * checkpoint_seconds_ > 0.98 * job_.walltime,
      by_count ? count / settings_.every_observations > last_count_ / settings_.every_observations
               : since_checkpoint_.seconds() >= settings_.every_seconds,
      since_report_.seconds() >= report_interval_};
  std::array<double, 4> agreed{};
  std::ranges::copy(local, agreed.begin());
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
  report_interval_ = std::clamp(100 * seconds, 1.0, 30.0);
  since_report_.lap();
}

}  // namespace ipf::impl
