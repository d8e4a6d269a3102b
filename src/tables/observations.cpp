#include "tables/observations.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "core/text.hpp"
#include "model/evaluation/rows.hpp"
#include "tables/rows/timed_table.hpp"
#include "tables/text/index_column.hpp"

namespace ipf::impl {
namespace {

/// Makes the model's rows from a table's.
class RowReader {
 public:
  RowReader(Table& table, Evaluator& evaluator, ReadFor purpose, const std::string& file)
      : table_(table), evaluator_(evaluator), purpose_(purpose) {
    for (const Observed& observed : model_.observed()) {
      computed.push_back(purpose == ReadFor::filtering && !take_own_values(observed, file));
    }
    const std::vector<bool> needed = needed_columns(model_, computed);
    for (std::size_t k = 0; const Column& column : model_.symbols().columns) {
      if (!needed[k++]) continue;
      if (!table.has(column)) refuse_undefined(column, model_.symbols(), &table, file);
      if (column.labels && column.axes.empty()) {
        labelled_.emplace_back(column.positions[0], IndexColumn(table, table.require(column.name, {}), *column.labels));
      } else {
        inputs_.emplace_back(&column.positions, table.cells(column, column.first_use.origin));
      }
    }
  }

  Row read(std::size_t index, double time) {
    Row row(model_.row_size(), not_a_number);
    for (const auto& [positions, values] : inputs_) {
      for (std::size_t k = index * positions->size(); const std::size_t position : *positions)
        row[position] = values[k++];
    }
    for (const auto& [position, column] : labelled_) row[position] = column.at(index);
    std::string objection;
    for (std::size_t k = 0; const Observed& observed : model_.observed()) {
      if (computed[k++] && objection.empty()) objection = compute_values(evaluator_, observed, time, row, true);
      if (purpose_ != ReadFor::simulating) continue;
      for (const std::size_t position : observed.values.positions) row[position] = 0;
    }
    step_past_strict_signs(index, row);
    if (objection.empty()) objection = admit_row(evaluator_, time, row, purpose_ == ReadFor::filtering);
    if (objection.empty()) objection = unexplained_sign(index, row);
    if (!objection.empty())
      table_.origin(index).refuse("{}; mend the row, or drop it with data.missing or data.where", objection);
    return row;
  }

  std::vector<bool> computed;

 private:
  bool take_own_values(const Observed& observed, const std::string& file) {
    const Cells own = own_cells(observed, model_);
    const bool is_computed = observed.source && !table_.has(own);
    if (observed.element.below || observed.element.above) {
      const Cells& marked = is_computed ? model_.symbols().columns[observed.source_columns[0]] : own;
      std::vector<std::optional<std::size_t>>& columns = censored_[&observed];
      for (std::size_t k = 0;
           k < own.size() && marked.size() == own.size() && (!is_computed || observed.source_columns.size() == 1);
           ++k) {
        if (const auto column = columns.emplace_back(table_.find(marked, k))) table_.allow_signs(*column);
      }
    }
    if (is_computed) return false;
    inputs_.emplace_back(&observed.values.positions, table_.cells(own, observed.spec->origin));
    const auto is_there = [&](std::size_t k) { return table_.has(model_.symbols().columns[k]); };
    if (observed.source && std::ranges::all_of(observed.source_columns, is_there)) {
      table_.cautions.push_back(observed.spec->value.origin.describe(fmt::format(
          "this is not used, because {} has a column {}, which is read as it is; to use it, rename the observation",
          file, in_quotes(own.name_of(0)))));
    }
    return true;
  }

  /// A count written <5 is at most 4.
  void step_past_strict_signs(std::size_t index, Row& row) {
    for (const auto& [observed, columns] : censored_) {
      for (std::size_t k = 0; k < columns.size() && is_count(observed->family()); ++k) {
        if (const std::optional<std::size_t> column = columns[k])
          row[observed->values.positions[k]] += table_.strict_sign(*column, index);
      }
    }
  }

