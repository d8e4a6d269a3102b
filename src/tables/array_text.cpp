#include "tables/array_text.hpp"

#include <algorithm>
#include <cmath>
#include <functional>
#include <utility>

#include "core/limits.hpp"
#include "tables/text/text_lines.hpp"

namespace ipf::impl {
namespace {

/// Not a number in any spelling, nor a missing one. A name may begin with a digit, as 2B does.
bool is_word(std::string_view cell) {
  return !is_missing_word(cell) && !begins_with_spreadsheet_error(cell) &&
         (!begins_like_a_number(cell) ||
          (!parse_number(cell) && cell.find_first_not_of("0123456789+-.,' eE") != std::string_view::npos));
}

/// Where a block of numbers lies in a text. Data are found by their columns' names, but a parameter may have none.
class BlockFinder {
 public:
  BlockFinder(std::string_view text, const ArraySource& source) : text_(text, source.table, {}) {
    const TableSpec& spec = source.table;
    std::string delimiters =
        spec.delimiter.empty() ? std::string{';', '\t', '|', ',', spaces, wide_spaces} : spec.delimiter;
    if (spec.delimiter.empty() && spec.decimal == ",") std::erase(delimiters, ',');
    if (text_.next < text_.lines.size() && text_.lines[text_.next].starts_with("sep="))
      delimiters = trimmed(text_.lines[text_.next++].substr(4));
    for (std::size_t line = text_.next; line < text_.lines.size() && content_.size() < lines_looked_at; ++line) {
      if (text_.has_content(line)) content_.push_back(line);
    }
    if (content_.empty()) Origin{spec.file}.refuse("it has no numbers");
    first_row = text_.next;
    choose_delimiter(delimiters);
    if (spec.delimiter.empty() && is_list_with_decimal_commas())
      std::tie(delimiter, width) = std::pair(no_delimiter, 1);
    if (!spec.columns.empty()) {
      names = spec.columns;
      width = names.size();
    } else if (source.variable.empty() || !find_header_with(source.variable)) {
      find_top();
    }
  }

  static constexpr char no_delimiter = '|';  // for a lone column, which was seen to have none

  char delimiter = no_delimiter;
  std::size_t width = 1, first_row = 0;
  std::vector<std::string> names;  ///< empty without a header

 private:
  static constexpr std::size_t lines_looked_at = 200;

  [[nodiscard]] LineCells cells_in(std::size_t line, char mark) const {
    LineCells cells;
    return cut(comment_in(text_.lines[line]).value_or(text_.lines[line]), mark, cells) ? cells : LineCells();
  }

  /// The first of those that cut the most lines of numbers alike.
  void choose_delimiter(const std::string& delimiters) {
    std::size_t most = 0;
    for (const char mark : delimiters) {
      std::map<std::size_t, std::size_t> lines_by_width;
      for (const std::size_t line : content_) {
        const LineCells cells = cells_in(line, mark);
        if (std::ranges::any_of(cells, begins_like_a_number)) ++lines_by_width[cells.size()];
      }
      const std::size_t uncut = lines_by_width[1];
      for (const auto& [cells, lines] : lines_by_width) {
        const bool is_better = lines > most || (lines == most && mark == delimiter);
        if (cells > 1 && lines > 0 && lines >= uncut && is_better)
          std::tie(delimiter, width, most) = std::tuple(mark, cells, lines);
      }
    }
  }

  /// One name above cells such as 1,5. R writes that too, but with the rows' numbers before the commas.
  [[nodiscard]] bool is_list_with_decimal_commas() const {
    if (delimiter != ',' || width != 2) return false;
    const LineCells top = cells_in(content_[0], ',');
    if (top.size() != 1 || !is_word(top[0])) return false;
    bool counts_rows = true;
    for (std::size_t row = 1; row < content_.size(); ++row) {
      const std::string_view line = trimmed(text_.lines[content_[row]]);
      if (line.find_first_not_of("0123456789,+-eE") != std::string_view::npos) return false;
      counts_rows = counts_rows && line.starts_with(std::to_string(row) + ",");
    }
    return !counts_rows;
  }

  /// R writes no cell above the rows' names.
  void take_header(std::size_t line) {
    const LineCells cells = cells_in(line, delimiter);
    names.assign(cells.size() + 1 == width ? 1 : 0, "");
    std::ranges::transform(cells, std::back_inserter(names), unescaped);
    width = names.size();
    first_row = line + 1;
    // A unit such as 1/day begins like a number.
    const LineCells below = first_row < text_.lines.size() ? cells_in(first_row, delimiter) : LineCells();
    const auto is_rate = [](std::string_view cell) { return cell.starts_with("1/") && is_word(cell.substr(2)); };
    if (std::ranges::any_of(below, is_rate) &&
        std::ranges::none_of(below, [](std::string_view cell) { return parse_number(cell).has_value(); }))
      ++first_row;
  }

