#include "jobs/online_filter.hpp"

#include "core/text.hpp"
#include "filter/methods.hpp"
#include "model/evaluation/rows.hpp"

namespace ipf::impl {
namespace {

Config config_for(const ModelSpec& spec, const std::vector<std::string>& settings) {
  if (spec.states.empty()) Origin{}.refuse("the model has no state");
  Config config = parse_filter_settings(settings);
  config.model = spec;
  config.output_quantiles = false;
  return config;
}

}  // namespace

OnlineFilter::OnlineFilter(const ModelSpec& spec, const std::vector<std::string>& settings, Communicator& communicator)
    : communicator_(communicator), setup_(config_for(spec, settings), communicator) {
  start();
}

OnlineFilter::OnlineFilter(const ProblemSource& source, Communicator& communicator)
    : communicator_(communicator), setup_(source, communicator) {
  start();
}

void OnlineFilter::start() {
  FilterSettings settings = setup_.config.filter;
  settings.lag = 0;
  filter_ = std::make_unique<Filter>(*setup_.stepper, settings, communicator_, setup_.initial);
  for (const Observed& observed : model_.observed()) cells_.push_back({own_cells(observed, model_)});
  cells_.insert(cells_.end(), model_.symbols().columns.begin(), model_.symbols().columns.end());
  const std::string objection = settings.traits().resources(*setup_.stepper, settings, {}, 1).objection;
  if (!objection.empty()) Origin{.key = "filter.map"}.refuse("this map cannot serve: {}; \"auto\" can", objection);
}

RunIdentity OnlineFilter::identity_of(const Filter& filter) const {
  return {model_.spec(), Fingerprint(model_.spec(), setup_.config.axis, filter.settings()), filter.settings().particles,
          setup_.stepper->program()};
}

bool OnlineFilter::enter_element(const std::string& name, double value, Row& row) {
  for (const Column& cells : element_positions_.empty() ? std::span(cells_) : std::span<Column>()) {
    for (std::size_t k = 0; k < cells.size(); ++k) {
      element_positions_.emplace(cells.name_of(k), cells.positions[k]);
      if (!cells.axes.empty() && cells.axes[0].labels)
        element_positions_.emplace(cells.axes[0].labels->names().at(cells.places[k]), cells.positions[k]);
    }
  }
  for (auto [entry, end] = element_positions_.equal_range(name); entry != end; ++entry) row[entry->second] = value;
  return element_positions_.contains(name);
}

void OnlineFilter::enter(const std::string& name, const NamedRow::mapped_type& value, Row& row) {
  const auto* numbers = std::get_if<std::vector<double>>(&value);
  const bool has_exact =
      std::ranges::any_of(cells_, [&](const Column& cells) { return cells.name + cells.suffix == name; });
  std::vector<std::string> known;
  bool is_known = false;
  for (const Column& cells : cells_) {
    known.push_back(cells.name + cells.suffix);
    if (has_exact ? known.back() != name : plain_name(known.back()) != plain_name(name)) continue;
    is_known = true;
    if (numbers == nullptr) {
      const auto& label = std::get<std::string>(value);
      const std::optional<std::size_t> index = cells.labels ? cells.labels->find(label) : std::nullopt;
      if (!index && !cells.is_compared)
        Origin{.key = name}.refuse("{} is no label{}", in_quotes(label),
                                   cells.labels ? suggestion(label, cells.labels->names()) : "; give a number");
      row[cells.positions[0]] = index ? static_cast<double>(*index) : Column::other_text;
      continue;
    }
    const auto [lowest, highest] = std::ranges::minmax(cells.places);
    const bool is_whole_array = cells.axes.empty() || cells.axes[0].length > 0
                                    ? numbers->size() == element_count(cells.axes)
                                    : lowest >= 0 && static_cast<std::size_t>(highest) < numbers->size();
    if (!is_whole_array && numbers->size() != cells.size())
      Origin{.key = name}.refuse("it has {} value(s), and the model observes {}", numbers->size(), cells.size());
    for (std::size_t k = 0; k < cells.size(); ++k)
      row[cells.positions[k]] = (*numbers)[is_whole_array ? static_cast<std::size_t>(cells.places[k]) : k];
  }
  if (is_known || (numbers != nullptr && numbers->size() == 1 && enter_element(name, numbers->front(), row))) return;
  if (std::ranges::count(setup_.config.data.time, name) == 0 || setup_.config.path.empty())
    Origin{}.refuse("the model has no observation or column {}{}", in_quotes(name), suggestion(name, known));
}

Row OnlineFilter::row_of(double time, const NamedRow& values) {
  Row row(model_.row_size(), not_a_number);
  for (const auto& [name, value] : values) enter(name, value, row);
  Evaluator& evaluator = setup_.stepper->evaluator();
  std::string objection;
  for (const Observed& observed : model_.observed()) {
    if (objection.empty()) objection = compute_values(evaluator, observed, time, row, false);
  }
  if (objection.empty()) objection = admit_row(evaluator, time, row);
  if (!objection.empty()) Origin{.key = fmt::format("time {}", time)}.refuse("{}", objection);
  return row;
}

Report OnlineFilter::assimilate(double time, std::span<const NamedRow> rows) {
  if (spoilt_) throw RunError("this filter has failed; load a checkpoint, or make a new one");
  const std::optional<double> previous = this->time();
  if (previous ? !(time > *previous) : !(time >= model_.spec().start)) {
    Origin{}.refuse("time {} is not after {}; times must increase from the start", setup_.config.axis.label(time),
                    setup_.config.axis.label(previous.value_or(model_.spec().start)));
  }
  setup_.require_forcing_until(time);
  model_.times().require_crossing(previous.value_or(model_.spec().start), time, {});
  Observation observation{time, setup_.config.axis.label(time)};
  for (const NamedRow& values : rows) {
    if (Row row = row_of(time, values); model_.observes(row)) observation.rows.push_back(std::move(row));
  }
  order_rows(observation);
  model_.add_resets(time, observation.rows, observation.resets);
  try {
    return filter_->assimilate(observation);
  } catch (const WindowGivenUp&) {
    throw;
  } catch (const RunError&) {
    spoilt_ = true;
    throw;
  }
}

void OnlineFilter::save(const FilePath& path) {
  if (spoilt_) throw RunError("this filter has failed, and must not replace a good checkpoint");
  RunRecord none;
  write_checkpoint(path, identity_of(*filter_), filter_->state(), none, communicator_);
}

void OnlineFilter::load(const FilePath& path) try {
  Archive archive = read_archive(path, communicator_);
  FilterSettings settings = filter_->settings();
  const bool changed =
      adopt_method(*setup_.stepper, setup_.config.method_request, Fingerprint::method_in(archive.metadata), settings) ||
      settings.refresh != filter_->settings().refresh;
  // Made aside, so that a refused checkpoint changes nothing.
  std::unique_ptr<Filter> adopted =
      changed ? std::make_unique<Filter>(*setup_.stepper, settings, communicator_, setup_.initial) : nullptr;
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
