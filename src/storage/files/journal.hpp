#pragma once

#include <functional>
#include <optional>
#include <span>
#include <vector>

#include "core/file.hpp"

namespace ipf::impl {

/// A stored file that could be read, and is not what was written.
struct Damaged : RunError {
  using RunError::RunError;
};

/// Lists of numbers that are only ever added to, such as a run's estimates. The newest, its *tail*, are in memory and
/// go into each checkpoint. The others are in two equal files, of which a checkpoint holds only the extent, so that its
/// cost does not grow. docs/formats.md gives the layout. For the root alone.
class Journal {
 public:
  /// How many numbers the files hold, and their checksum.
  struct Extent {
    std::uint64_t numbers = 0, checksum = 0;
  };

  /// Without a folder, all of it is tail.
  explicit Journal(std::optional<FilePath> folder = {}) : folder_(std::move(folder)) {}

  /// Never fails: if the files cannot be written, `sync` says so.
  void append(std::span<const double> list);

  /// The place of the next list.
  [[nodiscard]] std::size_t end() const { return stored_.numbers + tail_.size(); }

  /// Passes on each list from a place to the end.
  void read(std::size_t place, const std::function<void(std::span<const double>)>& visit) const;

  /// Makes the files survive a power cut.
  Extent sync();
  [[nodiscard]] const std::vector<double>& tail() const { return tail_; }

  /// Goes back to what a checkpoint holds. What the files have beyond it is dropped when they are next written.
  void restore(Extent stored, std::vector<double> tail);

  /// Checks both files, and replaces a bad one by the other. Returns its name. Throws Damaged if both are bad.
  static std::optional<FilePath> mend(const FilePath& folder, Extent extent);

  static std::array<FilePath, 2> files_in(const FilePath& folder) {
    return {folder / "journal", folder / "journal.copy"};
  }

 private:
  void store_tail();

  std::optional<FilePath> folder_;
  Extent stored_;
  std::vector<double> tail_;
  bool is_synced_ = true;
  bool has_failed_ = false;
};

}  // namespace ipf::impl
