#include "tables/array_file.hpp"

#include <algorithm>
#include <cmath>
#include <set>
#include <span>

#include "core/limits.hpp"
#include "core/text.hpp"
#include "tables/netcdf/netcdf_places.hpp"
#include "tables/text/text_layout.hpp"

namespace ipf::impl {
namespace {

/// The model's labels, in lower case.
using KnownLabels = std::set<std::string>;

void read_variable(const ArraySource& source, const Axes& grid, const KnownLabels& known, ParameterSpec& parameter) {
  const NetcdfFile file(source.file);
  const std::string& name = source.variable.empty() ? parameter.name : source.variable;
  const NetcdfVariable* variable = file.find(name);
  if (variable == nullptr || variable->is_text()) {
    parameter.origin.refuse("{} has no numbers called {}; name them with `variable`{}", source.file.string(),
                            in_quotes(name), suggestion(name, file.names()));
  }
  const StoredArray stored{file, *variable, variable->dimensions.size()};
  if (stored.size() == 0 || stored.size() > limits::states)
    variable->origin.refuse("it has {} values; a parameter has from 1 to {}", stored.size(), limits::states);
  if (stored.lies_on(grid)) {
    stored.read(stored.find_all(parameter.axes = grid), 0, 1,
                [&](std::size_t /*row*/, const std::vector<double>& values) { parameter.values = values; });
    return;
  }
  parameter.axes = stored.axes([&](const std::string& label) { return known.contains(label); });
  if (parameter.axes.size() > 3)
    variable->origin.refuse("it has {} dimensions, and a parameter may have three", parameter.axes.size());
  parameter.values = variable->read();
}

/// The cells of a text file that may have no header.
class TextMatrix {
 public:
  explicit TextMatrix(const FilePath& file, const Origin& asked, const KnownLabels& known, bool wants_column)
      : file_(file) {
    const std::string text = decode_text(read_file(file, limits::table_bytes, asked), {file});
    long blank = 0;  // the first blank line after any content
    for (long number = 0; const std::string& line : split(text, '\n')) {
      ++number;
      const std::string_view content = trimmed(line);
      if (content.empty() && !lines_.empty()) blank = blank > 0 ? blank : number;
      if (content.empty() || content.find_first_of("#%!") == 0 || content.starts_with("sep=")) continue;
      lines_.push_back({number, line});
    }
    if (lines_.empty()) Origin{file}.refuse("it has no numbers");
    const std::string& last = lines_.back().text;
    const std::size_t mark =
        last.find_first_of(";\t|") != std::string::npos ? last.find_first_of(";\t|") : last.find(',');
    delimiter_ = mark == std::string::npos ? ' ' : last[mark];
    for (Line& line : lines_) line.cells = cells_of(line.text);
    if (lines_.back().cells.size() == 1 && blank > 0 && blank < lines_.back().number)
      Origin{file, blank}.refuse(
          "a blank line in a list would move the later values up; remove it, or write NA for a missing value");
    std::erase_if(lines_, [](const Line& line) { return std::ranges::all_of(line.cells, &std::string::empty); });
    if (lines_.empty()) Origin{file}.refuse("it has no numbers");
    take_names(known, wants_column);
  }

  void fill(const std::string& column, ParameterSpec& parameter) const {
    const auto named = std::ranges::find(column_names_, column);
    if (!column.empty() && named == column_names_.end())
      parameter.origin.refuse("{} has no column {}{}", file_.string(), in_quotes(column),
                              suggestion(column, column_names_));
    const std::size_t first = column.empty() ? 0 : static_cast<std::size_t>(named - column_names_.begin());
    const std::size_t width = column.empty() ? lines_[0].cells.size() : 1;
    for (const Line& line : lines_) {
      for (const std::string& cell : std::span(line.cells).subspan(first, width)) {
        if (!number_in(cell) && !is_missing_word(cell))
          Origin{file_, line.number}.refuse(
              "{} is not a readable number; mend it, or choose one column with `variable`", in_quotes(cell));
        parameter.values.push_back(number_in(cell).value_or(not_a_number));
      }
    }
    const auto labels = [this](const std::vector<std::string>& names) {
      return names.empty() ? nullptr : std::make_shared<Labels>(names, Origin{file_});
    };
    if (lines_.size() > 1 || width == 1) parameter.axes.push_back({lines_.size(), labels(row_names_)});
    if (width > 1) parameter.axes.push_back({width, labels(column_names_)});
    if (parameter.axes.size() != 2 || width != lines_.size()) return;
    if (row_names_.empty()) parameter.axes[0] = parameter.axes[1];  // one set of names serves both ways of a square
    if (column_names_.empty()) parameter.axes[1] = parameter.axes[0];
  }

 private:
  struct Line {
    long number;
    std::string text;
    std::vector<std::string> cells;
  };