  std::string unexplained_sign(std::size_t index, const Row& row) {
    for (const auto& [observed, columns] : censored_) {
      const std::vector<bool> censored = censored_values(evaluator_, *observed, row, 0, observed->size());
      for (std::size_t k = 0; k < columns.size(); ++k) {
        const std::optional<std::size_t> column = columns[k];
        if (column && !censored[k] && !std::isnan(row[observed->values.positions[k]]) &&
            table_.has_sign(*column, index))
          return observed->values.name_of(k) +
                 " is marked as past a limit, but no censored_below or censored_above reaches it";
      }
    }
    return "";
  }

  Table& table_;
  Evaluator& evaluator_;
  const Model& model_ = evaluator_.model();
  ReadFor purpose_;
  std::vector<std::pair<const Positions*, std::vector<double>>> inputs_;
  std::vector<std::pair<std::size_t, IndexColumn>> labelled_;
  std::map<const Observed*, std::vector<std::optional<std::size_t>>> censored_;
};

std::vector<std::string> wanted_columns(const Model& model) {
  std::vector<std::string> names;
  for (const Observed& observed : model.observed()) add_names_of(own_cells(observed, model), names);
  for (const Column& column : model.symbols().columns) add_names_of(column, names);
  return names;
}

}  // namespace

std::string compute_values(Evaluator& evaluator, const Observed& observed, double time, Row& row, bool skips_unusable) {
  if (!observed.source) return "";
  evaluator.enter_row(time, row);
  const std::vector<double> values = evaluator.evaluate(*observed.source, observed.indices);
  const std::vector<double> lacks = evaluator.evaluate(observed.lacks_source, observed.indices);
  const std::vector<double> lacks_input = evaluator.evaluate(observed.lacks_input, observed.indices);
  for (std::size_t k = 0; k < values.size(); ++k) {
    double& own = row[observed.values.positions[k]];
    if (!std::isnan(own) || lacks[k] != 0 || (skips_unusable && lacks_input[k] != 0)) continue;
    own = values[k];
    if (std::isnan(own)) return objection_to_value(observed, k, own, impossible_value(observed.family(), own));
  }
  return "";
}

std::vector<bool> needed_columns(const Model& model, const std::vector<bool>& computed) {
  std::vector<bool> needed(model.symbols().columns.size(), true);
  for (const Observed& observed : model.observed()) {
    for (const std::size_t k : observed.source_columns) needed[k] = false;
  }
  for (std::size_t c = 0; const Observed& observed : model.observed()) {
    for (const std::size_t k : observed.input_columns) needed[k] = true;
    for (const std::size_t k : observed.source_columns) needed[k] = needed[k] || computed[c];
    ++c;
  }
  return needed;
}

void refuse_undefined(const Column& column, const Symbols& symbols, const Table* table, const std::string& file) {
  const std::string name = column.name_of(0);
  std::vector<std::string> known = symbols.names();
  if (table != nullptr) known.insert(known.begin(), table->names().begin(), table->names().end());
  const std::string hint = table != nullptr ? table->shape_hint(name) : "";
  column.first_use.refuse(
      fmt::format("undefined name {}: it is not declared, and {}{}", in_quotes(name),
                  table != nullptr ? file + " has no such column" : "no data file supplies such a column",
                  hint.empty() ? suggestion(name, known) : hint));
}

// With value = "log(y)" under [observe.y], the column y holds the raw data, so the value needs another name.
Cells own_cells(const Observed& observed, const Model& model) {
  Cells own = observed.values;
  const auto is_namesake = [&](std::size_t k) {
    const Column& column = model.symbols().columns[k];
    return plain_name(column.name) == plain_name(own.name) && column.axes.empty() == own.axes.empty();
  };
  if (std::ranges::any_of(observed.source_columns, is_namesake)) own.suffix = "_value";
  return own;
}

void require_to_follow(std::optional<double> previous, double time, const Origin& row, const Model& model,
                       const TimeAxis& axis) {
  if (previous && time <= *previous) {
    row.refuse("this row is late: its time, {}, is not after {}, which is already assimilated", axis.label(time),
               axis.label(*previous));
  }
  std::ignore = model.times().step_count(previous.value_or(model.spec().start), time, row);
}

Data read_observations(const TableSpec& spec, Evaluator& evaluator, const TimeAxis& axis, ReadFor purpose,
                       std::optional<double> previous) {
  const Model& model = evaluator.model();
  const TimedTable source(spec, axis, wanted_columns(model), &model.spec());
  RowReader reader(*source.table, evaluator, purpose, spec.file);
  Data data{.cautions = source.table->cautions,
            .present = std::vector<std::size_t>(model.channel_count()),
            .computed = reader.computed};
  std::vector<Observation>& observations = data.observations;
  const double start = model.spec().start;
  // A time is taken for the start if it is within step / parts of it, and nominally equal to it but for rounding.
  constexpr double parts_of_a_step = 100, rounding = 1e-9;
  std::size_t early = 0;
  for (const std::size_t index : source.rows) {
    const bool is_start = std::abs(source.times[index] - start) < model.spec().step / parts_of_a_step &&
                          std::abs(model.times().nominal(source.times[index]) - start) < rounding * model.spec().step;
    const double time = is_start ? start : source.times[index];
    if (time < start) {
      ++early;
      continue;
    }
    if (observations.empty() || time > observations.back().time) {
      if (observations.empty()) data.first_row = source.table->origin(index);
      require_to_follow(observations.empty() ? previous : observations.back().time, time, source.table->origin(index),
                        model, axis);
      observations.push_back({time, axis.label(time)});
    }
    Row row = reader.read(index, time);
    for (std::size_t c = 0; c < data.present.size(); ++c)
      data.present[c] += std::isnan(row[model.positions()[c]]) ? 0 : 1;
    if (model.observes(row)) observations.back().rows.push_back(std::move(row));
  }
  std::ranges::for_each(observations, order_rows);

  const std::size_t used = data.rows = source.rows.size() - early;
  data.account = fmt::format(
      "{}: read {} rows at {} times; {} values missing; skipped {} rows before the start, {} by {}.where, and {} lines "
      "of other text",
      spec.file.string(), used, observations.size(),
      used * data.present.size() - std::reduce(data.present.begin(), data.present.end()), early,
      source.table->rows() - source.rows.size(), spec.section, source.table->skipped_lines);
  data.rows_in_file = source.table->rows();
  data.rows_chosen = source.rows.size();
  if (early > 0)
    data.cautions.push_back(
        fmt::format("{}: skipped {} row(s) before time.start, {}", spec.file.string(), early, axis.label(start)));
  return data;
}

void add_cautions_about_emptiness(Data& data, const TableSpec& spec, const Model& model) {
  const auto add = [&](const std::string& cause) { data.cautions.push_back(Origin{spec.file}.describe(cause)); };
  if (data.rows_in_file == 0) return add("it has no rows, so nothing is assimilated");
  if (data.rows == 0) {
    return add(
        fmt::format("nothing is assimilated, because {} all its {} row(s)",
                    data.rows_chosen == 0
                        ? fmt::format("{}.where, {}, removes", spec.section, in_quotes(spec.where.text))
                        : fmt::format("time.start{} removes",
                                      data.rows_chosen < data.rows_in_file ? ", with " + spec.section + ".where," : ""),
                    data.rows_in_file));
  }
  for (const Observed& observed : model.observed()) {
    if (std::ranges::max(std::span(data.present).subspan(observed.first, observed.size())) > 0) continue;
    add(fmt::format("{} is never assimilated, because in every row it is missing, or a column that it needs is{}",
                    observed.spec->name, spec.missing.empty() ? "" : "; check " + spec.section + ".missing"));
  }
}

}  // namespace ipf::impl
