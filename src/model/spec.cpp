#include "model/spec.hpp"

#include <algorithm>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

/// The first labelled state that has any of these labels.
const StateSpec* state_sharing(const Labels& labels, const ModelSpec& model) {
  for (const StateSpec& state : model.states) {
    if (state.axes.empty() || !state.axes[0].labels) continue;
    const auto is_there = [&](const std::string& label) { return state.axes[0].labels->find(label).has_value(); };
    if (std::ranges::any_of(labels.names(), is_there)) return &state;
  }
  return nullptr;
}

void follow_labels(ParameterSpec& parameter, std::size_t which, const StateSpec& state) {
  Axis& axis = parameter.axes[which];
  std::vector<std::size_t> stored;
  for (const std::string& label : state.axes[0].labels->names()) {
    const std::optional<std::size_t> found = axis.labels->find(label);
    if (!found) {
      parameter.origin.refuse("it has no value for {}, which is a label of {}{}", in_quotes(label), state.name,
                              suggestion(label, axis.labels->names()));
    }
    stored.push_back(found.value_or(0));
  }
  const std::size_t inner = element_count({parameter.axes.begin() + static_cast<long>(which) + 1, parameter.axes.end()});
  std::vector<double> values;
  for (std::size_t first = 0; first < parameter.values.size(); first += axis.length * inner) {
    for (const std::size_t index : stored)
      std::copy_n(&parameter.values[first + index * inner], inner, std::back_inserter(values));
  }
  parameter.values = std::move(values);
  axis = state.axes[0];
}

}  // namespace

void ForcingSpec::at(double time, double* result) const {
  const std::size_t count = element_count(axes);
  const auto after = static_cast<std::size_t>(std::upper_bound(times.begin(), times.end(), time) - times.begin());
  const double* earlier = &values[(after > 0 ? after - 1 : 0) * count];
  if (after == 0 || after == times.size() || holds) return void(std::copy_n(earlier, count, result));
  const double share = (time - times[after - 1]) / (times[after] - times[after - 1]);
  for (std::size_t k = 0; k < count; ++k) result[k] = earlier[k] + share * (earlier[count + k] - earlier[k]);
}

void align_parameters(ModelSpec& model) {
  for (ParameterSpec& parameter : model.parameters) {
    for (std::size_t k = 0; k < parameter.axes.size(); ++k) {
      const StateSpec* state = parameter.axes[k].labels ? state_sharing(*parameter.axes[k].labels, model) : nullptr;
      if (state != nullptr) follow_labels(parameter, k, *state);
    }
    const bool is_labelled = std::ranges::any_of(parameter.axes, [](const Axis& axis) { return bool(axis.labels); });
    if (!is_labelled && have_same_lengths(parameter.axes, model.grid)) parameter.axes = model.grid;
  }
}

}  // namespace ipf::impl
