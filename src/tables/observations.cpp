#include "tables/observations.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "core/text.hpp"
#include "model/evaluation/rows.hpp"
#include "tables/dropped_rows.hpp"
#include "tables/nonmem.hpp"
#include "tables/text/index_column.hpp"

namespace ipf::impl {
namespace {

std::size_t array_length(const std::string& name, const Table& table) {
  std::size_t length = 0;
  while (table.has({name, {{length + 1}}, {static_cast<long>(length)}})) ++length;
  return length;
}

/// Makes the model's rows from a table's.
class RowReader {
 public:
  RowReader(Table& table, Evaluator& evaluator, ReadFor purpose, const std::string& file)
      : table_(table), evaluator_(evaluator), purpose_(purpose) {
    for (const Observed& observed : model_.observed()) {
      choose_elements(observed, file);
      // A simulation keeps the gaps of a value that ends a total, or the totals would be others.
      const auto is_there = [&](std::size_t k) { return table.has(model_.symbols().columns[k]); };
      is_read_.push_back(
          purpose != ReadFor::simulating ||
          (std::ranges::count(model_.times().rules(), observed.spec->name, &ResetRule::observation) > 0 &&
           (table.has(own_cells(observed, model_)) ||
            (observed.source && std::ranges::all_of(observed.source_columns, is_there)))));
      computed.push_back(is_read_.back() && !take_own_values(observed, file));
    }
    const std::vector<bool> needed = needed_columns(model_, computed);
    for (std::size_t k = 0; k < needed.size(); ++k) {
      if (!needed[k]) continue;
      const Column& column = model_.symbols().columns[k];
      const Cells wanted = wanted_part(k);
      if (!table.has(wanted)) refuse_undefined(column, model_.symbols(), &table, file);
      if (column.labels && column.axes.empty()) {
        labelled_.emplace_back(column.positions[0],
                               IndexColumn(table, table.require(column.name, {}), *column.labels, column.is_compared));
      } else {
        inputs_.emplace_back(wanted.positions, table.cells(wanted, column.first_use.origin));
      }
    }
  }

  /// With a zero for each value that the row has cells for, whatever they hold.
  [[nodiscard]] Row outline(std::size_t index) const {
    Row row = cells(index);
    for (std::size_t k = 0; const Observed& observed : model_.observed()) {
      const auto is_there = [&](std::size_t c) { return row.count_at(model_.symbols().columns[c].positions) > 0; };
      if (computed[k++] && std::ranges::all_of(observed.source_columns, is_there))
        row[observed.values.positions[0]] = 0;
    }
    return row;
  }

  Row read(std::size_t index, double time) {
    Row row = cells(index);
    for (const auto& [position, column] : labelled_) row[position] = column.at(index);
    std::string objection;
    for (std::size_t k = 0; const Observed& observed : model_.observed()) {
      const bool is_read = is_read_[k];
      if (computed[k++] && objection.empty()) objection = compute_values(evaluator_, observed, time, row, true);
      if (purpose_ != ReadFor::simulating) continue;
      for (const std::size_t position : observed.values.positions)
        row[position] = is_read && std::isnan(row[position]) ? not_a_number : 0;
    }
    step_past_strict_signs(index, row);
    if (objection.empty()) objection = admit_row(evaluator_, time, row, purpose_ != ReadFor::simulating);
    if (objection.empty()) objection = unexplained_sign(index, row);
    if (!objection.empty())
      table_.origin(index).refuse("{}; mend the row, or drop it with data.missing or data.where", objection);
    return row;
  }

  std::vector<bool> computed;

 private:
  [[nodiscard]] Row cells(std::size_t index) const {
    Row row(model_.row_size(), not_a_number);
    for (const auto& [positions, values] : inputs_) {
      for (std::size_t k = index * positions.size(); const std::size_t position : positions)
        row[position] = values[k++];
    }
    return row;
  }

