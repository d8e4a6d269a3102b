#pragma once

#include "cli/output_folder.hpp"
#include "cli/schedule.hpp"
#include "filter/filter.hpp"
#include "inference/setup.hpp"
#include "storage/checkpoint.hpp"

namespace ipf::impl {

/// A filter with its folder: what `run` and `serve` share. Every call is collective.
class FilterJob {
 public:
  FilterJob(const Options& options, Setup& setup, const Data& data, Communicator& communicator);

  /// Goes back to the newest good checkpoint, if there is any.
  void resume();

  void assimilate(const Observation& observation);
  void checkpoint();

  /// estimates.csv and summary.json, for those who watch.
  void report(const std::string& status);
  /// Those, result.h5 and the forecast.
  void publish(const std::string& status);

  /// Runs `work`, and if that fails, says so in the folder.
  ExitStatus recording_failure(const std::function<ExitStatus()>& work);

  /// The closing summary, for a person.
  void say_summary(ExitStatus status);

  [[nodiscard]] const FilterState& state() { return filter_->state(); }
  [[nodiscard]] std::optional<double> until() const { return until_; }

  RunRecord record;
  Timetable timetable;
  std::optional<std::size_t> total_times;

 private:
  void record_unsettled();
  nlohmann::ordered_json figures();
  nlohmann::ordered_json costs();

  Setup& setup_;
  Communicator& communicator_;
  std::optional<double> until_;
  RunIdentity identity_;
  std::optional<Warnings::Kind> setup_warnings_;
  std::optional<OutputFolder> folder_;
  CheckpointFolder checkpoints_;
  std::optional<Filter> filter_;
  std::optional<std::size_t> checkpointed_index_;
  double seconds_ = 0;
  Traffic traffic_;
  std::string error_;
};

}  // namespace ipf::impl
