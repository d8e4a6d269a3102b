#include "storage/results/result.hpp"

#include <cmath>

#include "core/precision.hpp"
#include "core/text.hpp"
#include "ensemble/weights.hpp"
#include "model/evaluation/rows.hpp"
#include "storage/checkpoints/json.hpp"

namespace ipf::impl {
namespace {

std::map<std::string, std::string> coordinate_attributes(const GridAxis& line) {
  if (line.kind == GridAxis::Kind::plain) return {};
  if (line.kind == GridAxis::Kind::longitude)
    return {{"standard_name", "longitude"}, {"units", "degrees_east"}, {"axis", "X"}};
  return {{"standard_name", "latitude"}, {"units", "degrees_north"}, {"axis", "Y"}};
}

/// A coordinate as it would be written, so that a point can be picked by it.
double tidy_coordinate(const GridAxis& line, std::size_t index) {
  const double exact = line.coordinate(index);
  constexpr double rounding = 1e-9;  // in spacings
  return std::abs(exact) < rounding * line.spacing ? 0 : without_rounding(exact);
}

auto element_of(std::vector<double> Estimate::*field) {
  return [field](const Estimate& estimate, std::size_t k) { return (estimate.*field)[k]; };
}

}  // namespace

ResultFile::ResultFile(const Config& config, const Model& model, const OutputPlan& plan, std::string kind)
    : config_(config), model_(model), plan_(plan), kind_(std::move(kind)) {
  for (const OutputPlan::Group& state : plan.states()) states_.push_back({state, add_dimensions(state, "_index")});
  for (const OutputPlan::Group& observed : plan.observations())
    observations_.push_back({observed, add_dimensions(observed, "_observed_index")});
  if (config.filter.quantiles)
    add("quantile", {.dimensions = {"quantile"},
                     .coordinate = [](std::size_t k) { return quantile_levels[k]; },
                     .length = quantile_levels.size()});
}

void ResultFile::add(const std::string& name, Variable variable) {
  if (!variables_.emplace(name, std::move(variable)).second) {
    Origin{config_.path}.refuse("two outputs would both be named {}; rename a state or an observation",
                                in_quotes(name));
  }
}

/// Everything on the whole grid shares its coordinates. Returns the dimension's name.
std::string ResultFile::add_dimension(const std::string& owner, const Axis& axis, std::size_t offset,
                                      std::size_t stride, const std::string& ending) {
  const bool is_shared = axis.grid && offset == 0 && stride == (plan_.is_thinned() ? config_.output.stride : 1);
  std::string name = is_shared ? axis.grid->name : owner + (axis.grid ? "_" + axis.grid->name : ending);
  if (is_shared && !grid_dimensions_.insert(name).second) return name;
  Variable variable{{name}};
  variable.length = (axis.length - offset + stride - 1) / stride;
  variable.coordinate = [grid = axis.grid, offset, stride](std::size_t k) {
    return grid ? tidy_coordinate(*grid, offset + k * stride) : static_cast<double>(offset + k * stride);
  };
  for (std::size_t k = offset; axis.labels && k < axis.length; k += stride)
    variable.labels.push_back(axis.labels->names()[k]);
  if (axis.grid) variable.attributes = coordinate_attributes(*axis.grid);
  add(name, std::move(variable));
  return name;
}

std::vector<std::string> ResultFile::add_dimensions(const OutputPlan::Group& group, const std::string& ending) {
  std::vector<std::string> names;
  for (const Axis& axis : group.axes)
    names.push_back(add_dimension(group.name, axis, group.offset, group.stride,
                                  ending + (names.empty() ? "" : std::to_string(names.size()))));
  return names;
}

void ResultFile::add_index(const std::string& name, std::size_t length) {
  add(name,
      {.dimensions = {name}, .coordinate = [](std::size_t k) { return static_cast<double>(k); }, .length = length});
}

void ResultFile::add_places() {
  for (std::size_t k = 0; const Column* column : place_columns(model_.symbols())) {
    Variable variable{.dimensions = {"row"}, .field = element_of(&Estimate::places), .first = k++};
    if (column->labels) variable.attributes["labels"] = to_text(nlohmann::json(column->labels->names()));
    std::string name = column->name + "_rows";
    std::ranges::replace(name, '/', '_');
    add(name, std::move(variable));
  }
}

void ResultFile::add_times(const std::string& dimension) {
  add(dimension, {.dimensions = {dimension}, .field = [&axis = config_.axis](const Estimate& estimate, std::size_t) {
                    return axis.epoch ? axis.instant_of(estimate.time) : estimate.time;
                  }});
}

void ResultFile::add_field(const std::vector<Group>& groups, const std::string& suffix, const std::string& time,
                           OutputPlan::Part part, const Field& field) {
  const bool by_quantile = part == &Estimate::quantiles || part == &Estimate::between_quantiles;
  const bool is_between = suffix.starts_with("_between");
  const std::size_t levels = (by_quantile ? quantile_levels.size() : 1) * (is_between ? plan_.between() : 1);
  for (const Group& group : groups) {
    Variable variable{{time}, field ? field : element_of(part), group.first * levels, group.size * levels};
    if (group.is_field && time != "forecast_time") {
      variable = {
          .dimensions = {field_time()}, .width = variable.width, .in_record = plan_.place_in_record(part, group)};
      if (!variable.in_record || time == "row") continue;
    }
    variable.dimensions.insert(variable.dimensions.end(), group.dimensions.begin(), group.dimensions.end());
    if (is_between) variable.dimensions.emplace_back("between");
    if (by_quantile) variable.dimensions.emplace_back("quantile");
    add(group.name + suffix, std::move(variable));
  }
}

void ResultFile::add_states(const std::string& infix, const std::string& time) {
  add_times(time);
  add_field(states_, infix + "_mean", time, &Estimate::mean);
  add_field(states_, infix + "_sd", time, &Estimate::sd);
  if (config_.filter.quantiles) add_field(states_, infix + "_quantiles", time, &Estimate::quantiles);
}

void ResultFile::add_between() {
  add_index("between", plan_.between());
  const auto time = [&axis = config_.axis](const Estimate& estimate, std::size_t k) {
    return axis.epoch && !std::isnan(estimate.between_time[k]) ? axis.instant_of(estimate.between_time[k])
                                                               : estimate.between_time[k];
  };
  add("between_time", {.dimensions = {"time", "between"}, .field = time, .width = plan_.between()});
  add_field(states_, "_between_mean", "time", &Estimate::between_mean);
  add_field(states_, "_between_sd", "time", &Estimate::between_sd);
  if (config_.filter.quantiles) add_field(states_, "_between_quantiles", "time", &Estimate::between_quantiles);
}

void ResultFile::add_estimates(const RunRecord& record, const FieldStore* fields) {
  record_ = &record;
  fields_ = fields;
  if (plan_.record_size() > 0 && field_time() != "time") add_times(field_time());
  add_states("", "time");
  if (kind_ != "run") return;
  for (const auto& [output, member] : std::span(Estimate::scalars).subspan(1))
    add(output.name, {{"time"}, [scalar = member](const Estimate& estimate, std::size_t) { return estimate.*scalar; }});
  for (const Output& output : config_.filter.outputs(config_.model.program.has_value()))
    add(output.name, {{"time"}, [output](const Estimate& estimate, std::size_t) { return estimate[output]; }});
  add_field(states_, "_mean_se", "time", &Estimate::mean_se);
  if (config_.filter.lag > 0) {
    add_field(states_, "_smoothed_mean", "time", &Estimate::smoothed_mean);
    add_field(states_, "_smoothed_sd", "time", &Estimate::smoothed_sd);
  }
  if (plan_.between() > 0) add_between();
  add_observations("", "time");
  if (!record.has_several_rows_at_a_time()) return;
  add_times("row");
  add_observations("_rows", "row");
  add_places();
}

void ResultFile::add_observations(const std::string& ending, const std::string& time) {
  add_field(observations_, "_observed" + ending, time, &Estimate::observed);
  if (!config_.filter.predictions) return;
  add_field(observations_, "_predicted" + ending, time, &Estimate::predicted);
  add_field(observations_, "_predicted_sd" + ending, time, &Estimate::predicted_sd);
  add_field(observations_, "_innovation" + ending, time, nullptr,
            [this, periods = std::make_shared<std::vector<double>>()](const Estimate& estimate, std::size_t k) {
              if (periods->empty()) *periods = Evaluator(model_).periods();
              const double difference = estimate.observed[k] - estimate.predicted[k];
              const double period = (*periods)[plan_.channel_of(k)];
              return period < infinity ? std::remainder(difference, period) : difference;
            });
}

void ResultFile::add_forecast(std::span<const Estimate> estimates) {
  forecast_ = estimates;
  add_states("_forecast", "forecast_time");
}

void ResultFile::add_particles(const Block& states, const Block& log_weights, std::size_t times) {
  add_index("particle", config_.filter.particles);
  add("log_weight", {{"particle"}});
  shared_.push_back({"log_weight", log_weights.view()});
  for (const Group& state : states_) {
    if (times == 0) {
      OutputPlan::Group whole = state;
      whole.stride = 1;
      Variable variable{state.stride == 1 ? state.dimensions : add_dimensions(whole, "_particle_index")};
      variable.dimensions.emplace_back("particle");
      add(state.name + "_particles", std::move(variable));
      shared_.push_back({state.name + "_particles", states.view(model_.symbols()[state.name].first)});
      continue;
    }
    for (std::size_t row = state.first; row < state.first + state.size; ++row) {
      const View first = states.view(row);
      shared_.push_back({model_.state_name(row) + "_paths", {first.data, first.pitch * model_.state_count()}});
      add(shared_.back().dataset, {{"time", "particle"}});
    }
  }
}

// For pictures: which observations are a state itself, or its logarithm, and so belong in that state's panel;
// which are judged in logarithms, or cannot be negative; which columns place them; and the periods of angles.
std::string ResultFile::layout() const {
  nlohmann::json layout{{"states", nlohmann::json::array()}, {"observations", nlohmann::json::array()}};
  std::map<std::uint32_t, std::pair<std::string, bool>> state_names;  // with whether it is one number
  for (const Group& state : states_) {
    layout["states"].push_back(state.name);
    if (!state.dimensions.empty()) layout["dimensions"][state.name] = state.dimensions;
    state_names[model_.symbols()[state.name].array] = {state.name, state.dimensions.empty()};
  }
  for (const StateSpec& state : model_.spec().states) {
    if (state.period) layout["periods"][state.name] = *state.period;
    if (state.min && state.min.syntax->kind == Syntax::Kind::number)
      layout["floors"][state.name] = state.min.syntax->number;
  }
  const std::vector<double> periods = Evaluator(model_).periods();
  for (const Group& group : observations_) {
    const Observed& observed = model_.observed()[group.declaration];
    const Family family = observed.family();
    const Graph& graph = model_.symbols().graph;
    const Graph::Node& node = graph[observed.element.distribution.arguments[family == Family::student_t ? 1 : 0].id];
    const bool in_logs = node.kind == Graph::Kind::operation && node.op == Op::log;
    nlohmann::json entry{{"name", observed.spec->name}, {"in_logs", in_logs && family != Family::lognormal}};
    if (family == Family::lognormal) entry["lognormal"] = true;
    if (observed.element.period) entry["period"] = periods[observed.first];
    const Graph::Node& inner = in_logs ? graph[node.operands[0]] : node;
    const auto same = inner.kind == Graph::Kind::element ? state_names.find(inner.operands[1]) : state_names.end();
    if (same != state_names.end() && (in_logs || family != Family::lognormal))
      entry[same->second.second ? "state" : "array"] = same->second.first;
    if (is_never_negative(family)) entry["positive"] = true;
    if (!group.dimensions.empty()) entry["dimensions"] = group.dimensions;
    for (const std::size_t k : observed.input_columns) {
      if (const Column& column = model_.symbols().columns[k]; column.gives_place && column.axes.empty())
        entry["places"].push_back(column.name);
    }
    layout["observations"].push_back(entry);
  }
  return to_text(layout);
}

}  // namespace ipf::impl
