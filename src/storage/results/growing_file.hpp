#pragma once

#include <memory>

#include "storage/checkpoints/record.hpp"
#include "storage/files/files.hpp"
#include "storage/files/open_files.hpp"

namespace ipf::impl {

/// An output that is published again and again with more rows. Two copies take turns: the hidden one is brought up to
/// date and renamed, and the one that it replaces is hidden for the next time. So a publish costs only the new rows,
/// and yet no reader meets a part of a file. A hidden copy that is still open somewhere is left to its reader, and
/// made anew. For the root alone.
class GrowingFile {
 public:
  explicit GrowingFile(FilePath path) : path_(std::move(path)), open_files_(path_.parent_path()) {}

  /// What a copy holds.
  struct Contents {
    std::uint64_t layout = 0;  ///< a digest of all that adding rows cannot change
    RunRecord::Mark settled;
    std::size_t settled_bytes = 0;  ///< of a text
    std::uint64_t verdict = 0;      ///< a digest
  };

  struct Draft {
    std::unique_ptr<AsideFile> file;
    Contents contents;
    bool is_new = true;
  };

  /// The hidden copy if it has this layout and can be used, or else a file that does not exist yet.
  Draft take_draft(std::uint64_t layout = 0);
  void publish(Draft draft, bool durably);

 private:
  FilePath path_;
  OpenFiles open_files_;
  Draft spare_;
  Contents published_;
  std::optional<FileStamp> spare_stamp_, published_stamp_;
};

}  // namespace ipf::impl
