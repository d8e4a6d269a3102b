#pragma once

#include "core/file.hpp"

namespace ipf::impl {

/// Tells whether a folder's files are open in other processes, as far as its file system can. The kernel refuses a
/// lease on such a file; but NFS and its like also refuse one on any file that the server has not delegated.
class OpenFiles {
 public:
  explicit OpenFiles(const FilePath& folder);

  /// Always false on a network file system.
  [[nodiscard]] bool has_writer(const FilePath& file) const;
  /// On a network file system, it sees only a reader that holds a lock, as HDF5 and netCDF do.
  [[nodiscard]] bool has_reader(const FilePath& file) const;

 private:
  bool leases_tell_ = false;
};

}  // namespace ipf::impl
