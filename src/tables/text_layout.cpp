#include "tables/text_layout.hpp"

#include <algorithm>
#include <array>
#include <cctype>
#include <unordered_set>
#include <utility>

#include "core/limits.hpp"
#include "core/text.hpp"
#include "tables/clock_column.hpp"

namespace ipf::impl {
namespace {

using Cells = std::vector<std::string_view>;

constexpr char spaces = ' ';
constexpr char wide_spaces = '\v';  // two or more, for aligned columns whose cells hold single spaces
constexpr std::size_t most_lines_before_header = 5000;

bool is_blank(char letter) { return letter == ' ' || letter == '\t'; }
bool is_aligned(char delimiter) { return delimiter == spaces || delimiter == wide_spaces; }

/// Where the next delimiter is.
std::size_t cell_end(std::string_view line, char delimiter) {
  if (delimiter == wide_spaces) return std::min(line.find("  "), line.find('\t'));
  return delimiter == spaces ? line.find_first_of(" \t") : line.find(delimiter);
}

/// Past the closing quote of a text that begins with an opening one; npos if there is none.
std::size_t quoted_end(std::string_view text) {
  std::size_t at = text.find('"', 1);
  while (at != std::string_view::npos && at + 1 < text.size() && text[at + 1] == '"') at = text.find('"', at + 2);
  return at == std::string_view::npos ? at : at + 1;
}

/// Returns false if a quote is left open.
bool cut(std::string_view line, char delimiter, Cells& cells) {
  cells.clear();
  while (cells.size() <= limits::columns) {
    while (!line.empty() && is_blank(line[0]) && (line[0] != delimiter || is_aligned(delimiter))) line.remove_prefix(1);
    if (line.empty() && is_aligned(delimiter)) break;
    const std::size_t quoted = line.starts_with('"') ? quoted_end(line) : 0;
    if (quoted == std::string_view::npos) return false;
    const std::size_t length = cell_end(line.substr(quoted), delimiter);
    std::string_view cell = trimmed(length == std::string_view::npos ? line : line.substr(0, quoted + length));
    const bool single_quoted = cell.size() >= 2 && cell.starts_with('\'') && cell.ends_with('\'');
    if ((quoted > 0 && cell.size() == quoted) || single_quoted) cell = trimmed(cell.substr(1, cell.size() - 2));
    cells.push_back(cell);
    if (length == std::string_view::npos) break;
    line.remove_prefix(quoted + length + 1);
  }
  return true;
}

bool begins_with_spreadsheet_error(std::string_view line) {
  constexpr std::array<std::string_view, 11> errors{"#N/A",   "#DIV/0!", "#VALUE!", "#REF!",    "#NUM!",  "#NAME?",
                                                    "#NULL!", "#NV",     "#WERT!",  "#VALEUR!", "#SPILL!"};
  if (line.starts_with('"')) line.remove_prefix(1);
  return std::ranges::any_of(errors, [&](std::string_view error) {
    return line.starts_with(error) &&
           (error == errors[0] || line.size() == error.size() || std::isalnum(line[error.size()] & 0x7f) == 0);
  });
}

/// A comment's text, or nothing if the line is not one.
std::optional<std::string_view> comment_in(std::string_view line) {
  line = trimmed(line);
  const bool marked = line.starts_with('#') || line.starts_with('%') || line.starts_with('!') ||
                      line.starts_with("//") || line.starts_with("\"#");
  if (!marked || begins_with_spreadsheet_error(line)) return std::nullopt;
  return line.substr(std::min(line.size(), line.find_first_not_of("#%!/")));
}

bool begins_like_a_number(std::string_view cell) {
  const std::size_t digit = cell.find_first_not_of("+-.,<>");
  return digit < 3 && cell[digit] >= '0' && cell[digit] <= '9';
}

bool looks_like_time(std::string_view cell) {
  return begins_like_a_number(cell) || parse_instant(cell, DateOrder::dmy).has_value();
}

class LayoutReader {
 public:
  LayoutReader(std::string_view text, const TableSpec& spec, const std::vector<std::string>& wanted) : spec_(spec) {
    for (const std::string& name : wanted) wanted_.insert(plain_name(name));
    for (std::size_t end = 0; end != std::string_view::npos; text.remove_prefix(end + 1)) {
      end = text.find('\n');
      lines_.push_back(text.substr(0, end));
      if (lines_.size() > limits::times) at(0).refuse("it has more than {} lines", limits::times);
    }
    next_ = std::min(spec.skip, lines_.size());
  }