  /// A file need not have the elements that `where` always leaves out, and profiles may differ in length.
  void choose_elements(const Observed& observed, const std::string& file) {
    if (observed.axes.empty() || (!observed.spec->where && observed.spec->size == 0)) return;
    std::vector<bool>& chosen = chosen_[&observed] = std::vector(observed.size(), true);
    if (observed.is_left_out.constancy() <= Constancy::fixed) {
      for (std::size_t k = 0; const double is_left_out : evaluator_.evaluate(observed.is_left_out, observed.indices))
        chosen[k++] = is_left_out == 0;
      if (std::ranges::count(chosen, true) == 0) observed.spec->where.refuse("it leaves no element to observe");
    }
    if (observed.spec->size == 0) return;
    std::size_t length = array_length(observed.values.name, table_);
    for (const std::size_t k : observed.source_columns)
      length = std::max(length, keeps_step(k, observed) ? array_length(model_.symbols().columns[k].name, table_) : 0);
    if (length > observed.spec->size)
      table_.cautions.push_back(observed.spec->origin.describe(
          fmt::format("{0} has {1} values at each time, and only the first {2} are read; to read all, set size = {1}",
                      file, length, observed.spec->size)));
    const auto is_there = [&](std::size_t k) { return observed.values.places[k] < static_cast<long>(length); };
    const auto first = static_cast<std::size_t>(std::ranges::find(chosen, true) - chosen.begin());
    for (std::size_t k = first; k < chosen.size() && is_there(first); ++k) chosen[k] = chosen[k] && is_there(k);
  }

  /// Whether a column has an element for each of the observation's.
  [[nodiscard]] bool keeps_step(std::size_t column, const Observed& observed) const {
    return model_.symbols().column_inputs[column].indices == observed.indices;
  }

  [[nodiscard]] Cells chosen_part(const Cells& cells, const Observed& observed) const {
    const auto chosen = chosen_.find(&observed);
    if (chosen == chosen_.end()) return cells;
    Cells part{cells.name, cells.axes, {}, {}, cells.suffix};
    for (std::size_t k = 0; k < cells.size(); ++k) {
      if (!chosen->second[k]) continue;
      part.places.push_back(cells.places[k]);
      part.positions.push_back(cells.positions[k]);
    }
    return part;
  }

  /// All of a column, unless one observation alone uses it, element by element.
  [[nodiscard]] Cells wanted_part(std::size_t column) const {
    const auto uses_it = [&](const Observed& each) {
      return std::ranges::count(each.input_columns, column) + std::ranges::count(each.source_columns, column) > 0;
    };
    const Cells& whole = model_.symbols().columns[column];
    const auto user = std::ranges::find_if(model_.observed(), uses_it);
    return std::ranges::count_if(model_.observed(), uses_it) == 1 && keeps_step(column, *user)
               ? chosen_part(whole, *user)
               : whole;
  }

  std::vector<double> own_values(const Cells& wanted, const Observed& observed) try {
    return table_.cells(wanted, observed.spec->origin);
  } catch (const InputError& error) {
    const Cells last{wanted.name, wanted.axes, {wanted.places[wanted.size() - 1]}, {}, wanted.suffix};
    if (observed.spec->where || table_.has(wanted) == table_.has(last)) throw;
    throw InputError(fmt::format(R"({}; if only some elements are observed, say which, as in where = "i < 20" under )"
                                 "[observe.{}]",
                                 error.what(), observed.spec->name));
  }

