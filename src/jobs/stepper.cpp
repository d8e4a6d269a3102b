#include "jobs/stepper.hpp"

#include <cmath>

#include "config/config.hpp"
#include "core/text.hpp"
#include "filter/methods.hpp"

namespace ipf::impl {
namespace {

FilterSettings stepper_settings(const ModelSpec& spec, const std::vector<std::string>& overrides) {
  if (spec.states.empty()) Origin{}.refuse("the model has no state");
  FilterSettings settings = parse_filter_settings(overrides);
  settings.quantiles = false;
  return settings;
}

}  // namespace

Stepper::Stepper(const ModelSpec& spec, const std::vector<std::string>& settings, Communicator& communicator)
    : communicator_(communicator),
      settings_(stepper_settings(spec, settings)),
      model_(spec),
      filter_(model_, settings_, communicator),
      identity_{model_.spec(), Fingerprint(spec, {}, settings_), settings_.particles} {
  for (const Channel& channel : model_.channels()) positions_.emplace(channel.name, channel.position);
  for (const Column& column : model_.symbols().columns) positions_.emplace(column.name, column.position);
  const std::string objection = survey(model_, settings_, {}, 1).objection;
  if (!objection.empty()) Origin{.key = "filter.map"}.refuse("this map cannot serve: {}; \"auto\" can", objection);
}

Row Stepper::row_of(double time, const std::map<std::string, double>& values) {
  Row row(model_.symbols().row_size(), not_a_number);
  for (const auto& [name, value] : values) {
    if (!positions_.contains(name)) Origin{}.refuse("the model has no observation or column {}", in_quotes(name));
    for (auto [entry, end] = positions_.equal_range(name); entry != end; ++entry) row[entry->second] = value;
  }
  model_.enter_row(time, row);
  for (const Channel& channel : model_.channels()) {
    if (model_.lacks(channel.distribution_columns, row)) row[channel.position] = not_a_number;
    const std::string objection =
        std::isnan(row[channel.position]) ? "" : model_.objection_to(channel, row[channel.position]);
    if (!objection.empty()) Origin{.key = fmt::format("time {}", time)}.refuse("{}", objection);
  }
  return row;
}

Report Stepper::assimilate(double time, const std::map<std::string, double>& values) {
  if (spoilt_) throw RunError("this filter has failed; load a checkpoint, or make a new one");
  const std::optional<double> previous = this->time();
  if (previous ? !(time > *previous) : !(time >= model_.spec().start)) {
    Origin{}.refuse("time {} is not after {}; times must increase from the start", time,
                    previous.value_or(model_.spec().start));
  }
  Observation observation{time, round_trip(time), {row_of(time, values)}};
  if (!model_.observes(observation.rows[0])) observation.rows.clear();
  try {
    return filter_.assimilate(observation);
  } catch (const RunError&) {
    spoilt_ = true;
    throw;
  }
}

void Stepper::save(const FilePath& path) {
  if (spoilt_) throw RunError("this filter has failed, and must not replace a good checkpoint");
  write_checkpoint(path, identity_, filter_.state(), {}, communicator_);
}

void Stepper::load(const FilePath& path) try {
  RunRecord unused;
  restore_checkpoint(read_archive(path, communicator_), path, identity_, filter_.state(), unused, communicator_);
  spoilt_ = false;
} catch (const RunError& error) {
  throw RunError(fmt::format("{} is missing or damaged ({})", path.string(), error.what()));
}

}  // namespace ipf::impl