  TextLayout read() {
    std::string delimiters =
        spec_.delimiter.empty() ? std::string{',', ';', '\t', '|', spaces, wide_spaces} : spec_.delimiter;
    if (next_ < lines_.size() && lines_[next_].starts_with("sep=") && lines_[next_].size() == 5)
      delimiters = lines_[next_++].substr(4);
    if (spec_.columns.empty()) {
      find_header(delimiters);
    } else {
      fit_given_columns(delimiters);
    }
    for (std::size_t k = 0; k < layout_.names.size(); ++k) {
      const std::string name = plain_name(layout_.names[k]);
      if (!spec_.every && name == plain_name(spec_.time[0]) && !time_column_) time_column_ = k;
      if (wanted_.contains(name)) wanted_columns_.push_back(k);
    }
    if (time_column_ || spec_.every) read_rows();  // otherwise the caller will name the missing column
    return std::move(layout_);
  }

 private:
  [[nodiscard]] Origin at(std::size_t line) const { return {spec_.file, static_cast<long>(line) + 1}; }
  [[nodiscard]] bool has_content(std::size_t line) const {
    return !trimmed(lines_[line]).empty() && !comment_in(lines_[line]);
  }

  /// The header is the line that names the most wanted columns. A title or a comment may name them too, so among
  /// equals it is the one as wide as the data, then one that is not a comment, then the first.
  void find_header(const std::string& delimiters) {
    std::tuple<std::size_t, bool, bool, std::size_t> best{};
    std::optional<std::size_t> header;
    Cells cells;
    const std::size_t end = std::min(lines_.size(), next_ + most_lines_before_header);
    for (std::size_t line = next_;
         line < end && !(std::get<0>(best) == wanted_.size() && std::get<1>(best) && std::get<2>(best)); ++line) {
      const std::optional<std::string_view> comment = comment_in(lines_[line]);
      for (const char delimiter : delimiters) {
        if (!cut(comment.value_or(lines_[line]), delimiter, cells) ||
            std::ranges::all_of(cells,
                                [](std::string_view cell) { return cell.empty() || begins_like_a_number(cell); }))
          continue;
        std::unordered_set<std::string> named;
        for (const std::string_view cell : cells) {
          if (std::string name = plain_name(cell); wanted_.contains(name)) named.insert(std::move(name));
        }
        if (named.size() < std::get<0>(best)) continue;
        const bool fits = width_of_data(line + 1, delimiter).value_or(cells.size()) == cells.size();
        const std::tuple merit{named.size(), fits, !comment, named.empty() && fits ? cells.size() : 0};
        if (header && merit <= best) continue;
        best = merit;
        header = line;
        layout_.delimiter = delimiter;
        layout_.names.clear();
        std::ranges::transform(cells, std::back_inserter(layout_.names), unescaped);
        header_cells_ = cells;
      }
    }
    if (!header) {
      at(next_).refuse("found no header line; name the columns in the file's first line, or list them in {}.columns",
                       spec_.section);
    }
    for (; next_ < *header; ++next_) layout_.skipped_lines += has_content(next_) ? 1 : 0;
    header_line_ = lines_[next_++];
  }

  [[nodiscard]] std::optional<std::size_t> width_of_data(std::size_t from, char delimiter) const {
    constexpr std::size_t reach = 20;
    Cells cells;
    std::optional<std::size_t> width;
    for (std::size_t line = from; line < std::min(lines_.size(), from + reach); ++line) {
      if (!has_content(line)) continue;
      width = 0;
      if (cut(lines_[line], delimiter, cells) && std::ranges::any_of(cells, begins_like_a_number)) return cells.size();
    }
    return width;
  }