  bool take_own_values(const Observed& observed, const std::string& file) {
    const Cells own = own_cells(observed, model_);
    const Cells wanted = chosen_part(own, observed);
    const bool is_computed = observed.source && !table_.has(wanted);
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
    inputs_.emplace_back(wanted.positions, own_values(wanted, observed));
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
  std::vector<bool> is_read_;  ///< by observation
  std::vector<std::pair<Positions, std::vector<double>>> inputs_;
  std::map<const Observed*, std::vector<bool>> chosen_;  ///< by element, where not all are read
  std::vector<std::pair<std::size_t, IndexColumn>> labelled_;
  std::map<const Observed*, std::vector<std::optional<std::size_t>>> censored_;
};

std::vector<std::string> wanted_columns(const Model& model) {
  std::vector<std::string> names;
  for (const Observed& observed : model.observed()) add_names_of(own_cells(observed, model), names);
  for (const Column& column : model.symbols().columns) add_names_of(column, names);
  return names;
}

/// Refuses a time that is not after `previous`, or that the model cannot reach from there or from its start.
void require_to_follow(std::optional<double> previous, double time, const Origin& row, const Model& model,
                       const TimeAxis& axis) {
  if (previous && time <= *previous) {
    row.refuse("this row is late: its time, {}, is not after {}, which is already assimilated", axis.label(time),
               axis.label(*previous));
  }
  model.times().require_crossing(previous.value_or(model.spec().start), time, row);
}

/// A time is taken for the start if it is within step / parts of it, and nominally equal to it but for rounding.
double start_or(double time, const Model& model) {
  constexpr double parts_of_a_step = 100, rounding = 1e-9;
  const ModelSpec& spec = model.spec();
  const bool is_start = std::abs(time - spec.start) < spec.step / parts_of_a_step &&
                        std::abs(model.times().nominal(time) - spec.start) < rounding * spec.step;
  return is_start ? spec.start : time;
}

bool has_data_resets(const Model& model) {
  return std::ranges::any_of(model.spec().states,
                             [](const StateSpec& state) { return state.reset && state.reset->every == 0; });
}

/// Dropped reports after the last time are kept as times without a value, if more files may follow.
void add_resets(Data& data, const TimedTable& source, const RowReader& reader, const Model& model, const TimeAxis& axis,
                std::optional<double> previous, bool is_delivery) {
  std::vector<Observation>& observations = data.observations;
  const std::size_t kept = observations.size();
  if (!has_data_resets(model)) return;
  for (const std::size_t index : dropped_reports(source, previous.value_or(model.spec().start), axis, data.cautions)) {
    const double time = source.times[index];
    auto later = std::ranges::lower_bound(observations, time, {}, &Observation::time);
    if (later == observations.end() && !is_delivery) break;
    if (later == observations.end()) {
      require_to_follow(observations.empty() ? previous : observations.back().time, time, source.table->origin(index),
                        model, axis);
      later = observations.insert(later, {time, axis.label(time)});
    }
    if (time < later->time) later->resets.push_back({time, 0});
    model.add_resets(time, std::array{reader.outline(index)}, later->resets);
  }
  for (Observation& observation : std::span(observations).first(kept))
    model.add_resets(observation.time, observation.rows, observation.resets);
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

std::optional<double> first_time_in(const TableSpec& spec, const Model& model, const TimeAxis& axis,
                                    std::optional<double> previous) {
  const TimedTable source(spec, axis, wanted_columns(model), &model.spec());
  for (const std::size_t index : source.rows) {
    const double time = start_or(source.times[index], model);
    if (time < model.spec().start) continue;
    require_to_follow(previous, time, source.table->origin(index), model, axis);
    return time;
  }
  std::vector<std::string> unused;
  const std::vector<std::size_t> dropped =
      has_data_resets(model) ? dropped_reports(source, previous.value_or(model.spec().start), axis, unused)
                             : std::vector<std::size_t>();
  return dropped.empty() ? std::nullopt : std::optional(source.times[dropped[0]]);
}

TableSpec in_file(TableSpec spec, const FilePath& file) {
  spec.file = file;
  spec.in_memory.reset();
  spec.origin = {};
  return spec;
}

std::size_t values_named(const std::string& name, const TableSpec& spec) try {
  std::vector<std::string> wanted{name, element_name(name, 0)};
  if (!spec.every) wanted.insert(wanted.end(), spec.time.begin(), spec.time.end());
  const std::unique_ptr<Table> table = open_table(spec, wanted);
  return std::max<std::size_t>(array_length(name, *table), table->find(name) ? 1 : 0);
} catch (const InputError&) {
  return 0;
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
  const bool has_events = std::ranges::any_of(model.spec().forcings, &ForcingSpec::is_event);
  const std::vector<bool> is_sample =
      has_events ? nonmem_samples(*source.table) : std::vector(source.times.size(), true);
  std::size_t early = 0;
  for (const std::size_t index : source.rows) {
    const double time = start_or(source.times[index], model);
    if (time < start) {
      ++early;
      continue;
    }
    if (observations.empty() || time > observations.back().time) {
      require_to_follow(observations.empty() ? previous : observations.back().time, time, source.table->origin(index),
                        model, axis);
      observations.push_back({time, axis.label(time)});
    }
    if (!is_sample[index]) continue;
    Row row = reader.read(index, time);
    for (std::size_t c = 0; c < data.present.size(); ++c)
      data.present[c] += std::isnan(row[model.positions()[c]]) ? 0 : 1;
    if (model.observes(row)) observations.back().rows.push_back(std::move(row));
  }
  std::ranges::for_each(observations, order_rows);
  add_resets(data, source, reader, model, axis, previous, purpose == ReadFor::serving);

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
