#include <algorithm>

#include "tables/text/text_lines.hpp"

namespace ipf::impl {
namespace {

/// A header such as `Province,Country,1/22/20,1/23/20`.
struct DatedHeader {
  std::size_t line;
  char delimiter;
  std::size_t labels;  ///< the columns before the first date
  LineCells dates;
};

bool is_column_date(std::string_view cell, const TableSpec& spec) {
  if (!spec.time_format.empty()) return parse_by_format(std::string(cell), spec.time_format).has_value();
  const bool is_year = cell.size() == 4 && cell.find_first_not_of("0123456789") == std::string_view::npos;
  return is_year || is_date(cell) || parse_instant(cell);
}

std::optional<DatedHeader> find_dated_header(const TextLines& text, std::size_t last) {
  const auto is_a_date = [&](std::string_view cell) { return is_column_date(cell, text.spec); };
  LineCells cells;
  for (std::size_t line = text.spec.skip; line <= last; ++line) {
    for (const char delimiter : text.delimiters()) {
      if (!text.has_content(line) || !cut(text.lines[line], delimiter, cells)) continue;
      while (!cells.empty() && cells.back().empty()) cells.pop_back();
      const auto first = std::ranges::find_if(cells, is_a_date);
      if (first != cells.begin() && cells.end() - first > 1 && std::all_of(first, cells.end(), is_a_date) &&
          std::none_of(cells.begin(), first, begins_like_a_number))
        return DatedHeader{line, delimiter, static_cast<std::size_t>(first - cells.begin()), {first, cells.end()}};
    }
  }
  return std::nullopt;
}

/// A line of the file, which becomes a column.
struct Series {
  std::size_t line;
  LineCells cells;
  std::string full_name;  ///< its labels that are words, with spaces between
};

std::vector<Series> read_series(const TextLines& text, const DatedHeader& header, TextLayout& layout) {
  const std::size_t width = header.labels + header.dates.size();
  std::vector<Series> all;
  LineCells cells;
  for (std::size_t line = header.line + 1; line < text.lines.size(); ++line) {
    if (!text.has_content(line)) continue;
    const bool is_cut = cut(text.lines[line], header.delimiter, cells);
    while (cells.size() > width && cells.back().empty()) cells.pop_back();
    if (is_cut && cells.size() <= header.labels) {
      ++layout.skipped_lines;
      continue;
    }
    if (!is_cut || cells.size() != width) {
      text.at(line).refuse(
          "{} does not have the {} cells of the dates' line; mend it, or begin it with # if it is a note",
          in_quotes(text.lines[line]), width);
    }
    std::string name;
    for (std::size_t k = 0; k < header.labels; ++k) {
      if (!cells[k].empty() && !parse_number(cells[k])) name += (name.empty() ? "" : " ") + unescaped(cells[k]);
    }
    all.push_back({line, cells, name});
    if (all.size() * width > limits::table_bytes / 2)
      text.at(line).refuse("the table has more than {} cells", limits::table_bytes / 2);
  }
  return all;
}

/// A series goes by its full name, or by one of its labels if that is wanted and is no series' full name.
std::vector<std::string> names_of(const std::vector<Series>& all, std::size_t labels, const TextLines& text) {
  std::unordered_set<std::string> full_names;
  for (const Series& series : all) full_names.insert(plain_name(series.full_name));
  std::map<std::string, const Series*> taken;
  std::vector<std::string> names;
  for (const Series& series : all) {
    std::string name = series.full_name;
    for (std::size_t k = 0; k < labels && !text.wanted.contains(plain_name(name)); ++k) {
      const std::string label = plain_name(series.cells[k]);
      if (name.empty() || (text.wanted.contains(label) && !full_names.contains(label)))
        name = unescaped(series.cells[k]);
    }
    if (const auto [first, is_new] = taken.emplace(name, &series); !is_new && text.wanted.contains(plain_name(name))) {
      text.at(series.line)
          .refuse(
              "{} names both this line and line {}; choose one by all its labels, as in value = \"`{}`\", or remove "
              "one",
              in_quotes(name), first->second->line + 1, series.full_name);
    }
    names.push_back(name);
  }
  return names;
}

}  // namespace

std::optional<TextLayout> with_dates_as_rows(const TextLines& text, std::size_t header_line) {
  const std::optional<DatedHeader> header = find_dated_header(text, header_line);
  if (!header) return std::nullopt;
  TextLayout layout{.names = {text.spec.time[0]}, .delimiter = header->delimiter};
  const std::vector<Series> all = read_series(text, *header, layout);
  if (all.empty()) return std::nullopt;
  std::ranges::move(names_of(all, header->labels, text), std::back_inserter(layout.names));
  layout.lines.assign(header->dates.size(), static_cast<long>(header->line) + 1);
  layout.column_lines.push_back(layout.lines[0]);
  for (const Series& series : all) layout.column_lines.push_back(static_cast<long>(series.line) + 1);
  for (std::size_t k = 0; k < header->dates.size(); ++k) {
    layout.cells.push_back(header->dates[k]);
    for (const Series& series : all) layout.cells.push_back(series.cells[header->labels + k]);
  }
  return layout;
}

}  // namespace ipf::impl
