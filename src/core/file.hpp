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

 private:
  int number_;
};

/// `named_at` is where the user gave the path.
std::string read_file(const FilePath& path, std::size_t most_bytes, const Origin& named_at);

}  // namespace ipf::impl
