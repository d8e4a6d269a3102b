#pragma once

// storage/ keeps results, checkpoints and the inbox on disk, and holds no mathematics but checksums. Every file but the
// journal is written under another name and then renamed, so that neither a reader nor a kill ever meets a part of one.

#include <nlohmann/json_fwd.hpp>

#include "core/warnings.hpp"
#include "ensemble/communicator.hpp"
#include "storage/files/files.hpp"

namespace ipf::impl {

using Json = nlohmann::ordered_json;

/// Where a job's results go, and what to do about earlier ones there.
struct Destination {
  std::optional<FilePath> folder;  ///< without one, nothing is written
  bool resume = false;
  bool overwrite = false;
};

/// A job's folder, locked for as long as this lives; or no folder, which takes every write and keeps none.
/// Every call is collective.
class OutputFolder {
 public:
  /// Refuses earlier outputs of this kind of command, unless they are to be resumed or overwritten.
  OutputFolder(const Destination& destination, std::string command, Communicator& communicator,
               const std::function<void(const std::string&)>& warn);

  [[nodiscard]] const std::optional<FilePath>& path() const { return path_; }

  /// `content` is called on the root only.
  void write(const std::string& name, const std::function<std::string()>& content, bool durably = true) const;

  /// summary.json: the keys that all commands share, and the root's `details`. Returns what it wrote.
  Json write_summary(const std::string& status, const Json& details, const Warnings& warnings) const;

 private:
  std::optional<FilePath> path_;
  std::string command_;
  Communicator& communicator_;
  std::unique_ptr<FolderLock> lock_;
};

}  // namespace ipf::impl
