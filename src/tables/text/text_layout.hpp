#pragma once

#include "core/limits.hpp"
#include "tables/rows/table.hpp"

namespace ipf::impl {

/// A text file cut into cells: its delimiter and header found, and its titles, comments and notes set aside.
struct TextLayout {
  std::vector<std::string> names;
  std::vector<std::string_view> cells;  ///< row by row; they point into the text
  std::vector<long> lines;
  std::vector<long> column_lines;  ///< if the file has its dates as columns, so that each of ours is a line
  char delimiter = ',';
  std::size_t skipped_lines = 0;
  std::vector<std::string> cautions;
};

/// A cell's text, with each doubled quote as one.
std::string unescaped(std::string_view cell);

/// NA and the like, or nothing at all.
bool is_missing_word(std::string_view cell);

TextLayout lay_out(std::string_view text, const TableSpec& spec, const std::vector<std::string>& wanted);

/// A file's bytes as UTF-8 with LF line ends, without a byte-order mark, and with typographic spaces and minus signs
/// made plain. Without a named `encoding`, UTF-16 and UTF-32 are recognised, and what is not UTF-8 is Windows-1252.
/// A gzip file is unpacked first, up to `most_bytes`.
std::string decode_text(std::string bytes, const Origin& file, const std::string& encoding = "",
                        std::size_t most_bytes = limits::table_bytes);

}  // namespace ipf::impl
