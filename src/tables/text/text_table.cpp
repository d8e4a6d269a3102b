#include <algorithm>
#include <cmath>

#include "core/block.hpp"
#include "core/text.hpp"
#include "tables/rows/dates.hpp"
#include "tables/text/text_layout.hpp"

namespace ipf::impl {
namespace {

/// A number with the given decimal mark, whose whole part may be grouped in threes.
std::optional<double> read_number(std::string_view cell, char mark) {
  const std::string_view separators = mark == '.' ? ", '" : ". '";
  if (mark == '.' && cell.find_first_of(separators) == std::string_view::npos) return parse_number(cell);
  std::string text(cell);
  const std::size_t begin = text.starts_with('-') || text.starts_with('+') ? 1 : 0;
  const std::size_t first_separator = text.find_first_of(separators);
  if (first_separator != std::string::npos) {
    const std::size_t end = std::min(text.size(), text.find(mark));
    if (first_separator <= begin || first_separator > begin + 3 || first_separator > end || text[begin] == '0' ||
        (end - first_separator) % 4 != 0)
      return std::nullopt;
    const char separator = text[first_separator];
    for (std::size_t k = first_separator; k < end; ++k) {
      if ((k - first_separator) % 4 == 0 ? text[k] != separator : (text[k] < '0' || text[k] > '9')) return std::nullopt;
    }
    text.erase(std::remove(text.begin(), text.begin() + static_cast<long>(end), separator),
               text.begin() + static_cast<long>(end));
  }
  std::replace(text.begin(), text.end(), mark, '.');
  return parse_number(text);
}

std::string_view without_sign(std::string_view cell) {
  return cell.starts_with('<') || cell.starts_with('>')
             ? trimmed(cell.substr(std::min(cell.size(), cell.find_first_not_of("<>="))))
             : cell;
}

class TextTable : public Table {
 public:
  TextTable(std::string bytes, const TableSpec& spec, const std::vector<std::string>& wanted)
      : Table(spec),
        text_(decode_text(std::move(bytes), {spec.file}, spec.encoding)),
        layout_(lay_out(text_, spec, wanted)) {
    set_names(layout_.names);
    skipped_lines = layout_.skipped_lines;
    cautions = layout_.cautions;
  }

  [[nodiscard]] std::size_t rows() const override { return layout_.lines.size(); }
  [[nodiscard]] Origin origin(std::size_t row) const override { return {spec_.file, layout_.lines[row]}; }

  std::vector<double> numbers(std::size_t column) override {
    const char mark = decimal_mark(column);
    const std::vector<std::string> codes = missing_codes(column);
    std::vector<double> values(rows(), not_a_number);
    for (std::size_t row = 0; row < rows(); ++row) {
      const std::string_view text =
          signed_columns_.contains(column) ? without_sign(cell(row, column)) : cell(row, column);
      if (const std::optional<double> value = read_number(text, mark)) {
        values[row] = *value;
      } else if (!is_missing_word(text) && std::ranges::find(codes, text) == codes.end()) {
        origin_of(row, column)
            .refuse(
                "{} in column {} is not a readable number; {}", in_quotes(text), in_quotes(names()[column]),
                parse_instant(text) || is_date(text)
                    ? "for dates, make time.start a date and set time.unit"
                    : (is_time(column) ? "mend the row, or begin it with # if it is a note" : mend_for(column, row)));
      }
    }
    apply_missing_codes(column, values);
    return values;
  }

  [[nodiscard]] bool has_sign(std::size_t column, std::size_t row) const override {
    return without_sign(cell(row, column)) != cell(row, column);
  }

  [[nodiscard]] int strict_sign(std::size_t column, std::size_t row) const override {
    const std::string_view text = cell(row, column);
    return !has_sign(column, row) || text.find('=') != std::string_view::npos ? 0 : (text[0] == '<' ? -1 : 1);
  }

  [[nodiscard]] bool holds_text(std::size_t /*column*/) const override { return true; }

  std::vector<std::string> texts(std::size_t column) override {
    std::vector<std::string> cells;
    for (std::size_t row = 0; row < rows(); ++row) cells.push_back(unescaped(cell(row, column)));
    return cells;
  }

  std::vector<double> instants(const TimeAxis& axis) override {
    return spec_.time_units ? instants_since(*spec_.time_units, require(spec_.time[0], spec_.time_origin))
                            : written_dates(*this, spec_, axis);
  }

 private:
  [[nodiscard]] std::string_view cell(std::size_t row, std::size_t column) const {
    return layout_.cells[row * layout_.names.size() + column];
  }

  [[nodiscard]] Origin origin_of(std::size_t row, std::size_t column) const {
    return layout_.column_lines.empty() ? origin(row) : Origin{spec_.file, layout_.column_lines[column]};
  }

  [[nodiscard]] std::string mend_for(std::size_t column, std::size_t row) const {
    if (has_sign(column, row))
      return "for values past a detection limit, give the observation censored_below or censored_above";
    const bool is_in_where = spec_.where.text.find(names()[column]) != std::string::npos;
    return fmt::format(
        "mend it, or list it in {}.missing{}", spec_.section,
        !is_in_where ? "" : "; to choose rows by a text, put it in quotes, as in where = \"site == 'A'\"");
  }

  /// What the cells of some columns prove about the decimal mark.
  struct Evidence {
    std::size_t point = 0, comma = 0;
    std::optional<std::size_t> undecided_row;  ///< of a cell, such as 1,234, whose value depends on the mark
  };

  [[nodiscard]] Evidence evidence(std::size_t first_column, std::size_t end_column) const {
    Evidence found;
    for (std::size_t row = 0; row < rows(); ++row) {
      for (std::size_t column = first_column; column < end_column; ++column) {
        if (cell(row, column).find_first_of(".,") == std::string_view::npos) continue;
        const bool by_point = read_number(without_sign(cell(row, column)), '.').has_value();
        const bool by_comma = read_number(without_sign(cell(row, column)), ',').has_value();
        if (by_point && by_comma && !found.undecided_row) found.undecided_row = row;
        if (by_point != by_comma) ++(by_point ? found.point : found.comma);
      }
    }
    return found;
  }

  char decimal_mark(std::size_t column) {
    if (!spec_.decimal.empty()) return spec_.decimal[0];
    const Evidence own = evidence(column, column + 1);
    if (own.point > 0 || own.comma > 0 || !own.undecided_row) return own.comma > own.point ? ',' : '.';
    if (!whole_file_) whole_file_ = evidence(0, names().size());
    if ((whole_file_->point > 0) != (whole_file_->comma > 0)) return whole_file_->comma > 0 ? ',' : '.';
    const std::string_view text = without_sign(cell(*own.undecided_row, column));
    if (text.find(',') == std::string_view::npos && layout_.delimiter != ';' && whole_file_->comma == 0) return '.';
    origin_of(*own.undecided_row, column)
        .refuse("{} in column {} is ambiguous: it could be {} or {}; set {}.decimal to \".\" or \",\"", in_quotes(text),
                in_quotes(names()[column]), *read_number(text, '.'), *read_number(text, ','), spec_.section);
  }

  std::string text_;
  TextLayout layout_;
  std::optional<Evidence> whole_file_;
};

}  // namespace

std::unique_ptr<Table> parse_text_table(std::string bytes, const TableSpec& spec,
                                        const std::vector<std::string>& wanted) {
  return std::make_unique<TextTable>(std::move(bytes), spec, wanted);
}

}  // namespace ipf::impl
