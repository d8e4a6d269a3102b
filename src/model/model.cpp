#include "model/model.hpp"

#include <algorithm>
#include <cmath>

#include "core/limits.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

ModelSpec prepared(ModelSpec spec) {
  align_parameters(spec);
  for (ForcingSpec& forcing : spec.forcings) StepTimes(spec).take_out_rounding(forcing);
  return spec;
}

}  // namespace

Model::Model(ModelSpec spec) : spec_(prepared(std::move(spec))) {
  for (const ParameterSpec& parameter : spec_.parameters) {
    if (parameter.axes.empty()) parameters_.push_back(parameter.values[0]);
  }
  Scope scope(symbols_, {Scope::given_states(symbols_)});
  for (const Formula& formula : spec_.plugin ? std::span(spec_.plugin->parameters) : std::span<Formula>()) {
    plugin_parameters_.push_back(scope.lower(formula));
    if (plugin_parameters_.back().varies()) formula.refuse("a plug-in's parameter cannot depend on a state");
  }
  step_ = step_dynamics(symbols_, [this](const ForcingSpec& event) {
    return std::min(schedule_.most_at_once(event), limits::events_at_once);
  });
  schedule_.adapt_to(symbols_, step_, plugin_parameters_);
  stationary_ = std::make_unique<Stationary>(symbols_, step_);
  initial_ = initial_dynamics(symbols_, covariances_, *stationary_);
  lower_coordinates();
  observed_ = lower_observations(symbols_, covariances_, layout_);
  unrolled_size_ = symbols_.arrays.unrolled_operations();
  for (const Observed& each : observed_) {
    positions_.append(each.values.positions);
    unrolled_size_ += static_cast<double>(each.size()) * symbols_.arrays.operations_in(each.neg_log_density);
  }
  if (step_.has_bounds) bounded_states_ = states_within_bounds(symbols_);
  if (spec_.program) program_texts_ = ProgramTexts(*spec_.program, symbols_);
  symbols_.graph.freeze();
}

void Model::lower_coordinates() {
  for (const StateSpec& state : spec_.states) {
    for (const auto& [name, formula, stored] : state.position) {
      const Expr coordinate = coordinates_[&formula] =
          Scope(symbols_, {}).lower(formula, indices_over(state.axes, symbols_.indices_for(state.axes)));
      if (coordinate.constancy() > Constancy::fixed) formula.refuse("a state's position cannot change with time");
      symbols_.require({coordinate, Requirement::Rule::finite, "the position", &formula});
    }
  }
}

void Model::blank_land(std::span<double> values, std::size_t first_row, std::size_t rows) const {
  const std::size_t width = values.size() / rows;
  for (std::size_t first = 0; const StateSpec& state : spec().states) {
    for (std::size_t row = std::max(first, first_row); row < std::min(first + state.land.size(), first_row + rows);
         ++row) {
      if (state.land[row - first] != 0)
        std::ranges::fill(values.subspan((row - first_row) * width, width), not_a_number);
    }
    first += state.size();
  }
}

std::string Model::state_name(std::size_t row) const {
  const auto first_row = [this](const StateSpec& state) { return symbols_[state.name].first; };
  const StateSpec& state = std::ranges::upper_bound(spec_.states, row, {}, first_row)[-1];
  return element_name(state.name, state.axes, static_cast<long>(row - first_row(state)));
}

const Observed& Model::observed_at(std::size_t channel) const {
  return std::ranges::upper_bound(observed(), channel, {}, &Observed::first)[-1];
}

std::string Model::channel_name(std::size_t channel) const {
  const Observed& found = observed_at(channel);
  return found.values.name_of(channel - found.first);
}

bool Model::observes(const Row& row) const {
  return std::ranges::any_of(positions(), [&](std::size_t position) { return !std::isnan(row[position]); });
}

void Model::add_resets(double time, std::span<const Row> rows, std::vector<Reset>& resets) const {
  for (std::size_t rule = 1; rule < times().rules().size(); ++rule) {
    for (const Observed& each : observed()) {
      if (each.spec->name == times().rules()[rule].observation &&
          std::ranges::any_of(rows, [&](const Row& row) { return row.count_at(each.values.positions) > 0; }))
        resets.push_back({time, rule});
    }
  }
}

std::vector<std::string> Model::cautions() const {
  std::vector<std::string> found = program_texts_.cautions(symbols_, noise_count(false) + noise_count(true) > 0);
  for (std::size_t k = 0; const ParameterSpec& parameter : spec().parameters) {
    if (!symbols().parameter_used[k++] && !parameter.is_structural)
      found.push_back(parameter.origin.describe("nothing uses this parameter; is its name misspelt?"));
  }
  for (const Observed& each : observed()) {
    if (std::ranges::any_of(each.element.distribution.arguments, &Expr::varies)) continue;
    found.push_back(each.spec->distribution.origin.describe(
        "it uses no state, so it cannot inform the filter; a state's name must match in case"));
  }
  return found;
}

std::size_t Model::parameter_number(const std::string& name, const Origin& asked) const {
  std::vector<std::string> known;
  for (const ParameterSpec& parameter : spec().parameters) {
    if (!parameter.axes.empty()) continue;
    if (parameter.name == name && parameter.is_structural)
      asked.refuse("{} gives a size or a correlation length, so it cannot change", in_quotes(name));
    if (parameter.name == name) return symbols_[name].first - Symbols::first_parameter_slot;
    known.push_back(parameter.name);
  }
  asked.refuse("{} is not a number under [parameters]{}", in_quotes(name), suggestion(name, known));
}

}  // namespace ipf::impl
