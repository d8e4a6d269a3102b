#include "tables/text/index_column.hpp"

#include <algorithm>
#include <cmath>

#include "core/text.hpp"
#include "tables/text/text_layout.hpp"

namespace ipf::impl {

IndexColumn::IndexColumn(Table& table, std::size_t column, const Labels& labels, bool admits_others)
    : table_(&table),
      column_(column),
      labels_(&labels),
      admits_others_(admits_others),
      missing_codes_(table.missing_codes(column)) {
  if (table.holds_text(column)) {
    cells_ = table.texts(column);
  } else {
    for (const double number : table.numbers(column)) cells_.push_back(std::isnan(number) ? "" : round_trip(number));
  }
  for (double index = 0; const std::string& label : labels.names()) {
    if (const std::optional<double> number = parse_number(label); number && std::isfinite(*number))
      by_number_[*number] = index;
    ++index;
  }
  std::set<std::string> seen;
  for (const std::string& cell : admits_others ? std::span(cells_) : std::span<std::string>())
    seen.emplace(trimmed(cell));
  for (const std::string& label : labels.names()) {
    if (seen.empty() || seen.contains(label) || parse_number(label)) continue;
    table.cautions.push_back(Origin{table.origin(0).file}.describe(
        fmt::format("no row has {} in column {}{}", in_quotes(label), in_quotes(table.names()[column]),
                    suggestion(label, {seen.begin(), seen.end()}))));
  }
}

double IndexColumn::at(std::size_t row) const {
  std::string cell(trimmed(cells_[row]));
  if (cell.starts_with('\'') && !labels_->find(cell)) cell.erase(0, 1);  // as a spreadsheet marks text
  if (const std::optional<std::size_t> found = labels_->find(cell)) return static_cast<double>(*found);
  if (is_missing_word(cell) || std::ranges::count(missing_codes_, cell) > 0) return not_a_number;
  if (const std::optional<double> number = parse_number(cell)) {
    if (by_number_.empty() && !admits_others_) return *number;
    if (by_number_.contains(*number)) return by_number_.at(*number);
  }
  if (admits_others_) return Column::other_text;
  const bool has_loose_accent = cell.find('\xcc') != std::string::npos;  // as U+0300 to U+033F begin
  table_->origin(row).refuse("unknown label {} in column {}{}; {}", in_quotes(cell),
                             in_quotes(table_->names()[column_]), suggestion(cell, labels_->names()),
                             has_loose_accent
                                 ? "its accents are separate characters, so save the file in Unicode's form NFC"
                                 : "mend the row, or leave it out with `where`");
}

}  // namespace ipf::impl
