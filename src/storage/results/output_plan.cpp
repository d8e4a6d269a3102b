#include "storage/results/output_plan.hpp"

#include <algorithm>
#include <cmath>
#include <set>

#include "core/text.hpp"
#include "ensemble/weights.hpp"

namespace ipf::impl {
namespace {

constexpr std::size_t most_listed_states = 1000;

/// The row that a name such as x[3], x[north] or u[3, 4] stands for.
std::size_t row_named(const std::string& name, const Origin& origin, const Symbols::Symbol& state) {
  const std::size_t bracket = name.find('[');
  const std::string inside = name.substr(bracket + 1, name.size() - bracket - 2);
  const std::vector<std::string> subscripts = state.axes.size() == 1 ? std::vector{inside} : split(inside, ',');
  std::size_t place = 0;
  bool fits = name.ends_with(']') && subscripts.size() == state.axes.size();
  for (std::size_t k = 0; fits && k < subscripts.size(); ++k) {
    const Axis& axis = state.axes[k];
    const std::string word(trimmed(subscripts[k]));
    const std::optional<std::size_t> labelled = axis.labels ? axis.labels->find(word) : std::nullopt;
    const double index = labelled ? static_cast<double>(*labelled) : parse_number(word).value_or(-1);
    fits = index >= 0 && index < static_cast<double>(axis.length) && index == std::floor(index);
    place = place * axis.length + (fits ? static_cast<std::size_t>(index) : 0);
  }
  if (!fits)
    origin.refuse("there is no element {}; that state has {}, counted from 0", in_quotes(name), lengths_of(state.axes));
  return state.first + place;
}

}  // namespace

OutputPlan::OutputPlan(const Config& config, const Model& model, bool may_thin)
    : is_thinned_(may_thin && config.filter.traits().splits_states &&
                  (config.output.origin || model.state_count() > most_listed_states)) {
  for (const StateSpec& state : model.spec().states)
    states_.push_back(
        {state.name, states_.size(), state.axes, 0, 1, false, model.symbols()[state.name].first, state.size()});
  for (const Observed& each : model.observed())
    observations_.push_back({each.spec->name, observations_.size(), each.values.axes, each.spec->offset,
                             each.spec->stride, false, each.first, each.size()});
  rows_.listed = model.state_count();
  between_ = is_thinned_ ? 0 : config.output_between;
  if (!is_thinned_) return;
  choose(config.output, model);
  const auto add = [this](Part part, const Chosen& choice, std::size_t levels) {
    sections_.push_back({part, &choice, levels, record_size_});
    record_size_ += levels * (choice.all.size() - choice.listed);
  };
  for (const Part part : {&Estimate::mean, &Estimate::sd}) add(part, rows_, 1);
  if (config.filter.quantiles) add(&Estimate::quantiles, rows_, quantile_levels.size());
  for (const Part part : {&Estimate::observed, &Estimate::predicted, &Estimate::predicted_sd}) {
    if (config.filter.predictions || part == &Estimate::observed) add(part, channels_, 1);
  }
}

void OutputPlan::choose(const OutputChoice& wanted, const Model& model) {
  std::vector<std::string> known;
  for (const std::vector<Group>* groups : {&states_, &observations_}) {
    for (const Group& group : *groups) known.push_back(group.name);
  }
  const Origin origin = wanted.origin.value_or(Origin());
  std::set<std::string> named;
  std::set<std::size_t> rows;
  for (const std::string& name : wanted.states.value_or(known)) {
    const std::string whole = name.substr(0, name.find('['));
    const Symbols::Symbol* state = model.symbols().find(whole);
    const bool is_state = state != nullptr && state->kind == Symbols::Symbol::Kind::state;
    if (!is_state && std::ranges::count(known, name) == 0)
      origin.refuse("{} is not a state or an observation{}", in_quotes(name), suggestion(whole, known));
    if (whole == name) named.insert(whole);
    if (whole != name) rows.insert(row_named(name, origin, *state));
    if (!is_state || whole != name || state->size() > most_listed_states) continue;
    const bool is_listed = wanted.states || state->axes.empty() || model.state_count() <= most_listed_states;
    for (std::size_t k = 0; is_listed && k < state->size(); ++k) rows.insert(state->first + k);
  }
  std::erase_if(states_, [&](const Group& group) { return !named.contains(group.name); });
  std::erase_if(observations_, [&](const Group& group) { return !group.axes.empty() && !named.contains(group.name); });

  rows_.listed = rows.size();
  for (const std::size_t row : rows) rows_.all.push_back(row);
  const Sequence<std::size_t> listed = rows_.all;
  for (Group& group : states_) {
    if (!group.axes.empty()) add_field(group, group.first, wanted.stride, rows_);
    if (group.axes.empty()) group.first = listed.count_below(group.first);
  }
  for (Group& group : observations_) {
    if (!group.axes.empty()) continue;
    channels_.all.push_back(group.first);
    group.first = channels_.listed++;
  }
  for (Group& group : observations_) {
    if (!group.axes.empty()) add_field(group, group.first, wanted.stride, channels_);
  }
}

void OutputPlan::add_field(Group& group, std::size_t first, std::size_t further_stride, Chosen& choice) {
  Sequence<std::size_t> places{0};
  for (const Axis& axis : group.axes) {
    const std::size_t length = (axis.length - group.offset + group.stride - 1) / group.stride;
    const std::size_t stride = axis.labels ? 1 : further_stride;
    Sequence<std::size_t> finer;
    for (const std::size_t outer : places)
      finer.append(outer * length, static_cast<long>(stride), (length + stride - 1) / stride);
    places = std::move(finer);
  }
  group.is_field = true;
  group.stride *= group.axes[0].labels ? 1 : further_stride;
  group.first = choice.all.size();
  group.size = places.size();
  for (const auto& run : places.runs())
    choice.all.append(first + static_cast<std::size_t>(run.first), run.step, run.end - run.begin);
}

Estimate OutputPlan::thinned(Estimate estimate, const Ownership& ownership, bool with_fields) const {
  if (!is_thinned_) return estimate;
  estimate = ownership.on_root(std::move(estimate), rows_, channels_, !with_fields);
  if (estimate.observed_rows.empty()) estimate.places.clear();
  return estimate;
}

std::optional<std::size_t> OutputPlan::place_in_record(Part part, const Group& group) const {
  const auto section = std::ranges::find(sections_, part, &Section::part);
  if (section == sections_.end()) return std::nullopt;
  return section->first + section->levels * (group.first - section->choice->listed);
}

void OutputPlan::fill_record(const Estimate& estimate, const Ownership& ownership, std::span<double> stretch) const {
  Scatter scatter({record_size_, ownership.communicator().size()}, stretch, ownership.communicator());
  for (const auto& [part, choice, levels, start] : sections_) {
    ownership.send(estimate.*part, choice == &rows_, levels, choice,
                   {choice->listed, choice->all.size() - choice->listed}, start, scatter);
  }
  scatter.finish();
}

}  // namespace ipf::impl
