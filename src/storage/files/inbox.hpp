#pragma once

#include <map>
#include <vector>

#include "core/stopwatch.hpp"
#include "storage/files/files.hpp"
#include "storage/files/open_files.hpp"

namespace ipf::impl {

/// The folder in which observation files arrive. Used ones move to done/, and refused ones to rejected/.
class Inbox {
 public:
  Inbox(FilePath folder, double settle_seconds);

  struct Arrival {
    FilePath path;
    FileStamp stamp;
    /// Unchanged for the settling time, open for writing nowhere that can be told, and not plainly cut short.
    bool whole;
    double quiet_seconds;
  };

  /// Hidden files, and those named as unfinished (.tmp, .part, ...), are left out.
  std::vector<Arrival> scan();

  [[nodiscard]] bool has_writer(const FilePath& file) const { return open_files_.has_writer(file); }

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
    bool was_whole = false;
  };

  [[nodiscard]] FilePath vacant_name(const std::string& subfolder, const FilePath& file) const;

  FilePath folder_;
  double settle_seconds_;
  OpenFiles open_files_;
  std::map<FilePath, Sighting> sightings_;
};

}  // namespace ipf::impl