  void fit_given_columns(const std::string& delimiters) {
    layout_.names = spec_.columns;
    layout_.delimiter = delimiters[0];
    std::size_t most = 0;
    std::size_t most_split = 0;
    Cells cells;
    for (const char delimiter : delimiters) {
      std::size_t fitting = 0;
      std::size_t split = 0;
      for (std::size_t line = next_; line < std::min(lines_.size(), next_ + most_lines_before_header); ++line) {
        if (!has_content(line) || !cut(lines_[line], delimiter, cells)) continue;
        if (is_aligned(delimiter)) join_times_of_day(cells);
        fitting += cells.size() == layout_.names.size() ? 1 : 0;
        split += cells.size() > 1 ? 1 : 0;
      }
      // If none fits, one that splits the rows lets the refusal count their cells.
      if (most == 0 && layout_.names.size() > 1 && split > std::exchange(most_split, std::max(most_split, split)))
        layout_.delimiter = delimiter;
      // Decimal commas can make a comma fit as well as the true delimiter, but never the other way round.
      if (fitting > most || (fitting == most && most > 0 && layout_.delimiter == ',' && !is_aligned(delimiter))) {
        most = fitting;
        layout_.delimiter = delimiter;
      }
    }
  }

  /// "2020-02-08 12:00" is one cell, though it has a space; unless the time of day has a column of its own. Returns
  /// the last column that it made so.
  std::optional<std::size_t> join_times_of_day(Cells& cells) const {
    std::optional<std::size_t> joined;
    for (std::size_t k = 1; k < cells.size() && cells.size() > layout_.names.size(); ++k) {
      const std::string_view both(cells[k - 1].data(),
                                  static_cast<std::size_t>(cells[k].data() + cells[k].size() - cells[k - 1].data()));
      if (cells[k].find(':') == std::string_view::npos ||
          !(parse_instant(both, DateOrder::dmy) || parse_instant(both, DateOrder::mdy)))
        continue;
      if (k < layout_.names.size() && names_a_clock(layout_.names[k]) && !holds_values(k)) continue;
      cells[k - 1] = both;
      cells.erase(cells.begin() + static_cast<long>(k));
      joined = k - 1;
    }
    return joined;
  }

  [[nodiscard]] bool holds_values(std::size_t column) const {
    const std::string name = plain_name(layout_.names[column]);
    return wanted_.contains(name) &&
           std::ranges::none_of(spec_.time, [&](const std::string& time) { return plain_name(time) == name; });
  }

  /// Gives each cell of a row with gaps to the one name that it stands under.
  [[nodiscard]] bool place_by_position(std::string_view line, Cells& cells) const {
    Cells placed(layout_.names.size());
    for (const std::string_view cell : cells) {
      const auto above = [&](std::string_view name) {
        const long begin = (name.data() - header_line_.data()) - (cell.data() - line.data());
        return begin < static_cast<long>(cell.size()) && begin + static_cast<long>(name.size()) > 0;
      };
      if (std::ranges::count_if(header_cells_, above) != 1) return false;
      std::string_view& slot =
          placed[static_cast<std::size_t>(std::ranges::find_if(header_cells_, above) - header_cells_.begin())];
      if (!slot.empty()) return false;
      slot = cell;
    }
    cells = std::move(placed);
    return true;
  }

  /// A line of words, such as units or a source note: no time, and no number where a value would be.
  [[nodiscard]] bool is_note(const Cells& cells) const {
    if (time_column_ && *time_column_ < cells.size() && looks_like_time(cells[*time_column_])) return false;
    return std::ranges::none_of(wanted_columns_, [&](std::size_t k) {
      if (k >= cells.size()) return false;
      if (begins_with_spreadsheet_error(cells[k]) && !time_column_) return true;
      return time_column_ ? cells[k] != "1" && parse_number(cells[k])
                          : begins_like_a_number(cells[k]) || is_missing(cells[k]);
    });
  }

  [[nodiscard]] bool is_missing(std::string_view cell) const {
    return is_missing_word(cell) || std::ranges::any_of(spec_.missing, [&](const auto& codes) {
             return std::ranges::count(codes.second, cell) > 0;
           });
  }

  /// After the rows a note may hold numbers too, as "(C) 2020 Some Body", "Total 12.5" and "3 rows selected" do.
  [[nodiscard]] bool is_footer(const Cells& cells) const {
    if (layout_.lines.empty() || cells.empty()) return false;
    const auto is_words = [&](std::string_view cell) {
      return std::ranges::any_of(cell,
                                 [](unsigned char letter) { return std::isalpha(letter) != 0 || letter >= 0x80; }) &&
             !is_missing(cell) && !parse_number(cell) && !parse_instant(cell, DateOrder::dmy) &&
             !parse_instant(cell, DateOrder::mdy) &&
             (!begins_like_a_number(cell) || cells.size() != layout_.names.size());
    };
    const std::string first = plain_name(cells[0]);
    if (!time_column_ && (first == "total" || first == "sum" || first == "mean" || first == "average")) return true;
    const std::size_t time = time_column_.value_or(0);
    if (time_column_ && time < cells.size() && is_words(cells[time])) return true;
    return cells.size() != layout_.names.size() && std::ranges::any_of(cells, is_words) &&
           (!time_column_ ||
            (cells.size() > layout_.names.size() && std::ranges::count_if(cells, begins_like_a_number) <= 1));
  }

