#pragma once

#include <string>

#include "core/stopwatch.hpp"

namespace ipf::impl {

/// The log goes to standard error, from one rank.
void start_logging(bool this_rank_speaks, bool quiet);
void log_info(const std::string& message);
void log_warning(const std::string& message);

/// A line of a command's result, on standard output.
void say(const std::string& line);

/// A bar with the time left on a terminal; plain lines, now and then, in a batch log.
class Progress {
 public:
  /// `total` is 0 if it is not known.
  Progress(std::string unit, std::size_t already_done, std::size_t total)
      : unit_(std::move(unit)), first_(already_done), total_(total) {}
  ~Progress();
  Progress(const Progress&) = delete;
  Progress& operator=(const Progress&) = delete;

  void update(std::size_t done);

 private:
  std::string unit_;
  std::size_t first_, total_;
  Stopwatch watch_;
  double next_report_ = 0;
};

}  // namespace ipf::impl
