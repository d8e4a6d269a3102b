#include "storage/results/csv.hpp"

#include <cmath>
#include <map>

#include "core/text.hpp"
#include "ensemble/weights.hpp"
#include "model/evaluation/rows.hpp"

namespace ipf::impl {
namespace {

/// The columns of estimates.csv or forecast.csv.
struct EstimateColumns {
  const OutputPlan& plan;
  bool smoothed;
  std::size_t levels;  ///< of the quantiles
  bool has_figures;    ///< the effective size and the log-likelihood

  [[nodiscard]] std::string header(const Model& model) const {
    Csv csv;
    csv.name("time");
    for (std::size_t i = 0; i < plan.listed_count(); ++i) {
      const std::string state = model.state_name(plan.row_of(i));
      csv.name(state + "_mean").name(state + "_sd");
      if (smoothed) csv.name(state + "_smoothed_mean").name(state + "_smoothed_sd");
      for (std::size_t k = 0; k < levels; ++k) csv.name(fmt::format("{}_q{:02.0f}", state, 100 * quantile_levels[k]));
    }
    if (has_figures) csv.name("ess").name("log_likelihood");
    csv.end_row();
    return csv.text();
  }

  [[nodiscard]] std::string rows(std::span<const Estimate> estimates, const TimeAxis& axis) const {
    Csv csv;
    for (const Estimate& estimate : estimates) {
      csv.plain(axis.label(estimate.time));
      for (std::size_t i = 0; i < plan.listed_count(); ++i) {
        csv.number(estimate.mean[i]).number(estimate.sd[i]);
        if (smoothed) csv.number(estimate.smoothed_mean[i]).number(estimate.smoothed_sd[i]);
        for (std::size_t k = 0; k < levels; ++k) csv.number(estimate.quantiles[i * levels + k]);
      }
      if (has_figures) csv.number(estimate.ess).number(estimate.log_likelihood);
      csv.end_row();
    }
    return csv.text();
  }
};

}  // namespace

Csv& Csv::name(std::string_view text) {
  const auto is_harmless = [](char letter) { return letter > '-' && letter != ';' && letter != '=' && letter != '@'; };
  if (std::ranges::all_of(text, is_harmless)) return plain(text);
  std::string cell = text.find_first_of("=+-@") == 0 ? "'" : "";
  for (const char letter : text) cell.append(letter == '"' ? 2 : 1, letter);
  return plain(text.find_first_of(",;\"\n\t") == std::string_view::npos ? cell : '"' + cell + '"');
}

Csv& Csv::plain(std::string_view text) {
  text_.append(text).push_back(',');
  return *this;
}

Csv& Csv::number(double value) { return plain(std::isnan(value) ? "" : round_trip(value)); }

void publish_estimates_csv(GrowingFile& file, const RunRecord& record, const Model& model, const OutputPlan& plan,
                           const TimeAxis& axis, bool smoothed, bool durably) {
  GrowingFile::Draft draft = file.take_draft();
  std::size_t& offset = draft.contents.settled_bytes;
  const auto append = [&](const std::string& text) {
    draft.file->write(text, offset);
    offset += text.size();
  };
  const EstimateColumns columns{plan, smoothed, 0, true};
  if (draft.is_new) append(columns.header(model));
  record.read_settled(draft.contents.settled,
                      [&](std::span<const Estimate> batch) { append(columns.rows(batch, axis)); });
  draft.file->write(columns.rows(record.unsettled(), axis), offset);
  draft.contents.settled = record.settled();
  file.publish(std::move(draft), durably);
}

std::string forecast_csv(std::span<const Estimate> estimates, const Model& model, const OutputPlan& plan,
                         const TimeAxis& axis) {
  const std::size_t levels = estimates.empty() || estimates[0].quantiles.empty() ? 0 : quantile_levels.size();
  const EstimateColumns columns{plan, false, levels, false};
  return columns.header(model) + columns.rows(estimates, axis);
}

std::string truth_csv(std::span<const Observation> times, const std::vector<std::vector<double>>& truth,
                      const Model& model) {
  Csv csv;
  csv.name("time");
  for (std::size_t i = 0; i < model.state_count(); ++i) csv.name(model.state_name(i));
  csv.end_row();
  for (std::size_t k = 0; k < times.size(); ++k) {
    csv.plain(times[k].label);
    for (const double value : truth[k]) csv.number(value);
    csv.end_row();
  }
  return csv.text();
}

std::string observations_csv(std::span<const Observation> observations, const Model& model,
                             const std::string& time_column) {
  const bool repeats_time = plain_name(time_column) != "time";
  Csv csv;
  csv.name("time");
  if (repeats_time) csv.name(time_column);
  std::vector<std::pair<std::size_t, const Column*>> cells;  // with the column, if it has labels
  std::map<std::size_t, std::pair<const Column*, std::size_t>> inputs;
  for (const Observed& observed : model.observed()) {
    const Cells own = own_cells(observed, model);
    for (std::size_t k = 0; k < own.size(); ++k) {
      csv.name(own.name_of(k));
      cells.emplace_back(own.positions[k], nullptr);
    }
    for (const std::size_t index : observed.input_columns) {
      const Column& column = model.symbols().columns[index];
      const auto says_more = [&](const Column& other) { return other.name == column.name && !other.is_compared; };
      if (column.is_compared && std::ranges::any_of(model.symbols().columns, says_more)) continue;
      for (std::size_t k = 0; k < column.size(); ++k) inputs[column.positions[k]] = {&column, k};
    }
  }
  for (const auto& [position, input] : inputs) {
    const std::string name = input.first->name_of(input.second);
    if (plain_name(name) == "time" || plain_name(name) == plain_name(time_column)) continue;
    csv.name(name);
    cells.emplace_back(position, input.first->labels ? input.first : nullptr);
  }
  csv.end_row();
  const std::vector<Row> nothing{Row(model.row_size(), not_a_number)};
  for (const Observation& observation : observations) {
    for (const Row& row : observation.rows.empty() ? nothing : observation.rows) {
      csv.plain(observation.label);
      if (repeats_time) csv.plain(observation.label);
      for (const auto& [position, labelled] : cells)
        labelled != nullptr ? csv.name(cell_text(*labelled, row[position])) : csv.number(row[position]);
      csv.end_row();
    }
  }
  return csv.text();
}

}  // namespace ipf::impl