  [[nodiscard]] std::vector<std::string> cells_of(std::string_view line) const {
    std::vector<std::string> cells(1);
    bool quoted = false;
    for (const char letter : delimiter_ == ' ' ? trimmed(line) : line) {
      quoted = quoted != (letter == '"');
      if (letter != delimiter_ || quoted) {
        cells.back() += letter;
      } else if (delimiter_ != ' ' || !cells.back().empty()) {
        cells.emplace_back();
      }
    }
    for (std::string& cell : cells) {
      const std::string_view content = trimmed(cell);
      cell =
          unescaped(content.size() > 1 && content.starts_with('"') ? content.substr(1, content.size() - 2) : content);
    }
    return cells;
  }

  [[nodiscard]] std::optional<double> number_in(std::string cell) const {
    if (delimiter_ != ',') std::ranges::replace(cell, ',', '.');
    return parse_number(cell);
  }

  /// A header has a word, an empty corner, or no cell above the row names.
  void take_names(const KnownLabels& known, bool wants_column) {
    const auto is_word = [this](const std::string& cell) { return !number_in(cell) && !is_missing_word(cell); };
    const std::vector<std::string> top = lines_[0].cells;
    const std::size_t width = lines_.back().cells.size();
    const auto below_top = std::span(lines_).subspan(lines_.size() > 1 ? 1 : 0);
    const bool is_first_named =
        std::ranges::any_of(below_top, [&](const Line& line) { return is_word(line.cells[0]); });
    const bool has_corner = lines_.size() > 1 && (top[0].empty() || top.size() + 1 == width);
    if (has_corner ||
        (lines_.size() > 1 &&
         std::any_of(top.begin() + (is_first_named && width > 1 && top.size() > 1 ? 1 : 0), top.end(), is_word))) {
      column_names_.assign(top.size() + 1 == width ? 1 : 0, "");
      column_names_.insert(column_names_.end(), top.begin(), top.end());
      lines_.erase(lines_.begin());
    }
    for (const Line& line : lines_) {
      if (line.cells.size() != width || (!column_names_.empty() && column_names_.size() != width))
        Origin{file_, line.number}.refuse("the rows differ in length; give each the same number of cells");
    }
    if (width == 1) return;
    const std::optional<std::size_t> labelled = column_of_labels(known);
    if (labelled || ((has_corner || is_first_named) && !wants_column)) {
      for (const Line& line : lines_) row_names_.push_back(line.cells[labelled.value_or(0)]);
      drop_column(labelled.value_or(0));
      if (labelled > 0 && has_corner) drop_column(0);  // the rows' numbers, as pandas and R write them
    }
  }

  /// The column that holds most of the model's labels, each once. Numbers count only under a header.
  [[nodiscard]] std::optional<std::size_t> column_of_labels(const KnownLabels& known) const {
    std::optional<std::size_t> best;
    for (std::size_t k = 0, most = 0; k < lines_[0].cells.size(); ++k) {
      std::set<std::string> cells;
      for (const Line& line : lines_) cells.insert(lowercase(line.cells[k]));
      const auto count = static_cast<std::size_t>(std::ranges::count_if(cells, [&](const std::string& cell) {
        return known.contains(cell) && (!number_in(cell) || (!column_names_.empty() && !number_in(column_names_[k])));
      }));
      if (cells.size() == lines_.size() && count > most) std::tie(best, most) = std::pair(k, count);
    }
    return best;
  }

  void drop_column(std::size_t column) {
    for (Line& line : lines_) line.cells.erase(line.cells.begin() + static_cast<long>(column));
    if (!column_names_.empty()) column_names_.erase(column_names_.begin() + static_cast<long>(column));
  }

  FilePath file_;
  char delimiter_ = ' ';
  std::vector<Line> lines_;
  std::vector<std::string> column_names_, row_names_;
};

}  // namespace

void read_array(const ArraySource& source, const ModelSpec& model, ParameterSpec& parameter) {
  KnownLabels known;
  for (const LabelledAxis& each : labelled_axes(model)) {
    for (const std::string& label : each.axis.labels->names()) known.insert(lowercase(label));
  }
  if (is_netcdf(source.file)) {
    read_variable(source, model.grid, known, parameter);
  } else {
    TextMatrix(source.file, parameter.origin, known, !source.variable.empty()).fill(source.variable, parameter);
  }
  for (long place = 0; double& value : parameter.values) {
    if (!std::isfinite(value) && !source.fill) {
      parameter.origin.refuse(
          "in {}, {} is missing or not finite; mend it, or give a number to use there, as in fill = 0",
          source.file.string(), element_name(parameter.name, parameter.axes, place));
    }
    if (!std::isfinite(value)) value = source.fill.value_or(0);
    ++place;
  }
}

}  // namespace ipf::impl
