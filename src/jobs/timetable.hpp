#pragma once

#include "jobs/job.hpp"

namespace ipf::impl {

/// Says at each safe point what is due. The ranks agree, whatever their clocks and whichever was asked to stop.
class Timetable {
 public:
  /// `checkpoint_bytes` stands in for the time of a checkpoint until one has been timed.
  Timetable(const Job& job, const CheckpointSettings& settings, double checkpoint_bytes)
      : job_(job), settings_(settings), checkpoint_seconds_(0.05 + checkpoint_bytes / 200e6) {}

  struct Due {
    bool stop, checkpoint, report;
  };

  /// `count` is the number of observations, or other units of work, done in all.
  Due check(std::size_t count);
  bool is_asked_to_stop();
  /// Whether to give up the work in hand. Not collective.
  [[nodiscard]] bool must_stop_now() const {
    return job_.observer.wants_stop() || job_.launched.seconds() + 2 * checkpoint_seconds_ + 1 > 0.98 * job_.walltime;
  }

  void checkpointed(std::size_t count, double seconds);
  void reported(double seconds);

  /// After a check that said stop.
  [[nodiscard]] Ending stop_reason() const { return asked_to_stop_ ? Ending::asked_to_stop : Ending::out_of_time; }

  /// Where counting begins, and work after a wait.
  void start_at(std::size_t count);

 private:
  const Job& job_;
  const CheckpointSettings& settings_;
  double checkpoint_seconds_;
  double longest_cycle_ = 0;
  double report_interval_ = 1;
  std::size_t last_count_ = 0;
  bool asked_to_stop_ = false;
  Stopwatch cycle_, since_checkpoint_, since_report_;
};

}  // namespace ipf::impl
