#pragma once

#include "core/file.hpp"

namespace ipf::impl {

/// The node's memory in bytes, or the least limit of this process's control groups, as a batch job has. `root` is
/// where proc/ and sys/ lie.
double memory_limit(const FilePath& root = "/");

/// The most that this process has held, in bytes.
double peak_memory();

}  // namespace ipf::impl
