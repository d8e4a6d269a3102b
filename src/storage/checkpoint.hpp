#pragma once

#include "core/warnings.hpp"
#include "filter/estimate.hpp"
#include "filter/state.hpp"
#include "storage/archive.hpp"
#include "storage/fingerprint.hpp"

namespace ipf::impl {

/// What a run has produced so far. Only the root keeps it.
struct RunRecord {
  std::vector<Estimate> estimates;
  std::vector<std::uint64_t> digests;  ///< of each time's observation
  Warnings warnings;
  std::vector<std::uint64_t> files;  ///< digests of the inbox files that have been assimilated

  void add(const Observation& observation, Report report);
  void set_smoothed(std::vector<Smoothed> smoothed);

  /// Refuses data whose already assimilated part is not what it was, naming the first difference.
  void require_same_data(std::span<const Observation> observations, const Model& model, const TimeAxis& axis,
                         const std::string& file) const;
};

/// What a checkpoint must match.
struct RunIdentity {
  const ModelSpec& model;
  Fingerprint setup;
  std::size_t particles;
};

void write_checkpoint(const FilePath& path, const RunIdentity& identity, FilterState& state, const RunRecord& record,
                      Communicator& communicator);

/// `where` names the checkpoint in messages. Nothing is changed if it is refused.
void restore_checkpoint(Archive archive, const std::string& where, const RunIdentity& identity, FilterState& state,
                        RunRecord& record, Communicator& communicator);

}  // namespace ipf::impl
