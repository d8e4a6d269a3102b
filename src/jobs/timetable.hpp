#pragma once

#include "jobs/job.hpp"

namespace ipf::impl {

/// Says at each safe point what is due. The ranks agree, whatever their clocks and whichever was asked to stop.
class Timetable {
 public:
  /// `checkpoint_bytes` stands in for the time of a checkpoint until one has been timed.
  Timetable(const Job& job, const CheckpointSettings& settings, double checkpoint_bytes)
      : job_(job),
        settings_(settings),
        checkpoint_seconds_(guessed_latency + checkpoint_bytes / guessed_bytes_per_second) {}

  struct Due {
    bool stop, checkpoint, report;
  };

  /// `count` is the number of observations, or other units of work, done in all.
  Due check(std::size_t count);
  bool is_asked_to_stop();
  /// Whether to give up the work in hand. Not collective.
  [[nodiscard]] bool must_stop_now() const { return job_.observer.wants_stop() || would_overrun(1); }

  void checkpointed(std::size_t count, double seconds);
  void reported(double seconds);

  /// After a check that said stop.
  [[nodiscard]] Ending stop_reason() const { return asked_to_stop_ ? Ending::asked_to_stop : Ending::out_of_time; }

  /// Where counting begins, and work after a wait.
  void start_at(std::size_t count);

 private:
  static constexpr double guessed_latency = 0.05, guessed_bytes_per_second = 200e6;  // of a disk
  // Margins, since the next cycle or checkpoint may be slower than those timed, and the job's clock starts late.
  static constexpr double cycle_margin = 1.5, checkpoint_margin = 2, usable_walltime = 0.98;

  /// Whether so many more seconds of work would leave no time for a checkpoint.
  [[nodiscard]] bool would_overrun(double seconds) const {
    return job_.launched.seconds() + seconds + checkpoint_margin * checkpoint_seconds_ >
           usable_walltime * job_.walltime;
  }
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
