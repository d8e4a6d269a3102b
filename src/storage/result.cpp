#include "storage/result.hpp"

#include <cmath>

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

void ResultFile::add_times(const std::string& dimension) {
  add(dimension, {.dimensions = {dimension}, .field = [&axis = config_.axis](const Estimate& estimate, std::size_t) {
                    return axis.epoch ? axis.instant_of(estimate.time) : estimate.time;
                  }});
}

void ResultFile::add_field(const std::vector<Group>& groups, const std::string& suffix, const std::string& time,
                           const Field& field, bool by_quantile) {
  const std::size_t levels = by_quantile ? quantile_levels.size() : 1;
  for (const Group& group : groups) {
    Variable variable{{time}, {}, field, group.first * levels, group.size * levels};
    variable.dimensions.insert(variable.dimensions.end(), group.dimensions.begin(), group.dimensions.end());
    if (by_quantile) variable.dimensions.emplace_back("quantile");
    add(group.name + suffix, std::move(variable));
  }
}

void ResultFile::add_states(const std::string& infix, const std::string& time) {
  add_times(time);
  add_field(states_, infix + "_mean", time, element_of(&Estimate::mean));
  add_field(states_, infix + "_sd", time, element_of(&Estimate::sd));
  if (config_.filter.quantiles) add_field(states_, infix + "_quantiles", time, element_of(&Estimate::quantiles), true);
}

void ResultFile::add_estimates(const RunRecord& record) {
  record_ = &record;
  add_states("", "time");
  if (kind_ != "run") return;
  for (const auto& [name, member] : std::span(Estimate::scalars).subspan(1)) {
    add(name, {.dimensions = {"time"},
               .field = [scalar = member](const Estimate& estimate, std::size_t) { return estimate.*scalar; }});
  }
  add_field(states_, "_mean_se", "time", element_of(&Estimate::mean_se));
  if (config_.filter.lag > 0) {
    add_field(states_, "_smoothed_mean", "time", element_of(&Estimate::smoothed_mean));
    add_field(states_, "_smoothed_sd", "time", element_of(&Estimate::smoothed_sd));
  }
  add_observations("", "time");
  if (!record.has_several_rows_at_a_time()) return;
  add_times("row");
  add_observations("_rows", "row");
}

void ResultFile::add_observations(const std::string& ending, const std::string& time) {
  add_field(observations_, "_observed" + ending, time, element_of(&Estimate::observed));
  if (!config_.filter.predictions) return;
  add_field(observations_, "_predicted" + ending, time, element_of(&Estimate::predicted));
  add_field(observations_, "_predicted_sd" + ending, time, element_of(&Estimate::predicted_sd));
  add_field(observations_, "_innovation" + ending, time, [this](const Estimate& estimate, std::size_t k) {
    const double difference = estimate.observed[k] - estimate.predicted[k];
    const std::optional<Expr>& period = model_.channels()[k].period;
    return period ? std::remainder(difference, model_.evaluate(*period)) : difference;
  });
}

void ResultFile::add_forecast(std::span<const Estimate> estimates) {
  forecast_ = estimates;
  add_states("_forecast", "forecast_time");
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
  std::map<std::uint32_t, std::string> lone_states;
  for (const Group& state : states_) {
    layout["states"].push_back(state.name);
    if (state.dimensions.empty()) lone_states[model_.states()[state.first].id] = state.name;
  }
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
    const auto same = lone_states.find(in_logs ? node.operands[0] : centre.id);
    if (same != lone_states.end() && (in_logs || family != Family::lognormal)) entry["state"] = same->second;
    layout["observations"].push_back(entry);
  }
  return to_text(layout);
}

}  // namespace ipf::impl
