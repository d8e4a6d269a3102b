#include "storage/result.hpp"

#include <cmath>
#include <numeric>

#include "core/text.hpp"
#include "ensemble/weights.hpp"
#include "storage/json.hpp"

namespace ipf::impl {
namespace {

std::vector<double> counting(std::size_t count, std::size_t first = 0, std::size_t stride = 1) {
  std::vector<double> values(count);
  for (std::size_t k = 0; k < count; ++k) values[k] = static_cast<double>(first + k * stride);
  return values;
}

auto element_of(std::vector<double> Estimate::*field) {
  return [field](const Estimate& estimate, std::size_t k) { return (estimate.*field)[k]; };
}

/// One estimate for each row of the data that has a value, with only its time and its observations' fields.
std::vector<Estimate> row_by_row(std::span<const Estimate> estimates) {
  std::vector<Estimate> rows;
  for (const Estimate& estimate : estimates) {
    const std::size_t channels = estimate.observed.size();
    const bool several = !estimate.observed_rows.empty();
    for (std::size_t first = 0; first < (several ? estimate.observed_rows.size() : channels); first += channels) {
      const auto part = [&](const std::vector<double>& only, const std::vector<double>& all) {
        return several ? std::vector<double>(all.data() + first, all.data() + first + channels) : only;
      };
      Estimate row{.time = estimate.time,
                   .observed = part(estimate.observed, estimate.observed_rows),
                   .predicted = part(estimate.predicted, estimate.predicted_rows),
                   .predicted_sd = part(estimate.predicted_sd, estimate.predicted_sd_rows)};
      if (!std::ranges::all_of(row.observed, [](double value) { return std::isnan(value); }))
        rows.push_back(std::move(row));
    }
  }
  return rows;
}

}  // namespace

ResultFile::ResultFile(const Config& config, const Model& model, std::string kind)
    : config_(config), model_(model), kind_(std::move(kind)) {
  const auto add_group = [this](std::vector<Group>& groups, const std::string& name, std::vector<double> indices,
                                const std::string& dimension) {
    groups.push_back({name, groups.empty() ? 0 : groups.back().first + groups.back().size,
                      std::max<std::size_t>(1, indices.size())});
    if (indices.empty()) return;
    groups.back().dimensions = {dimension};
    add(dimension, {{dimension}, std::move(indices)});
  };
  for (const StateSpec& state : model.spec().states)
    add_group(states_, state.name, counting(state.size.value_or(0)), state.name + "_index");
  for (auto channel = model.channels().begin(); channel != model.channels().end();) {
    const ObserveSpec& spec = *channel->spec;
    const auto end =
        std::find_if(channel, model.channels().end(), [&](const Channel& other) { return other.spec != &spec; });
    const std::size_t elements = channel->name == spec.name ? 0 : static_cast<std::size_t>(end - channel);
    add_group(observations_, spec.name, counting(elements, spec.offset, spec.stride), spec.name + "_observed_index");
    channel = end;
  }
  if (config.filter.quantiles) add("quantile", {{"quantile"}, {quantile_levels.begin(), quantile_levels.end()}});
}

void ResultFile::add(const std::string& name, Variable variable) {
  if (!variables_.emplace(name, std::move(variable)).second) {
    Origin{config_.path}.refuse("two outputs would both be named {}; rename a state or an observation",
                                in_quotes(name));
  }
}

void ResultFile::add_times(const std::string& dimension, std::span<const Estimate> estimates) {
  Variable times{{dimension}};
  for (const Estimate& estimate : estimates)
    times.values.push_back(config_.axis.epoch ? config_.axis.instant_of(estimate.time) : estimate.time);
  add(dimension, std::move(times));
}

void ResultFile::add_field(const std::vector<Group>& groups, const std::string& suffix, const std::string& time,
                           std::span<const Estimate> estimates, const Field& field, bool by_quantile) {
  const std::size_t levels = by_quantile ? quantile_levels.size() : 1;
  for (const Group& group : groups) {
    Variable variable{{time}};
    variable.dimensions.insert(variable.dimensions.end(), group.dimensions.begin(), group.dimensions.end());
    if (by_quantile) variable.dimensions.emplace_back("quantile");
    for (const Estimate& estimate : estimates) {
      for (std::size_t k = group.first * levels; k < (group.first + group.size) * levels; ++k)
        variable.values.push_back(field(estimate, k));
    }
    add(group.name + suffix, std::move(variable));
  }
}

void ResultFile::add_states(const std::string& infix, const std::string& time, std::span<const Estimate> estimates) {
  add_times(time, estimates);
  add_field(states_, infix + "_mean", time, estimates, element_of(&Estimate::mean));
  add_field(states_, infix + "_sd", time, estimates, element_of(&Estimate::sd));
  if (config_.filter.quantiles)
    add_field(states_, infix + "_quantiles", time, estimates, element_of(&Estimate::quantiles), true);
}

void ResultFile::add_estimates(std::span<const Estimate> estimates) {
  add_states("", "time", estimates);
  if (kind_ != "run") return;
  for (const auto& [name, field] : std::span(Estimate::scalars).subspan(1)) {
    Variable variable{{"time"}};
    for (const Estimate& estimate : estimates) variable.values.push_back(estimate.*field);
    add(name, std::move(variable));
  }
  add_field(states_, "_mean_se", "time", estimates, element_of(&Estimate::mean_se));
  if (config_.filter.lag > 0) {
    add_field(states_, "_smoothed_mean", "time", estimates, element_of(&Estimate::smoothed_mean));
    add_field(states_, "_smoothed_sd", "time", estimates, element_of(&Estimate::smoothed_sd));
  }
  add_observations("", "time", estimates);
  if (std::ranges::all_of(estimates, [](const Estimate& estimate) { return estimate.observed_rows.empty(); })) return;
  const std::vector<Estimate> rows = row_by_row(estimates);
  add_times("row", rows);
  add_observations("_rows", "row", rows);
}

void ResultFile::add_observations(const std::string& ending, const std::string& time,
                                  std::span<const Estimate> estimates) {
  add_field(observations_, "_observed" + ending, time, estimates, element_of(&Estimate::observed));
  if (!config_.filter.predictions) return;
  add_field(observations_, "_predicted" + ending, time, estimates, element_of(&Estimate::predicted));
  add_field(observations_, "_predicted_sd" + ending, time, estimates, element_of(&Estimate::predicted_sd));
  add_field(observations_, "_innovation" + ending, time, estimates, [this](const Estimate& estimate, std::size_t k) {
    const double difference = estimate.observed[k] - estimate.predicted[k];
    const std::optional<Expr>& period = model_.channels()[k].period;
    return period ? std::remainder(difference, model_.evaluate(*period)) : difference;
  });
}

void ResultFile::add_forecast(std::span<const Estimate> estimates) {
  add_states("_forecast", "forecast_time", estimates);
}

void ResultFile::add_particles(const Block& states, const Block& log_weights, std::size_t times) {
  add("particle", {{"particle"}});
  add("log_weight", {{"particle"}});
  shared_.push_back({"log_weight", log_weights.view()});
  for (const Group& state : states_) {
    if (times == 0) {
      Variable variable{state.dimensions};
      variable.dimensions.emplace_back("particle");
      add(state.name + "_particles", std::move(variable));
      shared_.push_back({state.name + "_particles", states.view(state.first)});
      continue;
    }
    for (std::size_t row = state.first; row < state.first + state.size; ++row) {
      const View first = states.view(row);
      shared_.push_back({model_.state_names()[row] + "_paths", {first.data, first.pitch * model_.state_count()}});
      add(shared_.back().dataset, {{"time", "particle"}});
    }
  }
}

// For pictures: which observations are a state itself, or its logarithm, and so belong in that state's panel;
// which are judged in logarithms; and the periods of angles.
std::string ResultFile::layout() const {
  nlohmann::json layout{{"states", nlohmann::json::array()}, {"observations", nlohmann::json::array()}};
  for (const Group& state : states_) layout["states"].push_back(state.name);
  for (const StateSpec& state : model_.spec().states) {
    if (state.period) layout["periods"][state.name] = *state.period;
  }
  for (const Group& group : observations_) {
    const Channel& channel = model_.channels()[group.first];
    const Family family = channel.distribution.family;
    const Expr centre = channel.distribution.arguments[family == Family::student_t ? 1 : 0];
    const Graph::Node& node = (*centre.graph)[centre.id];
    const bool in_logs = node.kind == Graph::Kind::operation && node.op == Op::log;
    nlohmann::json entry{{"name", group.name}, {"in_logs", in_logs && family != Family::lognormal}};
    if (family == Family::lognormal) entry["lognormal"] = true;
    if (channel.period) entry["period"] = model_.evaluate(*channel.period);
    for (const Group& state : states_) {
      const bool same = model_.states()[state.first].id == (in_logs ? node.operands[0] : centre.id);
      if (same && state.dimensions.empty() && (in_logs || family != Family::lognormal)) entry["state"] = state.name;
    }
    layout["observations"].push_back(entry);
  }
  return to_text(layout);
}

Shape ResultFile::shape_of(const Variable& variable) const {
  Shape shape;
  for (const std::string& dimension : variable.dimensions)
    shape.push_back(dimension == "particle" ? config_.filter.particles : variables_.at(dimension).values.size());
  return shape;
}

void ResultFile::build(Hdf5File& file) const {
  file.set_attribute("/", "format_version", result_format_version);
  file.set_attribute("/", "version", IPF_VERSION);
  file.set_attribute("/", "kind", kind_);
  file.set_attribute("/", "method", name_of(config_.filter.method, method_names));
  file.set_attribute("/", "seed", static_cast<std::int64_t>(config_.filter.seed));
  file.set_attribute("/", "config", config_.text);
  file.set_attribute("/", "overrides", to_text(nlohmann::json(config_.overrides)));
  file.set_attribute("/", "trust", name_of(warnings_.trust(), trust_names));
  file.set_attribute("/", "warnings", to_text(nlohmann::json(warnings_.all())));
  file.set_attribute("/", "layout", layout());
  for (const auto& [name, variable] : variables_) {
    const Shape shape = shape_of(variable);
    file.add(name, shape, name == "particle" ? counting(shape[0]) : variable.values);
    if (variable.dimensions[0] == name) file.make_dimension(name);
    if (config_.axis.epoch && (name == "time" || name == "forecast_time" || name == "row")) {
      file.set_attribute(name, "units", "seconds since 1970-01-01");
      file.set_attribute(name, "calendar", "proleptic_gregorian");
    }
  }
  for (const auto& [name, variable] : variables_) {
    for (std::size_t axis = 0; axis < variable.dimensions.size() && variable.dimensions[0] != name; ++axis)
      file.attach_dimension(name, axis, variable.dimensions[axis]);
  }
}

void ResultFile::write(const FilePath& path, Communicator& communicator) const {
  std::size_t bytes = (16U << 10U) + config_.text.size();
  for (const std::string& warning : warnings_.all()) bytes += 2 * warning.size();
  for (const auto& [name, variable] : variables_) {
    const Shape shape = shape_of(variable);
    bytes += 2048 + std::reduce(shape.begin(), shape.end(), sizeof(double), std::multiplies<>());
  }
  Hdf5File::write(
      path, bytes, [this](Hdf5File& file) { build(file); }, shared_, {config_.filter.particles, communicator.size()},
      communicator);
}

}  // namespace ipf::impl
