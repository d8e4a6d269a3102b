#include "tables/forcing.hpp"

#include <algorithm>
#include <cmath>

#include "core/text.hpp"
#include "tables/nonmem.hpp"
#include "tables/rows/row_formula.hpp"
#include "tables/rows/timed_table.hpp"
#include "tables/text/index_column.hpp"

namespace ipf::impl {
namespace {

/// The element that each chosen row of a long table is for.
std::vector<std::size_t> elements_named(const std::string& name, const TimedTable& source, const ForcingSpec& forcing) {
  Table& table = *source.table;
  const std::size_t column = table.require(name, forcing.origin);
  const Axis& axis = forcing.axes[0];
  const std::optional<IndexColumn> labelled =
      axis.labels ? std::optional(IndexColumn(table, column, *axis.labels)) : std::nullopt;
  const std::vector<double> numbers = labelled ? std::vector<double>() : table.numbers(column);
  const Requirement rule{{}, Requirement::Rule::index, name, nullptr, 0, static_cast<double>(axis.length - 1)};
  std::vector<std::size_t> elements(table.rows());
  for (const std::size_t row : source.rows) {
    const double index = labelled ? labelled->at(row) : numbers[row];
    if (const std::string objection = rule.objection(index); !objection.empty())
      table.origin(row).refuse("{}", objection);
    elements[row] = static_cast<std::size_t>(index);
  }
  return elements;
}

struct Occurrence {
  double time;
  std::size_t element;
  double value;
};

void read_occurrences(const ForcingSource& source, const TimedTable& timed, std::span<const double> values,
                      const std::vector<std::size_t>& elements, ForcingSpec& event) {
  Table& table = *timed.table;
  const std::size_t in_a_row = source.index.empty() ? element_count(event.axes) : 1;
  const NonmemDoses doses(table, source);
  const auto value_at = [&](std::size_t row, std::size_t k) {
    const double value = values[row * in_a_row + k];
    return !doses.is_dose(row) ? not_a_number : (std::isnan(value) ? source.fill.value_or(value) : value);
  };
  std::vector<Occurrence> found;
  std::vector<std::size_t> used;
  for (const std::size_t row : timed.rows) {
    for (std::size_t k = 0; k < in_a_row; ++k) {
      if (std::isnan(value_at(row, k)) && doses.has_amount(row))
        table.origin(row).refuse("this dose has no value for {}, since a column that it uses is empty; fill that in",
                                 in_quotes(source.value.text));
      if (std::isnan(value_at(row, k))) continue;
      used.push_back(row);
      for (const double time : doses.times_of(row, timed.times[row]))
        found.push_back({time, elements[row] + k, value_at(row, k)});
    }
  }
  doses.require_plain_doses(used);
  std::ranges::stable_sort(found, {}, &Occurrence::time);
  for (const auto& [time, element, value] : found) event.add_occurrence(time, element, value);

  std::vector<bool> is_kept(table.rows());
  for (const std::size_t row : timed.rows) is_kept[row] = true;
  const std::set<std::string> subjects = doses.subjects_in(timed.rows);
  const bool shares_where = source.data_where && source.data_where.syntax == source.table.where.syntax;
  for (std::size_t row = 0; row < table.rows() && shares_where; ++row) {
    if (is_kept[row] || std::isnan(value_at(row, 0)) || !subjects.contains(doses.subject_in(row))) continue;
    const std::string cause = fmt::format(
        "data.where leaves out this row, and so its event {} too; give the event a `where` of its own, such as where = "
        "1 "
        "for all rows",
        in_quotes(event.name));
    if (found.empty()) table.origin(row).refuse("{}", cause);
    return table.cautions.push_back(table.origin(row).describe(cause));
  }
}

}  // namespace

void bridge_gaps(ForcingSpec& forcing, const std::string& file) {
  if (forcing.is_event()) return;
  const std::size_t width = element_count(forcing.axes);
  const std::vector<double>& times = forcing.times;
  std::size_t first = 0;
  std::size_t end = times.size();
  for (std::size_t element = 0; element < width; ++element) {
    const Strided values{forcing.values.data() + element, width};
    std::optional<std::size_t> last;
    for (std::size_t k = 0; k < times.size(); ++k) {
      if (std::isnan(values[k]) && last && forcing.holds) values[k] = values[*last];
      if (std::isnan(values[k])) continue;
      for (std::size_t gap = last.value_or(k) + 1; gap < k; ++gap)
        values[gap] =
            values[*last] + (times[gap] - times[*last]) / (times[k] - times[*last]) * (values[k] - values[*last]);
      if (!last) first = std::max(first, k);
      last = k;
    }
    if (!last) {
      forcing.origin.refuse(
          "{} has no value for {}{}", file,
          width == 1 ? "this forcing" : element_name(forcing.name, forcing.axes, static_cast<long>(element)),
          width == 1 ? "" : "; give a number to use where values are missing, as in fill = 0");
    }
    end = std::min(end, *last + 1);
  }
  if (first >= end) forcing.origin.refuse("in {}, there is no time that all its elements reach", file);
  const auto keep = [&](std::vector<double>& list, std::size_t each) {
    list.resize(end * each);
    list.erase(list.begin(), list.begin() + static_cast<long>(first * each));
  };
  keep(forcing.times, 1);
  keep(forcing.values, width);
}

bool has_columns_of(const ForcingSource& source, const ForcingSpec& forcing) {
  const bool is_wide = source.index.empty() && !forcing.axes.empty();
  std::vector<std::string> own(source.index.empty() ? 0 : 1, source.index);
  RowFormula(source.value, is_wide ? forcing.axes : Axes()).add_wanted(own);
  std::vector<std::string> wanted = own;
  wanted.insert(wanted.end(), source.table.time.begin(), source.table.time.end());
  const std::unique_ptr<Table> table = open_table(source.table, wanted);
  const auto is_there = [&](const std::string& name) {
    return table->find(name) || table->find(element_name(name, 0));
  };
  // A wide table has only one of the spellings of each element.
  return is_wide ? std::ranges::any_of(own, is_there) : std::ranges::all_of(own, is_there);
}

void read_forcing_rows(const ForcingSource& source, const TimeAxis& axis, ForcingSpec& forcing,
                       std::vector<std::string>& cautions) {
  const bool is_long = !source.index.empty();
  const std::size_t width = element_count(forcing.axes);
  const std::size_t in_a_row = is_long ? 1 : width;
  RowFormula formula(source.value, is_long ? Axes() : forcing.axes);
  std::vector<std::string> wanted(is_long ? 1 : 0, source.index);
  formula.add_wanted(wanted);
  TableSpec spec = source.table;
  if (forcing.is_event()) spec.where = where_in_nonmem(source);
  const TimedTable timed(spec, axis, wanted);
  const std::vector<double> values = formula.evaluate(*timed.table, timed.times, axis, false);
  const std::vector<std::size_t> elements =
      is_long ? elements_named(source.index, timed, forcing) : std::vector<std::size_t>(timed.times.size());
  if (forcing.is_event()) read_occurrences(source, timed, values, elements, forcing);
  for (const std::size_t row : forcing.is_event() ? std::span<const std::size_t>() : timed.rows) {
    for (std::size_t k = 0; k < in_a_row; ++k) {
      const double value = values[row * in_a_row + k];
      if (std::isnan(value) && !source.fill) continue;
      if (forcing.times.empty() || forcing.times.back() != timed.times[row]) {
        forcing.times.push_back(timed.times[row]);
        forcing.values.resize(forcing.values.size() + width, not_a_number);
      }
      double& kept = forcing.values[forcing.values.size() - width + elements[row] + k];
      if (std::isnan(value)) continue;
      if (!std::isnan(kept) && kept != value) {
        timed.table->origin(row).refuse(
            "forcing {} has two values at this time; keep one{}",
            in_quotes(element_name(forcing.name, forcing.axes, static_cast<long>(elements[row] + k))),
            width > 1 && !is_long ? ", or name the column that tells the elements apart with `index`"
                                  : ", or make it an [event] if it is an amount that is given at once");
      }
      kept = value;
    }
  }
  cautions.insert(cautions.end(), timed.table->cautions.begin(), timed.table->cautions.end());
  std::ranges::replace_if(
      forcing.values, [](double value) { return std::isnan(value); }, source.fill.value_or(not_a_number));
}

}  // namespace ipf::impl
