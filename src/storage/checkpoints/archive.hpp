#pragma once

// The container of all checkpoints. docs/formats.md gives its layout.

#include <functional>
#include <map>

#include "storage/files/journal.hpp"
#include "storage/hdf5/hdf5_file.hpp"

namespace ipf::impl {

constexpr std::uint64_t checkpoint_format_version = 3;

struct NamedBlock {
  std::string name;
  Block* block;
  std::size_t columns;  ///< on all ranks together
};
using NamedBlocks = std::vector<NamedBlock>;

struct Archive {
  std::uint64_t version = checkpoint_format_version;
  std::string metadata;        ///< JSON, on every rank
  Journal::Extent journal;     ///< of the part that lies in the journal's files
  std::vector<double> table;   ///< the rest of the journal, on the root
  std::vector<double> shared;  ///< on every rank
  std::map<std::string, Block> blocks;
  FilePath path;  ///< that it was read from
};

/// All but the `blocks` and the `files` is taken from the root's `head`.
void write_archive(const FilePath& path, const Archive& head, const NamedBlocks& blocks, Communicator& communicator,
                   const std::vector<SharedFile>* files = nullptr);

enum class ArchivePart : std::uint8_t { metadata, whole };

/// Reads on any number of ranks. Throws Damaged; RunError if the system cannot read it; and InputError for one from a
/// later release.
Archive read_archive(const FilePath& path, Communicator& communicator, ArchivePart part = ArchivePart::whole);

/// A run's checkpoints, oldest first.
std::vector<FilePath> list_checkpoints(const FilePath& run_folder);

/// Whether a checkpoint was ever found damaged, and set aside.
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

  /// The newest metadata that are whole. Damage is passed over in silence, since `load` reports it.
  std::optional<std::string> newest_metadata();

  bool is_empty() { return names().empty(); }
  [[nodiscard]] const FilePath& path() const { return folder_; }

 private:
  /// Oldest first.
  std::vector<std::string> names();

  FilePath folder_;
  std::size_t keep_;
  Communicator& communicator_;
};

// Whole files inside an archive: one for each member, shared out as the members are. Both calls are collective.
/// Adds this rank's files to what is to be written.
void add_files(Hdf5File::Work& work, const std::vector<SharedFile>& files, Communicator& communicator);

/// Checks this rank's share of an archive's files, if it has any, and throws Damaged. With `new_file`, also copies them
/// out. Not collective.
std::vector<SharedFile> read_files(const Hdf5File& archive, const Communicator& communicator,
                                   const std::function<SharedFile()>& new_file = {});

}  // namespace ipf::impl
