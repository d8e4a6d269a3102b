#pragma once

#include <filesystem>
#include <functional>
#include <memory>
#include <span>
#include <string>

#include "core/error.hpp"

namespace ipf::impl {

using FilePath = std::filesystem::path;
/// A file that no one changes. If it is ours, it is removed with its last owner.
using SharedFile = std::shared_ptr<const FilePath>;

/// An open file, or a negative number with the cause in errno.
class Descriptor {
 public:
  Descriptor(const FilePath& path, int flags);
  ~Descriptor();
  Descriptor(const Descriptor&) = delete;
  Descriptor& operator=(const Descriptor&) = delete;

  [[nodiscard]] int get() const { return number_; }
  /// Returns false, with the cause in errno, if what was written was lost. NFS may tell of that only now.
  bool close();

 private:
  int number_;
};

/// `named_at` is where the user gave the path.
std::string read_file(const FilePath& path, std::size_t most_bytes, const Origin& named_at);

// These move a file's bytes in pieces, as 8-byte words that are padded with zeros. `visit` gets each piece with the
// place of its first word, even after a failure. They return whether there was none.
using WordVisitor = std::function<void(std::size_t first, std::span<double> words)>;
bool read_words(const FilePath& path, std::size_t bytes, const WordVisitor& visit);
bool write_words(const FilePath& path, std::size_t bytes, const WordVisitor& fill);

/// Whether a file is marked as NetCDF or HDF5.
bool is_netcdf(const FilePath& file);

/// Whether such a file is shorter than its header says. netCDF-C would read the rest of a classic one as zeros.
bool is_cut_short(const FilePath& file);

}  // namespace ipf::impl
