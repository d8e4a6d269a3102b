#pragma once

#include <unordered_set>

#include "core/text.hpp"
#include "tables/text/text_layout.hpp"

namespace ipf::impl {

using LineCells = std::vector<std::string_view>;

constexpr char spaces = ' ';
constexpr char wide_spaces = '\v';  // two or more, for aligned columns whose cells hold single spaces

inline bool is_aligned(char delimiter) { return delimiter == spaces || delimiter == wide_spaces; }

/// Returns false if a quote is left open.
bool cut(std::string_view line, char delimiter, LineCells& cells);
/// A comment's text, or nothing if the line is not one.
std::optional<std::string_view> comment_in(std::string_view line);
bool begins_with_spreadsheet_error(std::string_view line);
bool begins_like_a_number(std::string_view cell);

/// A text's lines, and what is known so far of its layout.
struct TextLines {
  static constexpr std::size_t most_lines_before_header = 5000;

  TextLines(std::string_view text, const TableSpec& given, const std::vector<std::string>& names);

  [[nodiscard]] Origin at(std::size_t line) const { return {spec.file, static_cast<long>(line) + 1}; }
  [[nodiscard]] bool has_content(std::size_t line) const {
    return !trimmed(lines[line]).empty() && !comment_in(lines[line]);
  }

  /// "2020-02-08 12:00" is one cell, though it has a space; unless the time of day has a column of its own. Returns
  /// the last column that it made so.
  std::optional<std::size_t> join_times_of_day(LineCells& cells) const;
  [[nodiscard]] bool holds_values(std::size_t column) const;

  /// Those that the file may have.
  [[nodiscard]] std::string delimiters() const;

  const TableSpec& spec;
  std::unordered_set<std::string> wanted;
  std::vector<std::string_view> lines;
  std::size_t next = 0;  ///< the first line that is not yet read
  std::string_view header_line;
  LineCells header_cells;
  TextLayout layout;
};

/// Finds the delimiter and the columns' names, and moves on past any header.
void find_columns(TextLines& text);

/// If the header's columns are dates, the table turned so that each date is a row. `header` is the line that
/// `find_columns` took for it, which may be a later one.
std::optional<TextLayout> with_dates_as_rows(const TextLines& text, std::size_t header);

}  // namespace ipf::impl
