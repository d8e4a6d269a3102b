#pragma once

#include <unordered_set>

#include "filter/analysis/estimate.hpp"
#include "storage/files/journal.hpp"
#include "tables/observations.hpp"

namespace ipf::impl {

/// What a run has produced so far. Only the root keeps it. An estimate is *settled* once the smoother will not change
/// it, and then goes to the journal, so that memory does not grow with the run's age.
class RunRecord {
 public:
  /// A place between two estimates.
  struct Mark {
    std::size_t place = 0;  ///< in the journal, if it follows a settled one
    std::size_t times = 0;
    std::size_t rows = 0;  ///< of the data, that have a value
  };

  explicit RunRecord(std::optional<FilePath> journal_folder = {}) : journal_(std::move(journal_folder)) {}

  /// `digest` is that of the time's data.
  void add(Estimate estimate, std::uint64_t digest = 0);
  void set_smoothed(std::vector<Smoothed> smoothed);
  /// Settles all but so many of the newest.
  void settle(std::size_t left);

  // The inbox files that have been assimilated, by their digests.
  void add_file(std::uint64_t digest, std::span<const double> forcing_rows = {});
  /// What those files gave the forcings, one after another.
  [[nodiscard]] std::vector<double> forcing_rows() const;
  [[nodiscard]] bool has_file(std::uint64_t digest) const { return files_.contains(digest); }

  [[nodiscard]] Mark settled() const { return {journal_.end(), settled_.times, settled_.rows}; }
  [[nodiscard]] Mark end() const { return end_; }
  [[nodiscard]] bool has_several_rows_at_a_time() const { return has_several_; }

  /// Passes on the settled estimates after a mark, in batches of bounded size.
  void read_settled(const Mark& from, const std::function<void(std::span<const Estimate>)>& visit) const;
  [[nodiscard]] std::span<const Estimate> unsettled() const { return unsettled_; }
  /// Passes on the settled estimates after a mark, and then the unsettled ones.
  void read(const Mark& from, const std::function<void(std::span<const Estimate>)>& visit) const;

  /// Refuses data whose already assimilated part is not what it was, naming the first difference.
  void require_same_data(std::span<const Observation> observations, const TableSpec& source, Evaluator& evaluator,
                         const TimeAxis& axis) const;

  /// Syncs the journal. Returns its extent, and the table that a checkpoint must hold: its tail, then the unsettled.
  std::pair<Journal::Extent, std::vector<double>> store();
  void restore(Journal::Extent extent, std::span<const double> table, std::size_t unsettled_count);

  Warnings warnings;

 private:
  void count(const Estimate& estimate, Mark& mark);

  Journal journal_;
  Mark settled_, end_;
  bool has_several_ = false;
  std::vector<Estimate> unsettled_;
  std::vector<std::uint64_t> unsettled_digests_;
  std::unordered_set<std::uint64_t> files_;
};

/// One estimate for each row of the data that has a value, with only its time and its observations' fields.
std::vector<Estimate> row_by_row(std::span<const Estimate> estimates);

}  // namespace ipf::impl
