#pragma once

#include <string>
#include <string_view>

#include "core/file.hpp"

namespace ipf::impl {

/// A file under construction, under a hidden name. Readers see the old file or the whole new one, never a part.
class AsideFile {
 public:
  explicit AsideFile(FilePath destination);
  ~AsideFile();
  AsideFile(const AsideFile&) = delete;
  AsideFile& operator=(const AsideFile&) = delete;

  [[nodiscard]] const FilePath& path() const { return aside_; }
  void write(std::string_view content) const;
  /// Claims disk space, so that a full disk shows here and not inside a library.
  void reserve(std::size_t bytes) const;
  /// `durably` also makes the file and its name survive a power cut.
  void commit(bool durably) const;

  /// Removes what killed writers left in a folder.
  static void sweep(const FilePath& folder);

 private:
  FilePath destination_, aside_;
};

void replace_file(const FilePath& path, std::string_view content, bool durably = true);
void sync_to_disk(const FilePath& path);

/// Marks a folder as in use. The kernel holds the mark, so it ends with the process, however that ends.
class FolderLock {
 public:
  /// Creates the folder, and refuses one that is unwritable or in use.
  explicit FolderLock(const FilePath& folder);
  ~FolderLock();
  FolderLock(const FolderLock&) = delete;
  FolderLock& operator=(const FolderLock&) = delete;

  /// False on a file system without locks.
  [[nodiscard]] bool is_enforced() const { return enforced_; }
  static bool is_held(const FilePath& folder);

 private:
  int descriptor_ = -1;
  bool enforced_ = true;
};

/// Refuses a folder in which no file can be made; creates it if need be.
void require_writable(const FilePath& folder);

}  // namespace ipf::impl