  /// A title may name the column too, so it is the last such line before the numbers.
  bool find_header_with(const std::string& column) {
    std::optional<std::size_t> header;
    for (std::size_t line = text_.next; line <= content_.back(); ++line) {
      const LineCells cells = cells_in(line, delimiter);
      const auto is_wanted = [&](std::string_view cell) { return plain_name(cell) == plain_name(column); };
      if (header && text_.has_content(line) && std::ranges::any_of(cells, begins_like_a_number)) break;
      if (cells.size() + 1 >= width && std::ranges::any_of(cells, is_wanted) &&
          (!header || text_.has_content(line) || !text_.has_content(*header)))
        header = line;
    }
    if (header) take_header(*header);
    return header.has_value();
  }

  [[nodiscard]] bool is_title(std::size_t k) const {
    const LineCells cells = cells_in(content_[k], delimiter);
    if (k + 1 == content_.size() || std::ranges::all_of(cells, &std::string_view::empty))
      return k + 1 < content_.size();
    const LineCells next = cells_in(content_[k + 1], delimiter);
    const bool is_above_numbers = next.size() == width && std::ranges::any_of(next, begins_like_a_number);
    if (cells.size() + 1 == width) return !is_above_numbers || next[0].empty() || (width == 2 && is_word(next[1]));
    if (!is_word(cells[0])) return false;
    return cells.size() != width ||
           (!is_above_numbers && std::all_of(cells.begin() + 1, cells.end(), std::mem_fn(&std::string_view::empty)));
  }

  /// Below any titles. A header has a word, an empty corner, or no cell above the row names.
  void find_top() {
    std::size_t k = 0;
    while (is_title(k)) ++k;
    first_row = content_[k];
    if (k + 1 == content_.size()) return;
    const LineCells top = cells_in(content_[k], delimiter);
    const auto begins_with = [&](auto test) {
      return std::any_of(content_.begin() + static_cast<long>(k) + 1, content_.end(), [&](std::size_t line) {
        const LineCells cells = cells_in(line, delimiter);
        return cells.size() == width && test(cells[0]) && std::ranges::any_of(cells, begins_like_a_number);
      });
    };
    const bool has_corner =
        top.size() + 1 == width || (top[0].empty() && begins_with([](std::string_view cell) { return !cell.empty(); }));
    if (has_corner || std::any_of(top.begin() + (width > 1 && begins_with(is_word) ? 1 : 0), top.end(), is_word))
      take_header(content_[k]);
  }

  TextLines text_;
  std::vector<std::size_t> content_;  ///< the first lines that are neither blank nor comments
};

/// The block's cells, as the reader of data gives them.
class TextArray {
 public:
  TextArray(const ArraySource& source, const std::vector<LabelledAxis>& labelled, const Origin& asked)
      : source_(source), labelled_(labelled), asked_(asked), spec_(source.table) {
    const std::string text =
        decode_text(read_file(spec_.file, limits::table_bytes, asked), {spec_.file}, spec_.encoding);
    const BlockFinder block(text, source);
    header_ = block.names;
    spec_.columns.clear();
    for (std::size_t k = 0; k < block.width; ++k)
      spec_.columns.push_back(has_name(k) ? header_[k] : fmt::format("#{}", k + 1));
    std::tie(spec_.delimiter, spec_.skip, spec_.encoding) =
        std::tuple(std::string{block.delimiter}, block.first_row, "");
    spec_.every = 1;  // the rows have no times
    spec_.may_end_in_totals = false;
    table_ = parse_text_table(text, spec_, source.variable.empty() ? spec_.columns : std::vector{source.variable});
    refuse_lost_rows(text);
    take_cells();
  }

