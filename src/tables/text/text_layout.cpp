#include "tables/text/text_layout.hpp"

#include <algorithm>
#include <array>
#include <cctype>
#include <span>
#include <utility>

#include "core/limits.hpp"
#include "core/text.hpp"
#include "tables/text/text_lines.hpp"

namespace ipf::impl {
namespace {

bool looks_like_time(std::string_view cell) {
  return begins_like_a_number(cell) || parse_instant(cell, DateOrder::dmy).has_value();
}

/// The USGS's tables give each column's width and type under its name, as in `5s 20d 14n`.
bool is_line_of_widths(const LineCells& cells) {
  return cells.size() > 1 && std::ranges::all_of(cells, [](std::string_view cell) {
           return cell.size() > 1 && cell.find_first_not_of("0123456789") == cell.size() - 1 &&
                  std::string_view("sdnSDN").find(cell.back()) != std::string_view::npos;
         });
}

/// Tells the rows from the notes and comments about them.
class RowFinder : TextLines {
 public:
  using TextLines::TextLines;

  TextLayout read() {
    find_columns(*this);
    for (std::size_t k = 0; k < layout.names.size(); ++k) {
      const std::string name = plain_name(layout.names[k]);
      if (!spec.every && name == plain_name(spec.time[0]) && !time_column_) time_column_ = k;
      if (wanted.contains(name)) wanted_columns_.push_back(k);
    }
    const std::size_t after_header = next;
    if (time_column_ || spec.every) read_rows();  // otherwise the caller will name the missing column
    if (layout.lines.empty() && !spec.every && spec.columns.empty() && spec.time.size() == 1) {
      if (std::optional<TextLayout> turned = with_dates_as_rows(*this, after_header - 1)) return std::move(*turned);
    }
    return std::move(layout);
  }

 private:
  template <class... Arguments>
  void caution(std::size_t line, fmt::format_string<Arguments...> cause, Arguments&&... arguments) {
    layout.cautions.push_back(at(line).describe(fmt::format(cause, std::forward<Arguments>(arguments)...)));
  }

  /// Gives each cell of a row with gaps to the one name that it stands under.
  [[nodiscard]] bool place_by_position(std::string_view line, LineCells& cells) const {
    LineCells placed(layout.names.size());
    for (const std::string_view cell : cells) {
      const auto above = [&](std::string_view name) {
        const long begin = (name.data() - header_line.data()) - (cell.data() - line.data());
        return begin < static_cast<long>(cell.size()) && begin + static_cast<long>(name.size()) > 0;
      };
      if (std::ranges::count_if(header_cells, above) != 1) return false;
      std::string_view& slot =
          placed[static_cast<std::size_t>(std::ranges::find_if(header_cells, above) - header_cells.begin())];
      if (!slot.empty()) return false;
      slot = cell;
    }
    cells = std::move(placed);
    return true;
  }

  [[nodiscard]] bool fits_time_format(const LineCells& cells) const {
    if (spec.time_format.empty() || !time_column_ || *time_column_ >= cells.size()) return false;
    std::string text(cells[*time_column_]);
    for (const std::string& name : std::span(spec.time).subspan(1)) {
      const auto k = static_cast<std::size_t>(std::ranges::find(layout.names, plain_name(name), plain_name) -
                                              layout.names.begin());
      if (k < cells.size()) text += fmt::format(" {}", cells[k]);
    }
    return parse_by_format(text, spec.time_format).has_value();
  }

  /// A line of words, such as units or a source note: no time, and no number where a value would be.
  [[nodiscard]] bool is_note(const LineCells& cells) const {
    if (time_column_ && *time_column_ < cells.size() && looks_like_time(cells[*time_column_])) return false;
    return std::ranges::none_of(wanted_columns_, [&](std::size_t k) {
      if (k >= cells.size()) return false;
      if (begins_with_spreadsheet_error(cells[k]) && !time_column_) return true;
      return time_column_ ? cells[k] != "1" && parse_number(cells[k])
                          : begins_like_a_number(cells[k]) || is_missing(cells[k]);
    });
  }

  [[nodiscard]] bool is_listed_missing(std::string_view cell) const {
    return std::ranges::any_of(spec.missing,
                               [&](const auto& codes) { return std::ranges::count(codes.second, cell) > 0; });
  }
  [[nodiscard]] bool is_missing(std::string_view cell) const {
    return is_missing_word(cell) || is_listed_missing(cell);
  }

