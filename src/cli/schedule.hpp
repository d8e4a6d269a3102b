#pragma once

#include <string>

#include "core/stopwatch.hpp"

namespace ipf::impl {

class Communicator;
struct CheckpointSettings;

/// Makes SIGUSR1, SIGTERM and SIGINT ask for a stop at the next safe point. A second SIGINT ends the process at once.
void listen_for_stop_signals();

/// Seconds from a flag's value, such as "55m".
double duration_option(const std::string& flag, const std::string& value);

/// Says at each safe point what is due. The ranks agree, whatever their clocks and whichever got a signal.
class Timetable {
 public:
  /// `checkpoint_bytes` stands in for the time of a checkpoint until one has been timed.
  Timetable(const CheckpointSettings& settings, const std::string& walltime, double checkpoint_bytes,
            Communicator& communicator);

  struct Due {
    bool stop, checkpoint, report;
  };

  /// `count` is the number of observations, or other units of work, done in all.
  Due check(std::size_t count);

  void checkpointed(std::size_t count, double seconds);
  void reported(double seconds);

  /// After a check that said stop.
  [[nodiscard]] std::string stop_reason() const { return signalled_ ? "a signal" : "the wall time"; }

  /// Where counting begins, and work after a wait.
  void start_at(std::size_t count);

 private:
  const CheckpointSettings& settings_;
  Communicator& communicator_;
  double walltime_;
  double checkpoint_seconds_;
  double longest_cycle_ = 0;
  double report_interval_ = 1;
  std::size_t last_count_ = 0;
  bool signalled_ = false;
  Stopwatch cycle_, since_checkpoint_, since_report_;
};

}  // namespace ipf::impl