  void fill(ParameterSpec& parameter, std::vector<std::string>& cautions) {
    std::vector<std::size_t> chosen = columns_;
    if (!source_.variable.empty()) chosen = {require(source_.variable)};
    std::vector<std::string> row_names;
    if (const std::optional<std::size_t> naming = naming_column()) {
      row_names = as_labelled(cells_[*naming], labelled_);
      std::erase(chosen, *naming);
      if (has_corner() && source_.variable.empty()) std::erase(chosen, columns_[0]);  // as pandas and R number rows
    }
    if (chosen.empty()) Origin{spec_.file}.refuse("it has no numbers");
    if (!source_.index.empty() && !holds_labels(row_names)) {
      order_by_indices(std::exchange(row_names, {}));
    } else if (row_names.empty()) {
      doubt_order(chosen, cautions);
    }
    parameter.values.resize(rows_.size() * chosen.size());
    std::vector<std::string> column_names;
    for (std::size_t k = 0; k < chosen.size(); ++k) {
      const std::vector<double> values = numbers(chosen[k]);
      for (std::size_t j = 0; j < rows_.size(); ++j) parameter.values[j * chosen.size() + k] = values[rows_[j]];
      if (!header_.empty()) column_names.push_back(header_[chosen[k]]);
    }
    std::ranges::move(table_->cautions, std::back_inserter(cautions));
    parameter.axes = axes_for(row_names, chosen.size(), as_labelled(column_names, labelled_));
  }

 private:
  [[nodiscard]] bool has_name(std::size_t column) const { return !header_.empty() && !header_[column].empty(); }
  [[nodiscard]] bool has_corner() const { return !header_.empty() && !has_name(columns_[0]); }

  [[nodiscard]] std::size_t require(const std::string& name) const {
    if (const std::optional<std::size_t> column = table_->find(name)) return *column;
    asked_.refuse("{} has no column {}{}", spec_.file.string(), in_quotes(name), suggestion(name, header_));
  }

  /// A damaged first or last row passes for a note, unless it has a label.
  void refuse_lost_rows(std::string_view text) const {
    const TextLines all(text, spec_, {});
    LineCells cells;
    for (std::size_t line = all.next, row = 0; line < all.lines.size(); ++line) {
      if (row < table_->rows() && table_->origin(row).line == all.at(line).line) {
        ++row;
      } else if ((row == 0 || row == table_->rows()) && all.has_content(line) &&
                 cut(all.lines[line], spec_.delimiter[0], cells) && cells.size() == spec_.columns.size() &&
                 count_labels({cells.begin(), cells.end()}, false) == 1) {
        all.at(line).refuse("{} has a label, but is not a readable row of numbers; mend it",
                            in_quotes(all.lines[line]));
      }
    }
  }

  /// Without the empty rows and columns that a spreadsheet leaves. In a list, an empty row is a missing value.
  void take_cells() {
    std::vector<std::vector<std::string>> all;
    for (std::size_t k = 0; k < spec_.columns.size(); ++k) {
      all.push_back(table_->texts(k));
      const bool is_empty = !has_name(k) && std::ranges::all_of(all[k], &std::string::empty);
      if (!is_empty || (header_.empty() && source_.fill)) {
        columns_.push_back(k);
      } else if (header_.empty()) {
        table_->cautions.push_back(asked_.describe(
            fmt::format("column {} of {} is empty, and is left out; if its values are missing, give `fill`", k + 1,
                        spec_.file.string())));
      }
    }
    cells_.resize(all.size());
    for (std::size_t row = 0; row < table_->rows(); ++row) {
      if (all.size() > 1 && std::ranges::all_of(all, [&](const auto& column) { return column[row].empty(); })) continue;
      rows_.push_back(row);
      for (const std::size_t k : columns_) cells_[k].push_back(std::move(all[k][row]));
    }
    if (rows_.empty() || columns_.empty()) Origin{spec_.file}.refuse("it has no numbers");
  }

  /// Where nothing shows whether a mark groups thousands, it is the decimal mark, with a caution.
  std::vector<double> numbers(std::size_t column) try {
    return table_->numbers(column);
  } catch (const InputError& doubt) {
    if (!spec_.decimal.empty() || spec_.delimiter == ",") throw;
    const auto has_comma = [](const std::string& cell) { return cell.find(',') != std::string::npos; };
    spec_.decimal = std::ranges::any_of(cells_[column], has_comma) ? "," : ".";
    table_->cautions.push_back(fmt::format("{}. Until then it is \"{}\"", doubt.what(), spec_.decimal));
    return table_->numbers(column);
  }

  [[nodiscard]] std::size_t count_labels(const std::vector<std::string>& cells, bool with_numbers) const {
    std::set<std::string> known;
    for (const LabelledAxis& each : labelled_)
      std::ranges::transform(each.axis.labels->names(), std::inserter(known, known.end()), lowercase);
    return static_cast<std::size_t>(std::ranges::count_if(cells, [&](const std::string& cell) {
      return known.contains(lowercase(cell)) && (with_numbers || !parse_number(cell));
    }));
  }

