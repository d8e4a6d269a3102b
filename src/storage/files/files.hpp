#pragma once

#include <optional>
#include <span>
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
  [[nodiscard]] const FilePath& destination() const { return destination_; }
  /// Replaces all from `offset` on.
  void write(std::string_view content, std::size_t offset = 0) const;
  /// Claims disk space for a file of this size, so that a full disk shows here and not inside a library.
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

/// Replaces all of a file from `offset` on. A failure names `blamed`.
void write_from(const FilePath& path, std::size_t offset, std::string_view content, const FilePath& blamed);

/// Returns how many bytes it got, which is fewer than asked only at the end of the file.
std::size_t read_at(const Descriptor& file, std::size_t offset, std::span<char> bytes, const FilePath& blamed);

[[noreturn]] void fail_to_write(const FilePath& path, int error);
/// For a stored file that may well be whole.
[[noreturn]] void fail_to_read(const FilePath& path, int error);

/// Changes whenever a file is written to or replaced.
struct FileStamp {
  std::uintmax_t inode = 0, size = 0;
  std::int64_t modified = 0;  ///< nanoseconds

  bool operator==(const FileStamp&) const = default;
};

/// A file's stamp; nothing if there is no such file.
std::optional<FileStamp> stamp_of(const FilePath& path);

/// Marks a folder as in use. The kernel holds the mark, so it ends with the process, however that ends.
class FolderLock {
 public:
  /// Creates the folder, and refuses one that is unwritable or in use.
  explicit FolderLock(const FilePath& folder);

  /// False on a file system without locks.
  [[nodiscard]] bool is_enforced() const { return enforced_; }
  static bool is_held(const FilePath& folder);

 private:
  Descriptor file_;
  bool enforced_ = true;
};

/// Refuses a folder in which no file can be made; creates it if need be. Returns the folder.
FilePath require_writable(const FilePath& folder);

}  // namespace ipf::impl
