#pragma once

#include <string>

#include "core/error.hpp"

namespace ipf::impl {

/// A file's bytes as UTF-8 with LF line ends, without a byte-order mark, and with typographic spaces and minus signs
/// made plain. Without a named `encoding`, UTF-16 and UTF-32 are recognised, and what is not UTF-8 is Windows-1252.
std::string decode_text(std::string bytes, const Origin& file, const std::string& encoding = "");

}  // namespace ipf::impl
