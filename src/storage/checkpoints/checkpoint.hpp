#pragma once

#include "filter/analysis/state.hpp"
#include "storage/checkpoints/archive.hpp"
#include "storage/checkpoints/fingerprint.hpp"
#include "storage/checkpoints/record.hpp"

namespace ipf::impl {

class ExternalProgram;

/// What a checkpoint must match.
struct RunIdentity {
  const ModelSpec& model;
  Fingerprint setup;
  std::size_t particles;
  ExternalProgram* program;  ///< null if the model has none, and so no restart files
  /// For a service: gives the model the forcings' rows that the restored record holds. It is collective.
  std::function<void()> recall_forcings = {};
};

void write_checkpoint(const FilePath& path, const RunIdentity& identity, FilterState& state, RunRecord& record,
                      Communicator& communicator);

/// `where` names the checkpoint in messages. The state is not changed if it is refused.
void restore_checkpoint(Archive archive, const std::string& where, const RunIdentity& identity, FilterState& state,
                        RunRecord& record, Communicator& communicator);

}  // namespace ipf::impl
