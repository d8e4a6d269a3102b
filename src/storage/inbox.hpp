#pragma once

#include <map>
#include <optional>
#include <vector>

#include "core/stopwatch.hpp"
#include "storage/files.hpp"

namespace ipf::impl {

/// Changes whenever a file is written to or replaced.
struct FileStamp {
  std::uintmax_t inode = 0, size = 0;
  std::int64_t modified = 0;  ///< nanoseconds

  bool operator==(const FileStamp&) const = default;
};

/// Nothing if there is no such file.
std::optional<FileStamp> stamp_of(const FilePath& path);

/// The folder in which observation files arrive. Used ones move to done/, and refused ones to rejected/.
class Inbox {
 public:
  Inbox(FilePath folder, double settle_seconds);

  struct Arrival {
    FilePath path;
    FileStamp stamp;
    /// Unchanged for the settling time, open for writing nowhere on this machine, and if text, ending with a line end.
    bool whole;
    double quiet_seconds;
  };

  /// Hidden files, and those named as unfinished (.tmp, .part, ...), are left out.
  std::vector<Arrival> scan();

  /// The files in done/.
  [[nodiscard]] std::vector<FilePath> done() const;
  void put_back(const FilePath& done_file) const;

  void mark_done(const FilePath& file) const;
  /// Writes the reason beside the file, as NAME.reason.
  void reject(const FilePath& file, const std::string& reason) const;

 private:
  struct Sighting {
    FileStamp stamp;
    Stopwatch unchanged;
  };

  [[nodiscard]] FilePath vacant_name(const std::string& subfolder, const FilePath& file) const;

  FilePath folder_;
  double settle_seconds_;
  std::map<FilePath, Sighting> sightings_;
};

}  // namespace ipf::impl
