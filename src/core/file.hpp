#pragma once

#include <filesystem>
#include <string>

#include "core/error.hpp"

namespace ipf::impl {

using FilePath = std::filesystem::path;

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

}  // namespace ipf::impl
