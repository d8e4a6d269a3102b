#include "tables/observations.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "core/precision.hpp"
#include "core/text.hpp"
#include "tables/row_formula.hpp"

namespace ipf::impl {
namespace {

/// A table with the model time of each row, and the rows that pass its filter, in order of time.
struct TimedTable {
  /// With a model, a time that lies on one of its steps to the precision in which it was stored is put there.
  TimedTable(const TableSpec& spec, const TimeAxis& axis, std::vector<std::string> wanted,
             const Model* model = nullptr) {
    RowFormula filter(spec.where);
    filter.add_wanted(wanted);
    if (!spec.every) wanted.insert(wanted.end(), spec.time.begin(), spec.time.end());
    table = open_table(spec, wanted);
    if (!axis.epoch && (spec.time.size() > 1 || spec.time_units))
      spec.time_origin.refuse("these settings give dates; make time.start a date, and set time.unit");
    if (spec.every) {
      for (std::size_t row = 0; row < table->rows(); ++row)
        times.push_back(without_rounding(spec.first_time + static_cast<double>(row) * *spec.every));
    } else if (axis.epoch) {
      read_dates(axis, spec.times_as_stored ? nullptr : model);
    } else {
      read_numbers(spec, model);
    }
    const std::vector<double> passes = filter.choices(*table, times, axis);
    for (std::size_t row = 0; row < times.size(); ++row) {
      if (passes[row] == 0 || std::isnan(passes[row])) continue;
      if (!std::isfinite(times[row]))
        table->origin(row).refuse("this row has no time in column {}; give it one, or remove it",
                                  in_quotes(spec.time[0]));
      rows.push_back(row);
    }
    std::ranges::stable_sort(rows, {}, [this](std::size_t row) { return times[row]; });
  }

  void read_dates(const TimeAxis& axis, const Model* model) {
    times = table->instants(axis);
    for (std::size_t row = 0; row < times.size(); ++row) {
      if (!std::isfinite(times[row])) continue;
      constexpr double millisecond = 1e-3;  // to which all dates are rounded
      const double seconds = millisecond + (table->instant_precisions.empty() ? 0 : table->instant_precisions[row]);
      const double precision = axis.time_of(times[row] + seconds) - axis.time_of(times[row]);
      times[row] = axis.time_of(times[row]);
      if (model != nullptr && precision <= model->spec().step / (table->has_single_instants ? 4 : 10))
        times[row] = model->step_near(times[row], precision).value_or(times[row]);
    }
  }

  void read_numbers(const TableSpec& spec, const Model* model) {
    const std::size_t column = table->require(spec.time[0], spec.time_origin);
    times = table->numbers(column);
    for (double& time : times) {
      time += 0.0;  // no negative zero
      if (model == nullptr || spec.times_as_stored || !table->is_single_precision(column) || !std::isfinite(time))
        continue;
      const double precision = single_precision(time);
      time = shortest_in_single(time);
      if (precision <= model->spec().step / 4)
        time = without_rounding(model->step_near(time, 1.5 * precision).value_or(time));
    }
  }

  std::unique_ptr<Table> table;
  std::vector<double> times;
  std::vector<std::size_t> rows;
};

/// Makes the model's rows from a table's.
class RowReader {
 public:
  RowReader(Table& table, Model& model, ReadFor purpose, const std::string& file)
      : table_(table), model_(model), purpose_(purpose) {
    const std::vector<Column>& columns = model.symbols().columns;
    for (const Channel& channel : model.channels()) {
      std::optional<std::size_t> own;
      if (purpose == ReadFor::filtering)
        own =
            channel.source ? table.find(own_column(channel, model)) : table.require(channel.name, channel.spec->origin);
      if (own && (channel.below || channel.above)) table.allow_signs(*own);
      own_values_.push_back(own ? std::optional(table.numbers(*own)) : std::nullopt);
      computed.push_back(!own && purpose == ReadFor::filtering);
      const auto is_there = [&](std::size_t k) { return table.find(columns[k].name).has_value(); };
      if (own && channel.source && std::ranges::all_of(channel.source_columns, is_there)) {
        table.cautions.push_back(channel.spec->value.origin.describe(fmt::format(
            "this is not used, because {} has a column {}, which is read as it is; to use it, rename the observation",
            file, in_quotes(table.names()[*own]))));
      }
    }
    const std::vector<bool> needed = needed_columns(model, computed);
    for (std::size_t k = 0; k < columns.size(); ++k) {
      if (!needed[k]) continue;
      const std::optional<std::size_t> found = table.find(columns[k].name);
      if (!found) refuse_undefined(columns[k], model.symbols(), &table, file);
      inputs_.emplace_back(columns[k].position, table.numbers(*found));
    }
  }

