#include "jobs/stepper.hpp"

#include <cmath>

#include "config/config.hpp"
#include "core/text.hpp"
#include "filter/methods.hpp"
#include "model/rows.hpp"

namespace ipf::impl {
namespace {

const ModelSpec& with_states(const ModelSpec& spec) {
  if (spec.states.empty()) Origin{}.refuse("the model has no state");
  return spec;
}

}  // namespace

Stepper::Stepper(const ModelSpec& spec, const std::vector<std::string>& settings, Communicator& communicator)
    : communicator_(communicator), model_(with_states(spec)) {
  Config config = parse_filter_settings(settings);
  config.filter.quantiles = false;
  request_ = config.method_request;
  choose_method(model_, request_, config.filter);
  filter_ = std::make_unique<Filter>(model_, config.filter, communicator);
  const auto add_names = [this](const Cells& cells) {
    for (std::size_t k = 0; k < cells.size(); ++k) positions_.emplace(cells.name_of(k), cells.positions[k]);
  };
  for (const Observed& observed : model_.observed()) add_names(observed.values);
  std::ranges::for_each(model_.symbols().columns, add_names);
  const std::string objection = survey(model_, config.filter, {}, 1).objection;
  if (!objection.empty()) Origin{.key = "filter.map"}.refuse("this map cannot serve: {}; \"auto\" can", objection);
}

RunIdentity Stepper::identity_of(const Filter& filter) const {
  return {model_.spec(), Fingerprint(model_.spec(), {}, filter.settings()), filter.settings().particles};
}

Row Stepper::row_of(double time, const std::map<std::string, double>& values) {
  Row row(model_.row_size(), not_a_number);
  for (const auto& [name, value] : values) {
    if (!positions_.contains(name)) Origin{}.refuse("the model has no observation or column {}", in_quotes(name));
    for (auto [entry, end] = positions_.equal_range(name); entry != end; ++entry) row[entry->second] = value;
  }
  const std::string objection = admit_row(model_.equations(), time, row);
  if (!objection.empty()) Origin{.key = fmt::format("time {}", time)}.refuse("{}", objection);
  return row;
}

Report Stepper::assimilate(double time, std::span<const std::map<std::string, double>> rows) {
  if (spoilt_) throw RunError("this filter has failed; load a checkpoint, or make a new one");
  const std::optional<double> previous = this->time();
  if (previous ? !(time > *previous) : !(time >= model_.spec().start)) {
    Origin{}.refuse("time {} is not after {}; times must increase from the start", time,
                    previous.value_or(model_.spec().start));
  }
  Observation observation{time, round_trip(time)};
  for (const std::map<std::string, double>& values : rows) {
    if (Row row = row_of(time, values); model_.observes(row)) observation.rows.push_back(std::move(row));
  }
  order_rows(observation);
  try {
    return filter_->assimilate(observation);
  } catch (const RunError&) {
    spoilt_ = true;
    throw;
  }
}

void Stepper::save(const FilePath& path) {
  if (spoilt_) throw RunError("this filter has failed, and must not replace a good checkpoint");
  RunRecord none;
  write_checkpoint(path, identity_of(*filter_), filter_->state(), none, communicator_);
}

void Stepper::load(const FilePath& path) try {
  Archive archive = read_archive(path, communicator_);
  FilterSettings settings = filter_->settings();
  const bool changed = adopt_method(model_, request_, Fingerprint::method_in(archive.metadata), settings) ||
                       settings.refresh != filter_->settings().refresh;
  // Made aside, so that a refused checkpoint changes nothing.
  std::unique_ptr<Filter> adopted = changed ? std::make_unique<Filter>(model_, settings, communicator_) : nullptr;
  Filter& filter = changed ? *adopted : *filter_;
  RunRecord unused;
  archive.journal = {};  // a run's checkpoint serves too, without its results
  restore_checkpoint(std::move(archive), path, identity_of(filter), filter.state(), unused, communicator_);
  if (changed) filter_ = std::move(adopted);
  spoilt_ = false;
} catch (const Damaged& error) {
  throw RunError(fmt::format("{} is damaged ({})", path.string(), error.what()));
}

}  // namespace ipf::impl
