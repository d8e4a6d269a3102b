#include "cli/console.hpp"

#include <spdlog/sinks/stdout_color_sinks.h>
#include <spdlog/spdlog.h>
#include <unistd.h>

#include <filesystem>
#include <iostream>
#include <utility>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

bool is_speaker = false;
bool bar_is_shown = false;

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

void clear_bar() {
  if (std::exchange(bar_is_shown, false)) std::cerr << "\r\033[K";
}

}  // namespace

void start_logging(bool this_rank_speaks, bool quiet) {
  is_speaker = this_rank_speaks;
  spdlog::set_default_logger(spdlog::stderr_color_st("ipf"));
  spdlog::set_pattern("%Y-%m-%d %H:%M:%S %^%l%$: %v");
  spdlog::set_level(!is_speaker ? spdlog::level::off : (quiet ? spdlog::level::warn : spdlog::level::info));
}

void log_info(const std::string& message) {
  clear_bar();
  spdlog::info(message);
}

void log_warning(const std::string& message) {
  clear_bar();
  spdlog::warn(message);
}

void say(const std::string& line) {
  clear_bar();
  if (is_speaker) std::cout << line << '\n';
}

Progress::~Progress() { clear_bar(); }

void Progress::update(std::size_t done) {
  const double elapsed = watch_.seconds();
  if (elapsed < std::max(next_report_, on_terminal() ? 0.2 : 5) || done <= first_ ||
      !spdlog::should_log(spdlog::level::info))
    return;
  std::string text = fmt::format("{} {}", done, unit_);
  if (total_ > 0) {
    const double left = elapsed * static_cast<double>(total_ - done) / static_cast<double>(done - first_);
    text = fmt::format("{} of {} {}, about {} left", done, total_, unit_, readable_seconds(left));
  }
  if (!on_terminal()) {
    next_report_ = elapsed + std::min(elapsed, 300.0);
    return log_info(text);
  }
  constexpr std::size_t width = 30;
  next_report_ = elapsed + 0.2;
  std::cerr << "\r\033[K" +
                   (total_ > 0 ? fmt::format("[{:<{}}] ", std::string(width * done / total_, '#'), width) : "") + text;
  bar_is_shown = true;
}

}  // namespace ipf::impl
