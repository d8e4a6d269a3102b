#include <algorithm>
#include <utility>

#include "tables/text/text_lines.hpp"

namespace ipf::impl {
namespace {

std::optional<std::size_t> width_of_data(const TextLines& text, std::size_t from, char delimiter) {
  constexpr std::size_t reach = 20;
  LineCells cells;
  std::optional<std::size_t> width;
  for (std::size_t line = from; line < std::min(text.lines.size(), from + reach); ++line) {
    if (!text.has_content(line)) continue;
    width = 0;
    if (cut(text.lines[line], delimiter, cells) && std::ranges::any_of(cells, begins_like_a_number))
      return cells.size();
  }
  return width;
}

/// The header is the line that names the most wanted columns. A title or a comment may name them too, so among
/// equals it is the one as wide as the data, then one that is not a comment, then the first.
void find_header(TextLines& text, const std::string& delimiters) {
  std::tuple<std::size_t, bool, bool, std::size_t> best{};
  std::optional<std::size_t> header;
  LineCells cells;
  const std::size_t end = std::min(text.lines.size(), text.next + TextLines::most_lines_before_header);
  for (std::size_t line = text.next;
       line < end && !(std::get<0>(best) == text.wanted.size() && std::get<1>(best) && std::get<2>(best)); ++line) {
    const std::optional<std::string_view> comment = comment_in(text.lines[line]);
    for (const char delimiter : delimiters) {
      if (!cut(comment.value_or(text.lines[line]), delimiter, cells) ||
          std::ranges::all_of(cells, [](std::string_view cell) { return cell.empty() || begins_like_a_number(cell); }))
        continue;
      std::unordered_set<std::string> named;
      for (const std::string_view cell : cells) {
        if (std::string name = plain_name(cell); text.wanted.contains(name)) named.insert(std::move(name));
      }
      if (named.size() < std::get<0>(best)) continue;
      const bool fits = width_of_data(text, line + 1, delimiter).value_or(cells.size()) == cells.size();
      const std::tuple merit{named.size(), fits, !comment, named.empty() && fits ? cells.size() : 0};
      if (header && merit <= best) continue;
      best = merit;
      header = line;
      text.layout.delimiter = delimiter;
      text.layout.names.clear();
      std::ranges::transform(cells, std::back_inserter(text.layout.names), unescaped);
      text.header_cells = cells;
    }
  }
  if (!header) {
    text.at(text.next).refuse(
        "found no header line; name the columns in the file's first line, or list them in {}.columns",
        text.spec.section);
  }
  for (; text.next < *header; ++text.next) text.layout.skipped_lines += text.has_content(text.next) ? 1 : 0;
  text.header_line = text.lines[text.next++];
}

void fit_given_columns(TextLines& text, const std::string& delimiters) {
  text.layout.names = text.spec.columns;
  text.layout.delimiter = delimiters[0];
  std::size_t most = 0;
  std::size_t most_split = 0;
  LineCells cells;
  for (const char delimiter : delimiters) {
    std::size_t fitting = 0;
    std::size_t split = 0;
    for (std::size_t line = text.next;
         line < std::min(text.lines.size(), text.next + TextLines::most_lines_before_header); ++line) {
      if (!text.has_content(line) || !cut(text.lines[line], delimiter, cells)) continue;
      if (is_aligned(delimiter)) text.join_times_of_day(cells);
      fitting += cells.size() == text.layout.names.size() ? 1 : 0;
      split += cells.size() > 1 ? 1 : 0;
    }
    // If none fits, one that splits the rows lets the refusal count their cells.
    if (most == 0 && text.layout.names.size() > 1 && split > std::exchange(most_split, std::max(most_split, split)))
      text.layout.delimiter = delimiter;
    // Decimal commas can make a comma fit as well as the true delimiter, but never the other way round.
    if (fitting > most || (fitting == most && most > 0 && text.layout.delimiter == ',' && !is_aligned(delimiter))) {
      most = fitting;
      text.layout.delimiter = delimiter;
    }
  }
}

}  // namespace

void find_columns(TextLines& text) {
  std::string delimiters = text.delimiters();
  if (text.next < text.lines.size() && text.lines[text.next].starts_with("sep=") && text.lines[text.next].size() == 5)
    delimiters = text.lines[text.next++].substr(4);
  if (text.spec.columns.empty()) return find_header(text, delimiters);
  fit_given_columns(text, delimiters);
}

}  // namespace ipf::impl
