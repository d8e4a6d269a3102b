#pragma once

#include <nlohmann/json_fwd.hpp>

#include "cli/commands.hpp"
#include "core/warnings.hpp"
#include "ensemble/communicator.hpp"
#include "storage/files.hpp"

namespace ipf::impl {

/// The folder named by --out, locked for this run. Every call is collective.
class OutputFolder {
 public:
  enum class Holds : std::uint8_t { results, simulation };

  /// Refuses earlier outputs of the same kind, unless the options say to resume or to overwrite.
  OutputFolder(const Options& options, Communicator& communicator, Holds holds = Holds::results);

  [[nodiscard]] const FilePath& path() const { return path_; }

  /// `content` is called on the root only.
  void write(const std::string& name, const std::function<std::string()>& content, bool durably = true) const;

  /// summary.json: the keys that all commands share, and the root's `details`.
  void write_summary(const std::string& status, const nlohmann::ordered_json& details, const Warnings& warnings) const;

 private:
  FilePath path_;
  std::string command_;
  Communicator& communicator_;
  std::optional<FolderLock> lock_;
};

}  // namespace ipf::impl
