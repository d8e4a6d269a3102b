#include "tables/array_file.hpp"

#include <algorithm>
#include <cmath>
#include <span>

#include "core/block.hpp"
#include "core/limits.hpp"
#include "core/text.hpp"
#include "tables/encoding.hpp"
#include "tables/netcdf_places.hpp"
#include "tables/netcdf_signature.hpp"
#include "tables/text_layout.hpp"

namespace ipf::impl {
namespace {

void read_variable(const ArraySource& source, const Axes& grid, ParameterSpec& parameter) {
  const NetcdfFile file(source.file);
  const std::string& name = source.variable.empty() ? parameter.name : source.variable;
  const NetcdfVariable* variable = file.find(name);
  if (variable == nullptr || variable->is_text()) {
    std::vector<std::string> names;
    for (const NetcdfVariable& each : file.variables()) names.push_back(each.origin.key);
    parameter.origin.refuse("{} has no numbers called {}; name them with `variable`{}", source.file.string(), in_quotes(name), suggestion(name, names));
  }
  const StoredArray stored{file, *variable, variable->dimensions.size()};
  if (stored.size() == 0 || stored.size() > limits::states)
    variable->origin.refuse("it has {} values; a parameter has from 1 to {}", stored.size(), limits::states);
  if (stored.lies_on(grid)) {
    stored.read(stored.find_all(parameter.axes = grid), 0, 1, [&](std::size_t /*row*/, const std::vector<double>& values) { parameter.values = values; });
    return;
  }
  parameter.axes = stored.axes();
  if (parameter.axes.size() > 3) variable->origin.refuse("it has {} dimensions, and a parameter may have three", parameter.axes.size());
  parameter.values = variable->read(variable->whole());
}

/// The cells of a text file that may have no header.
class TextMatrix {
 public:
  explicit TextMatrix(const FilePath& file, const Origin& asked)
      : file_(file), text_(decode_text(read_file(file, limits::table_bytes, asked), {file})) {
    for (long number = 0; const std::string& line : split(text_, '\n')) {
      ++number;
      const std::string_view content = trimmed(line);
      if (content.empty() || content.find_first_of("#%!") == 0 || content.starts_with("sep=")) continue;
      lines_.push_back({number, line});
    }
    if (lines_.empty()) Origin{file}.refuse("it has no numbers");
    const std::string& last = lines_.back().text;
    const std::size_t mark = last.find_first_of(";\t|") != std::string::npos ? last.find_first_of(";\t|") : last.find(',');
    delimiter_ = mark == std::string::npos ? ' ' : last[mark];
    for (Line& line : lines_) line.cells = cells_of(line.text);
    std::erase_if(lines_, [](const Line& line) { return std::ranges::all_of(line.cells, &std::string::empty); });
    if (lines_.empty()) Origin{file}.refuse("it has no numbers");
    take_names();
  }

  void fill(const std::string& column, ParameterSpec& parameter) const {
    const auto named = std::ranges::find(column_names_, column);
    if (!column.empty() && named == column_names_.end())
      parameter.origin.refuse("{} has no column {}{}", file_.string(), in_quotes(column), suggestion(column, column_names_));
    const std::size_t first = column.empty() ? 0 : static_cast<std::size_t>(named - column_names_.begin());
    const std::size_t width = column.empty() ? lines_[0].cells.size() : 1;
    for (const Line& line : lines_) {
      for (const std::string& cell : std::span(line.cells).subspan(first, width)) {
        if (!number_in(cell) && !is_missing_word(cell))
          Origin{file_, line.number}.refuse("{} is not a readable number; mend it, or choose one column with `variable`", in_quotes(cell));
        parameter.values.push_back(number_in(cell).value_or(not_a_number));
      }
    }
    const auto labels = [this](const std::vector<std::string>& names) { return names.empty() ? nullptr : std::make_shared<Labels>(names, Origin{file_}); };
    if (lines_.size() > 1 || width == 1) parameter.axes.push_back({lines_.size(), labels(row_names_)});
    if (width > 1) parameter.axes.push_back({width, labels(column_names_)});
    if (parameter.axes.size() == 2 && row_names_.empty() && width == lines_.size()) parameter.axes[0] = parameter.axes[1];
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
      cell = unescaped(content.size() > 1 && content.starts_with('"') ? content.substr(1, content.size() - 2) : content);
    }
    return cells;
  }

  [[nodiscard]] std::optional<double> number_in(std::string cell) const {
    if (delimiter_ != ',') std::ranges::replace(cell, ',', '.');
    return parse_number(cell);
  }

  /// A header has a word, an empty corner, or no cell above the row names.
  void take_names() {
    const auto is_word = [this](const std::string& cell) { return !number_in(cell) && !is_missing_word(cell); };
    const std::vector<std::string> top = lines_[0].cells;
    const std::size_t width = lines_.back().cells.size();
    const bool is_first_named = is_word(lines_.back().cells[0]);
    const bool has_corner = lines_.size() > 1 && (top[0].empty() || top.size() + 1 == width);
    const bool has_header = has_corner || (lines_.size() > 1 && std::any_of(top.begin() + (is_first_named && width > 1 ? 1 : 0), top.end(), is_word));
    const bool has_row_names = width > 1 && (has_corner || is_first_named);
    if (has_header) {
      column_names_.assign(top.begin() + (has_row_names && top.size() == width ? 1 : 0), top.end());
      lines_.erase(lines_.begin());
    }
    for (Line& line : lines_) {
      if (line.cells.size() != width || (has_header && column_names_.size() + (has_row_names ? 1 : 0) != width))
        Origin{file_, line.number}.refuse("the rows differ in length; give each the same number of cells");
      if (!has_row_names) continue;
      row_names_.push_back(line.cells[0]);
      line.cells.erase(line.cells.begin());
    }
  }

  FilePath file_;
  std::string text_;
  char delimiter_ = ' ';
  std::vector<Line> lines_;
  std::vector<std::string> column_names_, row_names_;
};

}  // namespace

void read_array(const ArraySource& source, const Axes& grid, ParameterSpec& parameter) {
  if (is_netcdf(source.file)) {
    read_variable(source, grid, parameter);
  } else {
    TextMatrix(source.file, parameter.origin).fill(source.variable, parameter);
  }
  for (long place = 0; double& value : parameter.values) {
    if (!std::isfinite(value) && !source.fill) {
      parameter.origin.refuse("in {}, {} is missing or not finite; mend it, or give a number to use there, as in fill = 0",
                              source.file.string(), element_name(parameter.name, parameter.axes, place));
    }
    if (!std::isfinite(value)) value = source.fill.value_or(0);
    ++place;
  }
}

}  // namespace ipf::impl