  /// After the rows a note may hold numbers too, as "(C) 2020 Some Body", "Total 12.5" and "3 rows selected" do.
  [[nodiscard]] bool is_footer(const LineCells& cells) const {
    if (layout.lines.empty() || cells.empty()) return false;
    const auto is_words = [&](std::string_view cell) {
      return std::ranges::any_of(cell,
                                 [](unsigned char letter) { return std::isalpha(letter) != 0 || letter >= 0x80; }) &&
             !is_missing(cell) && !parse_number(cell) && !is_date(cell) &&
             (!begins_like_a_number(cell) || cells.size() != layout.names.size());
    };
    const std::string first = plain_name(cells[0]);
    if (!time_column_ && spec.may_end_in_totals &&
        (first == "total" || first == "sum" || first == "mean" || first == "average"))
      return true;
    const std::size_t time = time_column_.value_or(0);
    if (time_column_ && time < cells.size() && is_words(cells[time])) return true;
    return cells.size() != layout.names.size() && std::ranges::any_of(cells, is_words) &&
           (!time_column_ ||
            (cells.size() > layout.names.size() && std::ranges::count_if(cells, begins_like_a_number) <= 1));
  }

  /// R writes each row's name, in quotes, under no name in the header.
  [[nodiscard]] bool begins_with_row_name(std::size_t line, const LineCells& cells) const {
    const std::string_view text = trimmed(lines[line]);
    return cells.size() == layout.names.size() + 1 && !cells.back().empty() && text.starts_with('"') &&
           trimmed(header_line).starts_with('"') &&
           static_cast<std::size_t>(std::ranges::count(text, '"')) < 2 * cells.size();
  }

  /// Cuts the next record, which a quoted line break continues onto further lines.
  void cut_record(LineCells& cells) {
    constexpr std::size_t most_lines = 100;
    const std::size_t first = next;
    for (; next < std::min(lines.size(), first + most_lines); ++next) {
      const auto length = static_cast<std::size_t>(lines[next].data() + lines[next].size() - lines[first].data());
      if (cut({lines[first].data(), length}, layout.delimiter, cells)) return;
    }
    at(first).refuse("a quote is opened and never closed in {}; close it or remove it", in_quotes(lines[first]));
  }

  void fit_width(std::size_t line, LineCells& cells) {
    const std::size_t width = layout.names.size();
    const std::optional<std::size_t> joined = is_aligned(layout.delimiter) ? join_times_of_day(cells) : std::nullopt;
    if (joined && layout.lines.empty() && header_line.empty() && *joined + 1 < width && !holds_values(*joined + 1)) {
      caution(line,
              "{} is read as one cell, under {}; if the time of day was meant for {}, then {}.columns lacks a name",
              in_quotes(cells[*joined]), in_quotes(layout.names[*joined]), in_quotes(layout.names[*joined + 1]),
              spec.section);
    }
    while (cells.size() > width && (cells.back().empty() || cells.back().starts_with('#'))) cells.pop_back();
    if (cells.size() == width) return;
    if (cells.size() > width ||
        (is_aligned(layout.delimiter) && cells.size() > 1 && !place_by_position(lines[line], cells))) {
      at(line).refuse(
          "{} has {} cells, but there are {} columns; mend the row, quote cells that hold the delimiter, or set "
          "{}.delimiter or {}.columns",
          in_quotes(lines[line]), cells.size(), width, spec.section, spec.section);
    }
    if (!is_aligned(layout.delimiter) && layout.cautions.empty() && !layout.names.back().empty())
      caution(line, "this row is short, and perhaps others; the cells that they lack count as missing");
    cells.resize(width);
  }

  /// In a lone column without times, a blank line between rows is a missing value, and must not shift the later ones.
  void count_as_rows(const std::vector<std::size_t>& blank_lines) {
    if (time_column_ || layout.names.size() > 1 || blank_lines.empty()) return;
    if (layout.lines.empty())
      return caution(blank_lines[0],
                     "a blank line before the first row is not counted; if it is a missing value, write NA");
    if (layout.cautions.empty()) caution(blank_lines[0], "a blank line between the rows counts as a missing value");
    for (const std::size_t line : blank_lines) {
      layout.cells.emplace_back();
      layout.lines.push_back(static_cast<long>(line) + 1);
    }
  }

