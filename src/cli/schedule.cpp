#include "cli/schedule.hpp"

#include <atomic>
#include <csignal>

#include "config/config.hpp"
#include "core/text.hpp"
#include "ensemble/communicator.hpp"

namespace ipf::impl {
namespace {

std::atomic<bool> stop_requested = false;
const Stopwatch since_launch;

}  // namespace

void listen_for_stop_signals() {
  for (const int signal : {SIGUSR1, SIGTERM, SIGINT}) {
    struct sigaction action {};
    action.sa_handler = [](int /*signal*/) { stop_requested = true; };
    action.sa_flags = static_cast<int>(SA_RESTART | (signal == SIGINT ? SA_RESETHAND : 0));
    sigaction(signal, &action, nullptr);
  }
  std::signal(SIGXFSZ, SIG_IGN);  // a file-size limit then shows as a write error
}

double duration_option(const std::string& flag, const std::string& value) {
  const std::optional<double> seconds = parse_duration(value);
  if (!seconds) Origin{flag}.refuse("{} is not a duration; write it as 90s, 55m, 1h30m or 01:30:00", in_quotes(value));
  return *seconds;
}

Timetable::Timetable(const CheckpointSettings& settings, const std::string& walltime, double checkpoint_bytes,
                     Communicator& communicator)
    : settings_(settings),
      communicator_(communicator),
      walltime_(walltime.empty() ? infinity : duration_option("--walltime", walltime)),
      checkpoint_seconds_(0.05 + checkpoint_bytes / 200e6) {}

void Timetable::start_at(std::size_t count) {
  last_count_ = count;
  cycle_.lap();
}

Timetable::Due Timetable::check(std::size_t count) {
  longest_cycle_ = std::max(longest_cycle_, cycle_.lap());
  const bool by_count = settings_.every_observations > 0;
  const std::array<bool, 4> local{
      stop_requested.load(), since_launch.seconds() + 1.5 * longest_cycle_ + 2 * checkpoint_seconds_ > 0.98 * walltime_,
      by_count ? count / settings_.every_observations > last_count_ / settings_.every_observations
               : since_checkpoint_.seconds() >= settings_.every_seconds,
      since_report_.seconds() >= report_interval_};
  std::array<double, 4> agreed{};
  std::ranges::copy(local, agreed.begin());
  communicator_.max(agreed);
  signalled_ = agreed[0] != 0;
  return {signalled_ || agreed[1] != 0, agreed[2] != 0, agreed[3] != 0};
}

void Timetable::checkpointed(std::size_t count, double seconds) {
  checkpoint_seconds_ = seconds;
  since_checkpoint_.lap();
  start_at(count);
}

// Reports take at most a hundredth of the time, however long the results grow.
void Timetable::reported(double seconds) {
  report_interval_ = std::max(1.0, 100 * seconds);
  since_report_.lap();
}

}  // namespace ipf::impl