  /// R writes each row's name, in quotes, under no name in the header.
  [[nodiscard]] bool begins_with_row_name(std::size_t line, const Cells& cells) const {
    const std::string_view text = trimmed(lines_[line]);
    return cells.size() == layout_.names.size() + 1 && !cells.back().empty() && text.starts_with('"') &&
           trimmed(header_line_).starts_with('"') &&
           static_cast<std::size_t>(std::ranges::count(text, '"')) < 2 * cells.size();
  }

  /// Cuts the next record, which a quoted line break continues onto further lines.
  void cut_record(Cells& cells) {
    constexpr std::size_t most_lines = 100;
    const std::size_t first = next_;
    for (; next_ < std::min(lines_.size(), first + most_lines); ++next_) {
      const auto length = static_cast<std::size_t>(lines_[next_].data() + lines_[next_].size() - lines_[first].data());
      if (cut({lines_[first].data(), length}, layout_.delimiter, cells)) return;
    }
    at(first).refuse("a quote is opened and never closed in {}; close it or remove it", in_quotes(lines_[first]));
  }

  void fit_width(std::size_t line, Cells& cells) {
    const std::size_t width = layout_.names.size();
    const std::optional<std::size_t> joined = is_aligned(layout_.delimiter) ? join_times_of_day(cells) : std::nullopt;
    if (joined && layout_.lines.empty() && header_line_.empty() && *joined + 1 < width && !holds_values(*joined + 1)) {
      layout_.cautions.push_back(at(line).describe(fmt::format(
          "{} is read as one cell, under {}; if the time of day was meant for {}, then {}.columns lacks a name",
          in_quotes(cells[*joined]), in_quotes(layout_.names[*joined]), in_quotes(layout_.names[*joined + 1]),
          spec_.section)));
    }
    while (cells.size() > width && (cells.back().empty() || cells.back().starts_with('#'))) cells.pop_back();
    if (cells.size() == width) return;
    if (cells.size() > width ||
        (is_aligned(layout_.delimiter) && cells.size() > 1 && !place_by_position(lines_[line], cells))) {
      at(line).refuse(
          "{} has {} cells, but there are {} columns; mend the row, quote cells that hold the delimiter, or set "
          "{}.delimiter or {}.columns",
          in_quotes(lines_[line]), cells.size(), width, spec_.section, spec_.section);
    }
    if (!is_aligned(layout_.delimiter) && layout_.cautions.empty() && !layout_.names.back().empty()) {
      layout_.cautions.push_back(
          at(line).describe("this row is short, and perhaps others; the cells that they lack count as missing"));
    }
    cells.resize(width);
  }

  /// In a lone column without times, a blank line between rows is a missing value, and must not shift the later ones.
  void count_as_rows(const std::vector<std::size_t>& blank_lines) {
    if (time_column_ || layout_.names.size() > 1 || blank_lines.empty()) return;
    if (layout_.lines.empty())
      return layout_.cautions.push_back(
          at(blank_lines[0])
              .describe("a blank line before the first row is not counted; if it is a missing value, write NA"));
    if (layout_.cautions.empty())
      layout_.cautions.push_back(
          at(blank_lines[0]).describe("a blank line between the rows counts as a missing value"));
    for (const std::size_t line : blank_lines) {
      layout_.cells.emplace_back();
      layout_.lines.push_back(static_cast<long>(line) + 1);
    }
  }