  /// A mark in a first column of names or flags may belong to its cell, and without times a lost row shifts the rest.
  void doubt_comments(const std::vector<std::size_t>& comments) {
    if (time_column_ == 0U || layout.lines.empty()) return;
    LineCells cells;
    for (const std::size_t line : comments) {
      const bool is_among_rows =
          static_cast<long>(line) >= layout.lines[0] && static_cast<long>(line) < layout.lines.back();
      if (!cut(lines[line], layout.delimiter, cells) || cells.size() != layout.names.size() ||
          !(time_column_ ? looks_like_time(cells[*time_column_])
                         : is_among_rows || std::ranges::any_of(cells, begins_like_a_number)))
        continue;
      return caution(line,
                     "{} is skipped as a comment, as are any like it; if it is a row, take away its first character",
                     in_quotes(lines[line]));
    }
  }

  /// A row of units may have a 1 under a name, but so may a first row whose time cannot be read.
  void doubt_note(std::size_t line, const LineCells& cells) {
    const std::string_view time = time_column_ < cells.size() ? cells[time_column_.value_or(0)] : "";
    if (time.find_first_of("0123456789") != std::string_view::npos && time.find("since") == std::string_view::npos &&
        std::ranges::any_of(wanted_columns_, [&](std::size_t k) { return k < cells.size() && cells[k] == "1"; }))
      caution(line, "{} is skipped, because its time cannot be read; if it is a row, mend it or set {}.time_format",
              in_quotes(lines[line]), spec.section);
  }

  /// Files that were joined end to end may differ in the order of their columns.
  void check_second_header(std::size_t line) {
    LineCells cells;
    if (header_line.empty() || layout.lines.empty() || static_cast<long>(line) >= layout.lines.back() ||
        !cut(comment_in(lines[line]).value_or(lines[line]), layout.delimiter, cells))
      return;
    std::unordered_map<std::string, std::size_t> places;
    for (std::size_t k = 0; k < cells.size(); ++k) places.emplace(plain_name(cells[k]), k);
    const auto is_named = [&](const std::string& name) { return places.contains(plain_name(name)); };
    const auto is_moved = [&](std::size_t k) {
      return is_named(layout.names[k]) && (k >= cells.size() || plain_name(cells[k]) != plain_name(layout.names[k]));
    };
    const auto moved = std::ranges::find_if(wanted_columns_, is_moved);
    const auto named = static_cast<std::size_t>(std::ranges::count_if(layout.names, is_named));
    if (moved == wanted_columns_.end() || named < 2 || cells.size() != layout.names.size()) return;
    const std::string cause = fmt::format(
        "{} looks like a second header, which moves column {}; put the rows below it in the first one's order, and "
        "remove it",
        in_quotes(lines[line]), in_quotes(layout.names[*moved]));
    if (named == cells.size()) at(line).refuse("{}", cause);
    caution(line, "{}", cause);  // it may be a sentence
  }

  /// Without times, only its cells tell a row of units, in which "-" and "1" mean none, from the first row.
  void doubt_first_row() {
    const std::size_t width = layout.names.size();
    if (layout.lines.size() < 2 || wanted_columns_.empty()) return;
    const auto below = [&](std::size_t k, const auto& holds) {
      std::size_t count = 0;
      for (std::size_t at = k + width; at < layout.cells.size(); at += width) count += holds(layout.cells[at]) ? 1 : 0;
      return count;
    };
    const auto is_dash = [](std::string_view cell) { return cell == "-" || cell == "--"; };
    bool has_unit = false;
    bool has_dash = false;
    bool may_be_row = false;
    for (std::size_t k = 0; k < width; ++k) {
      const std::string_view cell = layout.cells[k];
      const bool is_wanted = std::ranges::count(wanted_columns_, k) > 0;
      if (cell.empty() || cell == "1") {
        may_be_row = may_be_row || !cell.empty();
      } else if (begins_like_a_number(cell) || is_listed_missing(cell) || (is_missing_word(cell) && !is_dash(cell))) {
        return;
      } else if (is_dash(cell)) {
        has_dash = has_dash || is_wanted;
        may_be_row = may_be_row || below(k, is_dash) > 0;
      } else {
        const bool is_over_numbers = 2 * below(k, begins_like_a_number) >= layout.lines.size();
        (is_over_numbers ? has_unit : may_be_row) = true;
      }
    }
    if (!has_unit && !has_dash) return;
    const auto line = static_cast<std::size_t>(layout.lines[0] - 1);
    if (!has_unit && (may_be_row || width == 1)) {
      return caution(line,
                     "{} counts as a row with a missing value; if it gives units, begin it with #, or else write NA",
                     in_quotes(lines[line]));
    }
    caution(line, "{} is taken for units, and not counted as a row; if it is one, write NA for what it lacks",
            in_quotes(lines[line]));
    layout.cells.erase(layout.cells.begin(), layout.cells.begin() + static_cast<long>(width));
    layout.lines.erase(layout.lines.begin());
    ++layout.skipped_lines;
  }