  Row read(std::size_t index, double time) {
    Row row(model_.symbols().row_size(), not_a_number);
    for (const auto& [position, values] : inputs_) row[position] = values[index];
    model_.enter_row(time, row);
    for (std::size_t c = 0; const Channel& channel : model_.channels())
      row[channel.position] = value(channel, own_values_[c++], row, index);
    return row;
  }

  std::vector<bool> computed;

 private:
  double value(const Channel& channel, const std::optional<std::vector<double>>& own, const Row& row,
               std::size_t index) {
    const bool from_source = !own && purpose_ == ReadFor::filtering;
    if (model_.lacks(channel.distribution_columns, row) || (own && std::isnan((*own)[index])) ||
        (from_source && model_.lacks(channel.source_columns, row)))
      return not_a_number;
    std::optional<double> result;
    if (purpose_ == ReadFor::filtering)
      result = model_.within_limits(channel, own ? (*own)[index] : model_.evaluate(*channel.source));
    std::string objection = model_.objection_to(channel, result);
    if (own && (channel.below || channel.above) && !model_.is_censored(channel, (*own)[index]) &&
        table_.has_sign(table_.find(own_column(channel, model_)).value_or(0), index))
      objection =
          fmt::format("{} is marked as past a limit, but no censored_below or censored_above reaches it", channel.name);
    if (!objection.empty())
      table_.origin(index).refuse("{}; mend the row, or drop it with data.missing or data.where", objection);
    return result.value_or(0);
  }

