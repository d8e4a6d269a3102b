#include "inference/size_forecast.hpp"

#include "core/limits.hpp"
#include "filter/methods.hpp"

namespace ipf::impl {
namespace {

constexpr std::size_t scaled_length = 256;

/// With each array that is longer than `long_array` shortened by the same factor.
double operations_at(const Config& config, std::size_t long_array, double factor, bool with_solver) {
  const auto shortened = [&](std::size_t length) {
    return length > long_array ? static_cast<std::size_t>(factor * static_cast<double>(length)) : length;
  };
  ModelSpec spec = config.model;
  for (StateSpec& state : spec.states) {
    if (state.size) state.size = shortened(*state.size);
  }
  for (ParameterSpec& parameter : spec.parameters) parameter.values.resize(shortened(parameter.values.size()));
  Model model(std::move(spec));
  FilterSettings settings = config.filter;
  settings.method = config.method_request.method.value_or(Method::implicit);
  if (with_solver) survey(model, settings, {}, 1);
  return static_cast<double>(model.graph().size());
}

}  // namespace

void refuse_if_too_large(const Config& config, bool with_solver) {
  std::size_t longest = 0;
  for (const StateSpec& state : config.model.states) longest = std::max(longest, state.size.value_or(1));
  if (longest < 32 * scaled_length || config.model.plugin) return;
  const double factor = static_cast<double>(scaled_length) / static_cast<double>(longest);
  double operations = 0;
  try {
    const double small = operations_at(config, longest / 16, factor, with_solver);
    operations = small + (operations_at(config, longest / 16, 2 * factor, with_solver) - small) * (1 / factor - 1);
  } catch (const InputError&) {
    return;  // an index may be past the shorter end; the whole model will tell
  }
  if (operations > 1.05 * limits::operations) {
    Origin{config.path}.refuse(
        "the model needs about {:.0f} million operations, and the limit is {} million; use shorter arrays, or give its "
        "step as a compiled plug-in",
        operations / 1e6, limits::operations / 1'000'000);
  }
}

}  // namespace ipf::impl