  [[nodiscard]] bool holds_labels(const std::vector<std::string>& cells) const { return count_labels(cells, true) > 0; }

  /// The column that holds most of the model's labels, each once; or else the first of a matrix, if it holds names.
  [[nodiscard]] std::optional<std::size_t> naming_column() const {
    if (!source_.index.empty()) return require(source_.index);
    if (columns_.size() == 1) return std::nullopt;
    std::optional<std::size_t> best;
    for (std::size_t most = 0; const std::size_t k : columns_) {
      if (!source_.variable.empty() && k == require(source_.variable)) continue;
      // Numbers count only under a header, and mere row numbers only as they are spelled.
      const std::size_t count = count_labels(has_name(k) ? as_labelled(cells_[k], labelled_) : cells_[k],
                                             !header_.empty() && !parse_number(header_[k]));
      if (count > most && std::set(cells_[k].begin(), cells_[k].end()).size() == rows_.size())
        std::tie(best, most) = std::pair(k, count);
    }
    const bool is_first_named = has_corner() || std::ranges::any_of(cells_[columns_[0]], is_word);
    return best || !source_.variable.empty() || !is_first_named ? best : columns_[0];
  }

  /// The row that holds each of the numbers from `first`; or nothing, unless each is there once.
  static std::vector<std::size_t> rows_holding_indices(const std::vector<std::string>& cells, double first) {
    std::vector<std::size_t> found(cells.size(), cells.size());
    for (std::size_t row = 0; row < cells.size(); ++row) {
      const double index = parse_number(cells[row]).value_or(-1) - first;
      if (index >= 0 && index < static_cast<double>(cells.size()) && index == std::floor(index))
        found[static_cast<std::size_t>(index)] = row;
    }
    return std::ranges::count(found, cells.size()) == 0 ? found : std::vector<std::size_t>();
  }

  void order_by_indices(const std::vector<std::string>& cells) {
    std::vector<std::size_t> order = rows_holding_indices(cells, 0);
    if (order.empty())
      asked_.refuse("in {}, the column {} must hold a state's labels, or each index from 0 to {} once",
                    spec_.file.string(), in_quotes(source_.index), cells.size() - 1);
    for (std::size_t& row : order) row = rows_[row];
    rows_ = std::move(order);
  }

  /// Of a column that is not read, or the first of a matrix under a header.
  void doubt_order(const std::vector<std::size_t>& chosen, std::vector<std::string>& cautions) const {
    for (const std::size_t k : columns_) {
      if (!has_name(k) || (std::ranges::count(chosen, k) > 0 && (chosen.size() == 1 || k != chosen[0]))) continue;
      for (const double first : {0, 1}) {
        if (std::ranges::is_sorted(rows_holding_indices(cells_[k], first))) continue;
        return cautions.push_back(asked_.describe(fmt::format(
            "the rows of {0} are taken in the order given, though its column {1} seems to number them in "
            "another; to follow that, {2}add index = \"{3}\"",
            spec_.file.string(), in_quotes(header_[k]), first > 0 ? "count from 0, and " : "", header_[k])));
      }
    }
  }

  [[nodiscard]] Axes axes_for(const std::vector<std::string>& row_names, std::size_t width,
                              const std::vector<std::string>& column_names) const {
    const auto labels = [this](const std::vector<std::string>& names) {
      return names.empty() ? nullptr : std::make_shared<Labels>(names, Origin{spec_.file});
    };
    Axes axes;
    if (rows_.size() > 1 || width == 1) axes.push_back({rows_.size(), labels(row_names)});
    if (width > 1) axes.push_back({width, labels(column_names)});
    if (axes.size() != 2 || width != rows_.size()) return axes;
    if (row_names.empty()) axes[0] = axes[1];  // one set of names serves both ways of a square
    if (column_names.empty()) axes[1] = axes[0];
    return axes;
  }

  const ArraySource& source_;
  const std::vector<LabelledAxis>& labelled_;
  const Origin& asked_;
  TableSpec spec_;
  std::vector<std::string> header_;
  std::unique_ptr<Table> table_;
  std::vector<std::size_t> rows_, columns_;      ///< those of the table that count
  std::vector<std::vector<std::string>> cells_;  ///< by the table's column, and then by those rows
};

}  // namespace

void read_text_array(const ArraySource& source, const std::vector<LabelledAxis>& labelled, ParameterSpec& parameter,
                     std::vector<std::string>& cautions) {
  TextArray(source, labelled, parameter.origin).fill(parameter, cautions);
}

}  // namespace ipf::impl