  /// A mark in a first column of names or flags may belong to its cell, and without times a lost row shifts the rest.
  void doubt_comments(const std::vector<std::size_t>& comments) {
    if (time_column_ == 0U || layout_.lines.empty()) return;
    Cells cells;
    for (const std::size_t line : comments) {
      const bool is_among_rows =
          static_cast<long>(line) >= layout_.lines[0] && static_cast<long>(line) < layout_.lines.back();
      if (!cut(lines_[line], layout_.delimiter, cells) || cells.size() != layout_.names.size() ||
          !(time_column_ ? looks_like_time(cells[*time_column_])
                         : is_among_rows || std::ranges::any_of(cells, begins_like_a_number)))
        continue;
      return layout_.cautions.push_back(at(line).describe(
          in_quotes(lines_[line]) +
          " is skipped as a comment, as are any like it; if it is a row, take away its first character"));
    }
  }

  /// Many whole files lack a last line end, but few also end in a cell that is shorter than all above it.
  void doubt_last_cell() {
    const std::size_t width = layout_.names.size();
    const std::size_t rows = layout_.lines.size();
    if (rows < 4 || layout_.lines.back() != static_cast<long>(lines_.size())) return;
    std::size_t last = layout_.cells.size() - 1;
    while (last % width > 0 && layout_.cells[last].empty()) --last;
    for (std::size_t k = last % width; k < last; k += width) {
      if (!is_missing(layout_.cells[k]) && layout_.cells[k].size() <= layout_.cells[last].size()) return;
    }
    layout_.cautions.push_back(
        at(lines_.size() - 1)
            .describe(
                fmt::format("the file stops at {}, without a line end, and may be cut short; if it is whole, add one",
                            in_quotes(layout_.cells[last]))));
  }

  // Notes may stand before the first row and after the last. Between rows, one is more likely a damaged row.
  void read_rows() {
    Cells cells;
    std::optional<std::size_t> note_after_rows;
    std::vector<std::size_t> blank_lines;
    std::vector<std::size_t> comments;
    bool has_row_names = false;
    for (; next_ < lines_.size(); ++next_) {
      const std::size_t line = next_;
      const bool is_blank_line = trimmed(lines_[line]).empty();
      const bool is_row_of_tabs =
          !time_column_ && is_blank_line && layout_.delimiter == '\t' && lines_[line].starts_with('\t');
      if (!has_content(line) && !is_row_of_tabs) {
        (is_blank_line ? blank_lines : comments).push_back(line);
        continue;
      }
      cut_record(cells);
      if (layout_.lines.empty()) has_row_names = begins_with_row_name(line, cells);
      if (has_row_names && cells.size() > layout_.names.size() && trimmed(lines_[line]).starts_with('"'))
        cells.erase(cells.begin());
      if (time_column_ && std::ranges::all_of(cells, &std::string_view::empty)) continue;
      if (is_note(cells) || is_footer(cells)) {
        ++layout_.skipped_lines;
        if (!time_column_ && layout_.lines.empty() && layout_.cautions.empty()) {
          layout_.cautions.push_back(at(line).describe(fmt::format(
              "{} is not counted as a row; if it is one, mark its value as missing, or the later times are a row early",
              in_quotes(lines_[line]))));
        }
        if (!layout_.lines.empty() && cells != header_cells_ && !note_after_rows) note_after_rows = line;
        continue;
      }
      if (note_after_rows) {
        at(*note_after_rows)
            .refuse("{} has no readable {}; mend the row, or begin it with # if it is a note",
                    in_quotes(lines_[*note_after_rows]), time_column_ ? "time" : "value");
      }
      count_as_rows(std::exchange(blank_lines, {}));
      fit_width(line, cells);
      if (layout_.cells.size() > limits::table_bytes / 2)
        at(line).refuse("the table has more than {} cells", limits::table_bytes / 2);
      layout_.cells.insert(layout_.cells.end(), cells.begin(), cells.end());
      layout_.lines.push_back(static_cast<long>(line) + 1);
    }
    doubt_comments(comments);
    doubt_last_cell();
    if (note_after_rows)
      layout_.cautions.push_back(
          at(*note_after_rows)
              .describe("skipped the text after the last row, from " + in_quotes(lines_[*note_after_rows])));
  }

  const TableSpec& spec_;
  std::unordered_set<std::string> wanted_;
  std::vector<std::string_view> lines_;
  std::size_t next_ = 0;
  std::string_view header_line_;
  Cells header_cells_;
  std::optional<std::size_t> time_column_;
  std::vector<std::size_t> wanted_columns_;
  TextLayout layout_;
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
  return LayoutReader(text, spec, wanted).read();
}

}  // namespace ipf::impl