  Table& table_;
  Model& model_;
  ReadFor purpose_;
  std::vector<std::optional<std::vector<double>>> own_values_;
  std::vector<std::pair<std::size_t, std::vector<double>>> inputs_;
};

std::vector<std::string> wanted_columns(const Model& model) {
  std::vector<std::string> names;
  for (const Channel& channel : model.channels()) names.push_back(own_column(channel, model));
  for (const Column& column : model.symbols().columns) names.push_back(column.name);
  return names;
}

/// Puts the rows of one time in an order of their own, so that the file's order cannot change a bit of the result.
void order_rows(Observation& observation) {
  const auto before = [](double a, double b) { return a < b || (std::isnan(b) && !std::isnan(a)); };
  std::ranges::sort(observation.rows,
                    [&](const Row& a, const Row& b) { return std::ranges::lexicographical_compare(a, b, before); });
}

}  // namespace

std::vector<bool> needed_columns(const Model& model, const std::vector<bool>& computed) {
  std::vector<bool> needed(model.symbols().columns.size(), true);
  for (const Channel& channel : model.channels()) {
    for (const std::size_t k : channel.source_columns) needed[k] = false;
  }
  for (std::size_t c = 0; const Channel& channel : model.channels()) {
    for (const std::size_t k : channel.distribution_columns) needed[k] = true;
    for (const std::size_t k : channel.limit_columns) needed[k] = true;
    for (const std::size_t k : channel.source_columns) needed[k] = needed[k] || computed[c];
    ++c;
  }
  return needed;
}

void refuse_undefined(const Column& column, const Symbols& symbols, const Table* table, const std::string& file) {
  std::vector<std::string> known = symbols.names();
  if (table != nullptr) known.insert(known.begin(), table->names().begin(), table->names().end());
  column.first_use.refuse(
      fmt::format("undefined name {}: it is not declared, and {}{}", in_quotes(column.name),
                  table != nullptr ? file + " has no such column" : "no data file supplies such a column",
                  table != nullptr && table->hint_for(column.name) != suggestion(column.name, table->names())
                      ? table->hint_for(column.name)
                      : suggestion(column.name, known)));
}

// With value = "log(y)" under [observe.y], the column y holds the raw data, so the value needs another name.
std::string own_column(const Channel& channel, const Model& model) {
  const auto is_namesake = [&](std::size_t k) {
    return plain_name(model.symbols().columns[k].name) == plain_name(channel.name);
  };
  return std::ranges::any_of(channel.source_columns, is_namesake) ? channel.name + "_value" : channel.name;
}

void require_to_follow(std::optional<double> previous, double time, const Origin& row, const Model& model,
                       const TimeAxis& axis) {
  if (previous && time <= *previous) {
    row.refuse("this row is late: its time, {}, is not after {}, which is already assimilated", axis.label(time),
               axis.label(*previous));
  }
  std::ignore = model.step_count(previous.value_or(model.spec().start), time, row);
}

Data read_observations(const TableSpec& spec, Model& model, const TimeAxis& axis, ReadFor purpose,
                       std::optional<double> previous) {
  const TimedTable source(spec, axis, wanted_columns(model), &model);
  RowReader reader(*source.table, model, purpose, spec.file);
  Data data{.cautions = source.table->cautions,
            .present = std::vector<std::size_t>(model.channels().size()),
            .computed = reader.computed};
  std::vector<Observation>& observations = data.observations;
  const double start = model.spec().start;
  std::size_t early = 0;
  for (const std::size_t index : source.rows) {
    const bool is_start = std::abs(source.times[index] - start) < model.spec().step / 100 &&
                          std::abs(model.nominal_time(source.times[index]) - start) < 1e-9 * model.spec().step;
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
      data.present[c] += std::isnan(row[model.channels()[c].position]) ? 0 : 1;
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
  std::map<const ObserveSpec*, std::size_t> values;
  for (std::size_t c = 0; c < data.present.size(); ++c) values[model.channels()[c].spec] += data.present[c];
  for (const ObserveSpec& observed : model.spec().observations) {
    if (values[&observed] > 0) continue;
    add(fmt::format("{} is never assimilated, because in every row it is missing, or a column that it needs is{}",
                    observed.name, spec.missing.empty() ? "" : "; check " + spec.section + ".missing"));
  }
}

void share(std::vector<Observation>& observations, const Model& model, const TimeAxis& axis,
           Communicator& communicator) {
  if (communicator.size() == 1) return;
  std::vector<double> flat;
  for (const Observation& observation : observations) {
    flat.insert(flat.end(), {observation.time, static_cast<double>(observation.rows.size())});
    for (const Row& row : observation.rows) flat.insert(flat.end(), row.begin(), row.end());
  }
  communicator.broadcast(flat);
  observations.clear();
  const auto width = static_cast<long>(model.symbols().row_size());
  for (auto next = flat.begin(); next != flat.end();) {
    Observation& observation = observations.emplace_back(
        Observation{next[0], axis.label(next[0]), std::vector<Row>(static_cast<std::size_t>(next[1]))});
    next += 2;
    for (Row& row : observation.rows) {
      row.assign(next, next + width);
      next += width;
    }
  }
}

void read_forcing(const TableSpec& spec, const Formula& value, const TimeAxis& axis, ForcingSpec& forcing,
                  std::vector<std::string>& cautions) {
  RowFormula formula(value);
  std::vector<std::string> wanted;
  formula.add_wanted(wanted);
  const TimedTable source(spec, axis, wanted);
  const std::vector<double> values = formula.values(*source.table, source.times, axis);
  for (const std::size_t row : source.rows) {
    if (std::isnan(values[row])) continue;
    if (!forcing.times.empty() && forcing.times.back() == source.times[row]) {
      if (forcing.values.back() != values[row])
        source.table->origin(row).refuse("forcing {} has two values at this time; keep one", in_quotes(forcing.name));
      continue;
    }
    forcing.times.push_back(source.times[row]);
    forcing.values.push_back(values[row]);
  }
  cautions.insert(cautions.end(), source.table->cautions.begin(), source.table->cautions.end());
  if (forcing.times.empty()) forcing.origin.refuse("{} has no value for this forcing", spec.file.string());
}

}  // namespace ipf::impl
