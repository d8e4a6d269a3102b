#include "filter/analysis/program_runs.hpp"

#include <bit>
#include <thread>

#include "ensemble/migration.hpp"
#include "filter/analysis/review.hpp"

namespace ipf::impl {

void ProgramRuns::start() {
  const Partition members{parts_.settings.particles, parts_.communicator.size()};
  parts_.state.restarts.clear();
  for (std::size_t n = members.first(parts_.communicator.rank()); n < members.first(parts_.communicator.rank() + 1);
       ++n)
    parts_.state.restarts.push_back(program_.first_restart(n, members.total));
}

void ProgramRuns::aim(const Window& window) {
  window_ = &window;
  failed_tries_ = most_failed_ = 0;
  first_failure_ = first_retry_ = "";
  begin(0);
}

void ProgramRuns::begin(std::size_t total, bool is_trial) {
  total_ = total;
  is_trial_ = is_trial;
  own_ = all_ = {};
}

bool ProgramRuns::has_too_many_failures() const {
  const double failed = std::max(own_.failed, all_.failed);
  return !is_trial_ && failed > 0 &&
         (failed > program_.spec().most_failures * static_cast<double>(total_) ||
          failed + static_cast<double>(parts_.settings.traits().fewest_members) > static_cast<double>(total_));
}

void ProgramRuns::ask_watcher() {
  const MemberCount count{static_cast<std::size_t>(all_.done), static_cast<std::size_t>(all_.running), total_};
  if (program_.watcher && program_.watcher(count)) own_.wants_stop = 1;
}

bool ProgramRuns::take_part(bool is_busy) {
  constexpr double seconds_between_counts = 0.1;
  if (!is_counting_ && (!is_busy || since_count_.seconds() > seconds_between_counts)) {
    ask_watcher();  // a scheduler signals the program too, and that must not pass for its failure
    own_.busy = is_busy ? 1 : 0;
    travelling_ = std::bit_cast<decltype(travelling_)>(own_);
    parts_.communicator.begin_sum(travelling_);
    is_counting_ = true;
  }
  if (!is_counting_ || !parts_.communicator.has_sum_ended()) return false;
  is_counting_ = false;
  since_count_.lap();
  all_ = std::bit_cast<Tally>(travelling_);
  ask_watcher();
  return all_.busy == 0;
}

bool ProgramRuns::run(std::size_t member, std::span<double> states, SharedFile& restart) {
  if (!goes_on()) return false;
  own_.running = 1;
  const ProgramCall call =
      parts_.stepper.program_call(window_->steps, window_->observation, member, parts_.stream(Purpose::program));
  const ExternalProgram::Outcome outcome =
      program_.run(call, states, restart, [this] { return !take_part(true) && goes_on(); });
  own_.running = 0;
  ++own_.done;
  const bool has_failed = outcome.failed_tries > program_.spec().retries;
  own_.failed += has_failed ? 1 : 0;
  if (is_trial_) return outcome.is_done;
  failed_tries_ += static_cast<double>(outcome.failed_tries);
  if (std::string& first = has_failed ? first_failure_ : first_retry_; first.empty()) first = outcome.failure;
  return outcome.is_done;
}

void ProgramRuns::muster() {
  const Stopwatch watch;
  while (!take_part(false))
    std::this_thread::sleep_for(std::chrono::duration<double>(std::clamp(watch.seconds() / 20, 1e-4, 0.02)));
  if (!is_trial_) most_failed_ = std::max(most_failed_, all_.failed);
  const std::string& time = window_->observation.label;
  if (all_.wants_stop > 0) throw WindowGivenUp("the job was asked to stop before time " + time, true);
  if (has_too_many_failures()) {
    throw WindowGivenUp(fmt::format("too many members failed on the way to time {}: {} of {}, and "
                                    "program.most_failures is {}. First, {}. Mend that, and go on with --resume",
                                    time, all_.failed, total_, program_.spec().most_failures,
                                    parts_.communicator.first_text(first_failure_)),
                        false);
  }
}

std::vector<SharedFile> ProgramRuns::inherit(const std::vector<SharedFile>& restarts,
                                             std::span<const std::size_t> ancestors) {
  return inherit_files(
      restarts, parts_.settings.particles, ancestors, [this] { return program_.workspace().new_file(); },
      parts_.communicator);
}

void ProgramRuns::report(const Window& window, const char* fate, Report& report) {
  const double tries = parts_.communicator.sum(failed_tries_);
  report.estimate.set(output::failed_runs, tries);
  if (tries == 0) return;
  const std::string first = parts_.communicator.first_text(most_failed_ > 0 ? first_failure_ : first_retry_);
  report.diagnostics.push_back(
      most_failed_ > 0
          ? diagnostic_at(
                window, "failed members",
                fmt::format("{} member(s) failed each time, and were {}. First, {}", most_failed_, fate, first),
                Trust::doubtful)
          : diagnostic_at(window, "retried members",
                          fmt::format("{} run(s) failed, and then succeeded. First, {}", tries, first), Trust::good));
}

}  // namespace ipf::impl
