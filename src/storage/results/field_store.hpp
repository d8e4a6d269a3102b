#pragma once

#include "storage/checkpoints/archive.hpp"
#include "storage/results/output_plan.hpp"

namespace ipf::impl {

/// The fields of a run so far. Each rank holds a stretch of the newest records, and all write those together to a
/// *segment*: an archive in checkpoints/fields/, named by its first record. Every call is collective.
class FieldStore {
 public:
  /// `report_damage` is told of each segment that cannot be read.
  FieldStore(const FilePath& checkpoints, const OutputPlan& plan, std::size_t every, Communicator& communicator,
             std::function<void(const std::string&)> report_damage);

  static FilePath folder_in(const FilePath& checkpoints) { return checkpoints / "fields"; }

  /// How many records so many times give.
  [[nodiscard]] std::size_t records_in(std::size_t times) const { return times / every_; }

  /// `times` have been passed, with this one.
  void add(const Estimate& estimate, const Ownership& ownership, std::size_t times);
  /// To be called before each checkpoint, so that no segment straddles one.
  void flush();
  /// Goes back to a checkpoint, and removes what was written after it.
  void restore(std::size_t times);

  /// Passes on this rank's stretch of each stored record from `first`, with where that begins. What is lost is NaN.
  void read(std::size_t first,
            const std::function<void(std::size_t record, std::size_t place, std::span<const double>)>& visit) const;

 private:
  [[nodiscard]] FilePath path_of(std::size_t first) const { return folder_ / fmt::format("{:010}.h5", first); }

  FilePath folder_;
  const OutputPlan& plan_;
  std::size_t every_;
  Communicator& communicator_;
  std::function<void(const std::string&)> report_damage_;
  std::size_t place_, length_;
  std::vector<std::size_t> segments_;
  std::size_t stored_ = 0, waiting_ = 0, most_waiting_;
  Block newest_;
};

}  // namespace ipf::impl
