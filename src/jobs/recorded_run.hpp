#pragma once

#include <set>

#include "filter/filter.hpp"
#include "filter/local/data_scatter.hpp"
#include "jobs/jobs.hpp"
#include "jobs/program_watch.hpp"
#include "jobs/run_summary.hpp"
#include "jobs/timetable.hpp"
#include "storage/checkpoints/checkpoint.hpp"
#include "storage/results/field_store.hpp"
#include "storage/results/growing_file.hpp"

namespace ipf::impl {

/// A filter with its record and its folder: what `run` and `serve` share. Every call is collective, unless it says not.
class RecordedRun {
 public:
  RecordedRun(const Job& job, const std::string& command, Setup& setup, const Data& data, const std::string& until);

  /// Goes back to the newest good checkpoint, if there is any. Returns whether it passed over a damaged one.
  bool resume();

  /// Has each resume call this, once it has the record back, and before it checks the forcings.
  void recall_forcings_by(std::function<void()> recall) { identity_.recall_forcings = std::move(recall); }

  /// For the local filter, only the root need have the numbers in its rows.
  void assimilate(const Observation& observation);
  void checkpoint();

  /// A warning about this launch or its surroundings, which going back to a checkpoint does not undo. Not collective.
  void notice(const std::string& kind, const std::string& message);

  /// Writes estimates.csv and summary.json, for those who watch.
  void report();
  /// Writes estimates.csv, summary.json, result.h5 and the forecast.
  void publish();

  /// Runs `work`, which returns whether it got to its end, and publishes the result or the failure.
  RunOutcome conclude(const std::function<bool()>& work);

  [[nodiscard]] const FilterState& state() { return filter_->state(); }
  /// Infinite if no end was named.
  [[nodiscard]] double until() const { return until_; }

  RunRecord record;
  Timetable timetable;
  std::optional<std::size_t> total_times;

 private:
  bool until_given_up(const std::function<bool()>& work);
  void keep_undamaged_result(const std::string& damage);
  void record_unsettled();
  /// The record's warnings, and those about the forecast and the unsettled estimates, which the next cycle may undo.
  Warnings present_warnings();
  void write_result();
  void write_estimates();
  Json write_summary();
  Json write_report();
  void start_outputs();
  [[nodiscard]] std::function<std::string(std::size_t)> state_namer() const;
  std::vector<Estimate> estimates_to_return();

  const Job& job_;
  Setup& setup_;
  Communicator& communicator_;
  double until_;
  RunIdentity identity_;
  std::optional<OutputPlan> plan_;
  std::optional<FieldStore> fields_;
  std::set<std::string> noticed_kinds_{"setup"};
  std::optional<OutputFolder> folder_;
  std::optional<ProgramWatch> program_watch_;
  std::optional<CheckpointFolder> checkpoints_;
  std::optional<GrowingFile> estimates_file_, result_file_;  ///< on the root
  std::optional<Filter> filter_;
  std::optional<DataScatter> scatter_;
  RunTotals totals_;
  std::optional<std::size_t> checkpointed_index_;
  std::vector<double> data_times_;  ///< for a forecast of totals
  Forecast forecast_;
  std::optional<Diagnostic> unsettled_diagnostic_;
  std::set<std::string> told_kinds_;
  double seconds_ = 0;
  Traffic traffic_;
  std::string status_ = "running";
  std::string error_;
};

}  // namespace ipf::impl