  /// Many whole files lack a last line end, but few also end in a cell that is shorter than all above it.
  void doubt_last_cell() {
    const std::size_t width = layout.names.size();
    const std::size_t rows = layout.lines.size();
    if (rows < 4 || layout.lines.back() != static_cast<long>(lines.size())) return;
    std::size_t last = layout.cells.size() - 1;
    while (last % width > 0 && layout.cells[last].empty()) --last;
    for (std::size_t k = last % width; k < last; k += width) {
      if (!is_missing(layout.cells[k]) && layout.cells[k].size() <= layout.cells[last].size()) return;
    }
    caution(lines.size() - 1, "the file stops at {}, without a line end, and may be cut short; if it is whole, add one",
            in_quotes(layout.cells[last]));
  }

  // Notes may stand before the first row and after the last. Between rows, one is more likely a damaged row.
  void read_rows() {
    LineCells cells;
    std::optional<std::size_t> note_after_rows;
    std::vector<std::size_t> blank_lines;
    std::vector<std::size_t> comments;
    std::vector<std::size_t> notes;
    bool has_row_names = false;
    for (; next < lines.size(); ++next) {
      const std::size_t line = next;
      const bool is_blank_line = trimmed(lines[line]).empty();
      const bool is_row_of_tabs =
          !time_column_ && is_blank_line && layout.delimiter == '\t' && lines[line].starts_with('\t');
      if (!has_content(line) && !is_row_of_tabs) {
        (is_blank_line ? blank_lines : comments).push_back(line);
        continue;
      }
      cut_record(cells);
      if (layout.lines.empty()) has_row_names = begins_with_row_name(line, cells);
      if (has_row_names && cells.size() > layout.names.size() && trimmed(lines[line]).starts_with('"'))
        cells.erase(cells.begin());
      if (time_column_ && std::ranges::all_of(cells, &std::string_view::empty)) continue;
      if (is_line_of_widths(cells)) {
        ++layout.skipped_lines;
        continue;
      }
      if ((is_note(cells) || is_footer(cells)) && !fits_time_format(cells)) {
        ++layout.skipped_lines;
        notes.push_back(line);
        if (!time_column_ && layout.lines.empty() && layout.cautions.empty()) {
          caution(
              line,
              "{} is not counted as a row; if it is one, mark its value as missing, or the later times are a row early",
              in_quotes(lines[line]));
        }
        if (time_column_ && layout.lines.empty()) doubt_note(line, cells);
        if (!layout.lines.empty() && cells != header_cells && !note_after_rows) note_after_rows = line;
        continue;
      }
      if (note_after_rows) {
        at(*note_after_rows)
            .refuse("{} has no readable {}; mend the row, or begin it with # if it is a note",
                    in_quotes(lines[*note_after_rows]), time_column_ ? "time" : "value");
      }
      count_as_rows(std::exchange(blank_lines, {}));
      fit_width(line, cells);
      if (layout.cells.size() > limits::table_bytes / 2)
        at(line).refuse("the table has more than {} cells", limits::table_bytes / 2);
      layout.cells.insert(layout.cells.end(), cells.begin(), cells.end());
      layout.lines.push_back(static_cast<long>(line) + 1);
    }
    for (const std::size_t line : comments) check_second_header(line);
    for (const std::size_t line : notes) check_second_header(line);
    doubt_comments(comments);
    if (spec.every) doubt_first_row();
    doubt_last_cell();
    if (note_after_rows)
      caution(*note_after_rows, "skipped the text after the last row, from {}", in_quotes(lines[*note_after_rows]));
  }

  std::optional<std::size_t> time_column_;
  std::vector<std::size_t> wanted_columns_;
};

}  // namespace

bool is_missing_word(std::string_view cell) {
  constexpr std::array<std::string_view, 12> words{"",     "na",   "nan",  "-nan", "n/a", "#n/a",
                                                   "<na>", "null", "none", "-",    "--",  "."};
  return cell.size() <= 4 && std::ranges::find(words, lowercase(cell)) != words.end();
}

std::string unescaped(std::string_view cell) {
  std::string text(cell);
  for (std::size_t at = text.find("\"\""); at != std::string::npos; at = text.find("\"\"", at + 1)) text.erase(at, 1);
  return text;
}

TextLayout lay_out(std::string_view text, const TableSpec& spec, const std::vector<std::string>& wanted) {
  return RowFinder(text, spec, wanted).read();
}

}  // namespace ipf::impl
