#include "tables/text/text_lines.hpp"

#include <algorithm>
#include <array>
#include <cctype>

#include "core/limits.hpp"

namespace ipf::impl {
namespace {

bool is_blank(char letter) { return letter == ' ' || letter == '\t'; }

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

}  // namespace

bool cut(std::string_view line, char delimiter, LineCells& cells) {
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

TextLines::TextLines(std::string_view text, const TableSpec& given, const std::vector<std::string>& names)
    : spec(given) {
  for (const std::string& name : names) wanted.insert(plain_name(name));
  for (std::size_t end = 0; end != std::string_view::npos; text.remove_prefix(end + 1)) {
    end = text.find('\n');
    lines.push_back(text.substr(0, end));
    if (lines.size() > limits::times) at(0).refuse("it has more than {} lines", limits::times);
  }
  next = std::min(spec.skip, lines.size());
}

std::optional<std::size_t> TextLines::join_times_of_day(LineCells& cells) const {
  std::optional<std::size_t> joined;
  for (std::size_t k = 1; k < cells.size() && cells.size() > layout.names.size(); ++k) {
    const std::string_view both(cells[k - 1].data(),
                                static_cast<std::size_t>(cells[k].data() + cells[k].size() - cells[k - 1].data()));
    if (cells[k].find(':') == std::string_view::npos || !is_date(both)) continue;
    if (k < layout.names.size() && names_a_clock(layout.names[k]) && !holds_values(k)) continue;
    cells[k - 1] = both;
    cells.erase(cells.begin() + static_cast<long>(k));
    joined = k - 1;
  }
  return joined;
}

std::string TextLines::delimiters() const {
  return spec.delimiter.empty() ? std::string{',', ';', '\t', '|', spaces, wide_spaces} : spec.delimiter;
}

bool TextLines::holds_values(std::size_t column) const {
  const std::string name = plain_name(layout.names[column]);
  return wanted.contains(name) &&
         std::ranges::none_of(spec.time, [&](const std::string& time) { return plain_name(time) == name; });
}

}  // namespace ipf::impl
