#include "cli/console.hpp"

#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/spdlog.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <filesystem>
#include <iostream>
#include <utility>

#include "cli/commands.hpp"
#include "core/text.hpp"
#include "jobs/job.hpp"

namespace ipf::impl {
namespace {

constexpr double bar_seconds = 0.2;  // between redrawings
// In a batch log the gaps between lines double, so that a long run writes few.
constexpr double first_line_seconds = 5, longest_gap_seconds = 300;

std::atomic<bool> is_speaker = false;
bool bar_is_shown = false;
std::atomic<bool> stop_requested = false;
std::atomic<bool> has_begun_writing = false;

// Setting up a large model has no safe points, and nothing to save. SIGUSR1 asks for a checkpoint, so it waits.
void on_stop_signal(int signal) {
  stop_requested = true;
  if (has_begun_writing || signal == SIGUSR1) return;
  constexpr std::string_view message = "Stopped by a signal while setting up; nothing was written.\n";
  if (is_speaker) std::ignore = write(STDOUT_FILENO, message.data(), message.size());
  _exit(stopped_early);
}

// Under mpirun a rank's standard error is always a pipe; what counts is where mpirun's own goes.
bool on_terminal() {
  static const bool answer = [] {
    if (std::getenv("OMPI_COMM_WORLD_SIZE") == nullptr) return isatty(STDERR_FILENO) != 0;
    std::error_code unknown;
    const std::string target = std::filesystem::read_symlink(fmt::format("/proc/{}/fd/2", getppid()), unknown);
    return target.starts_with("/dev/pts/") || target.starts_with("/dev/tty");
  }();
  return answer;
}

class Console : public Observer {
 public:
  void inform(const std::string& message) override {
    clear_progress_bar();
    spdlog::info(message);
  }

  void warn(const std::string& message) override {
    clear_progress_bar();
    spdlog::warn(message);
  }

  void begin_writing() override { has_begun_writing = true; }
  bool wants_stop() override { return stop_requested; }

  void progress(std::size_t done, std::size_t total, const char* unit) override {
    if (!first_) {
      first_ = done;
      watch_.lap();
    }
    std::tie(done_, total_, unit_, seconds_for_done_, members_) =
        std::tuple(done, total, unit, watch_.seconds(), MemberCount());
    show();
  }

  void members(const MemberCount& count) override {
    members_ = count;
    show();
  }

 private:
  void show() {
    const double elapsed = watch_.seconds();
    const std::size_t newly_done = done_ - first_.value_or(done_);
    if (elapsed < std::max(next_report_, on_terminal() ? bar_seconds : first_line_seconds) ||
        newly_done + members_.running == 0 || !spdlog::should_log(spdlog::level::info))
      return;
    std::string text =
        total_ > 0 ? fmt::format("{} of {} {}", done_, total_, unit_) : fmt::format("{} {}", done_, unit_);
    if (total_ > 0 && newly_done > 0)
      text += fmt::format(", about {} left", readable_seconds(seconds_for_done_ * static_cast<double>(total_ - done_) /
                                                              static_cast<double>(newly_done)));
    if (members_.total > 0)
      text = (first_ ? text + "; " : "") +
             fmt::format("members: {} of {} done, {} running", members_.done, members_.total, members_.running);
    if (!on_terminal()) {
      next_report_ = elapsed + std::min(elapsed, longest_gap_seconds);
      return inform(text);
    }
    constexpr std::size_t width = 30;
    next_report_ = elapsed + bar_seconds;
    std::cerr << "\r\033[K" +
                     (total_ > 0 ? fmt::format("[{:<{}}] ", std::string(width * done_ / total_, '#'), width) : "") +
                     text;
    bar_is_shown = true;
  }

  std::optional<std::size_t> first_;
  std::size_t done_ = 0, total_ = 0;
  const char* unit_ = "";
  double seconds_for_done_ = 0;
  MemberCount members_;
  Stopwatch watch_;
  double next_report_ = 0;
};

}  // namespace

void start_logging(bool this_rank_speaks, bool quiet) {
  is_speaker = this_rank_speaks;
  spdlog::set_default_logger(spdlog::stderr_color_st("ipf"));
  spdlog::set_pattern("%Y-%m-%d %H:%M:%S %^%l%$: %v");
  spdlog::set_level(!is_speaker ? spdlog::level::off : (quiet ? spdlog::level::warn : spdlog::level::info));
}

Observer& console() {
  static Console only;
  return only;
}

void listen_for_stop_signals() {
  for (const int signal : {SIGUSR1, SIGTERM, SIGINT}) {
    struct sigaction action {};
    action.sa_handler = on_stop_signal;
    action.sa_flags = static_cast<int>(SA_RESTART | (signal == SIGINT ? SA_RESETHAND : 0));
    sigaction(signal, &action, nullptr);
  }
  std::signal(SIGXFSZ, SIG_IGN);  // a file-size limit then shows as a write error
}

void say(const std::string& line) {
  clear_progress_bar();
  if (is_speaker) std::cout << line << '\n';
}

void clear_progress_bar() {
  if (std::exchange(bar_is_shown, false)) std::cerr << "\r\033[K";
}

}  // namespace ipf::impl
