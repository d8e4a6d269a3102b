#pragma once

// The container of all checkpoints. docs/formats.md gives its layout.

#include <functional>
#include <map>

#include "storage/hdf5_file.hpp"

namespace ipf::impl {

constexpr std::uint64_t checkpoint_format_version = 2;

using NamedBlocks = std::vector<std::pair<std::string, Block*>>;

struct Archive {
  std::uint64_t version = checkpoint_format_version;
  std::string metadata;        ///< JSON, on every rank
  std::vector<double> table;   ///< on the root
  std::vector<double> shared;  ///< on every rank
  std::map<std::string, Block> blocks;
};

/// The metadata, the table and the shared numbers are the root's.
void write_archive(const FilePath& path, const std::string& metadata, std::span<const double> table,
                   std::span<const double> shared_numbers, const NamedBlocks& blocks, std::size_t particles,
                   Communicator& communicator);

/// Reads on any number of ranks. Throws RunError for a damaged file, and InputError for one from a later release.
Archive read_archive(const FilePath& path, Communicator& communicator);

/// Oldest first.
std::vector<FilePath> list_checkpoints(const FilePath& run_folder);

/// Whether one was ever found damaged, and set aside.
bool has_damaged_checkpoint(const FilePath& run_folder);

/// A run's checkpoints/ folder. Every call is collective.
class CheckpointFolder {
 public:
  CheckpointFolder(const FilePath& run_folder, std::size_t keep, Communicator& communicator)
      : folder_(run_folder / "checkpoints"), keep_(keep), communicator_(communicator) {}

  /// Has `write` make the checkpoint with this number, then removes the oldest.
  void add(std::size_t number, const std::function<void(const FilePath&)>& write);

  /// The newest whole checkpoint, or nothing if there is none at all. Damaged ones are reported and renamed, so
  /// that they cannot crowd out good ones. If all are damaged it refuses, and renames none.
  std::optional<Archive> load(const std::function<void(const std::string&)>& report_damage);

  bool is_empty();

 private:
  FilePath folder_;
  std::size_t keep_;
  Communicator& communicator_;
};

}  // namespace ipf::impl
