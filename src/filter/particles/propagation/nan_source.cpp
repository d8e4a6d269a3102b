#include <fmt/ranges.h>

#include <cmath>

#include "core/text.hpp"
#include "filter/particles/propagation/propagation.hpp"

namespace ipf::impl {
namespace {

constexpr std::array<std::string_view, 4> need_positive{"log", "log10", "sqrt", "^"};
constexpr std::array<std::string_view, 1> overflow{"exp"};

bool calls_any(std::span<const std::string_view> functions, const Syntax& syntax, const ModelSpec& model,
               std::size_t depth = 0) {
  if (syntax.kind == Syntax::Kind::call && std::ranges::count(functions, syntax.name) > 0) return true;
  constexpr std::size_t deepest = 12;  // traced code shares its parts, so a full walk could take very long
  if (depth > deepest) return false;
  for (const DefinitionSpec& definition : model.definitions) {
    if (definition.name == syntax.name && calls_any(functions, *definition.formula.syntax, model, depth + 1))
      return true;
  }
  return std::ranges::any_of(syntax.arguments, [&](const SyntaxPointer& argument) {
    return calls_any(functions, *argument, model, depth + 1);
  });
}

/// Whether a state's equations take a root or a logarithm, which a negative number would break.
bool needs_positive_values(const StateSpec& state, const ModelSpec& model) {
  std::vector<const Formula*> formulas{&state.drift, &state.next};
  for (const NoiseSpec& noise : state.noises) formulas.push_back(&noise.size);
  return std::ranges::any_of(
      formulas, [&](const Formula* formula) { return *formula && calls_any(need_positive, *formula->syntax, model); });
}

std::string broken_states(FilterParts& parts, std::size_t count) {
  const ModelSpec& model = parts.model.spec();
  std::vector<double> broken;
  for (std::size_t row = 0; const StateSpec& state : model.states) {
    bool any = false;
    for (const std::size_t end = row + state.size(); row < end; ++row)
      any |= !std::ranges::all_of(std::span(parts.state.states.row(row), count),
                                  [](double x) { return std::isfinite(x); });
    broken.push_back(any ? 1 : 0);
  }
  parts.communicator.max(broken);
  std::vector<std::string> names;
  bool floor_may_help = false;
  bool has_drift = false;
  for (std::size_t k = 0; k < broken.size(); ++k) {
    if (broken[k] == 0) continue;
    const StateSpec& state = model.states[k];
    names.push_back(state.name);
    floor_may_help |= !state.min && needs_positive_values(state, model);
    has_drift |= !state.next;
  }
  if (names.empty()) return "";
  return fmt::format("the step of {} gave NaN or infinity; {}{}", listed(names),
                     floor_may_help ? "put a `min` on the states under log, sqrt or a power, or " : "",
                     has_drift
                         ? (model.scheme == Scheme::stiff ? "look for a drift that jumps, or that grows without limit"
                                                          : "try a smaller time.step")
                         : "check the equation over the whole range of the states");
}

const ObserveSpec* broken_observation(FilterParts& parts, const Observation& observation, std::size_t count) {
  const Model& model = parts.model;
  std::vector<double> broken;
  for (const ObserveSpec& spec : model.spec().observations) {
    Observation alone = observation;
    for (const Observed& other : model.observed()) {
      for (Row& row : alone.rows) {
        for (const std::size_t position : other.values.positions)
          row[position] = other.spec == &spec ? row[position] : not_a_number;
      }
    }
    bool any = false;
    for (std::size_t lane = 0; lane < count && !any; lane += solver_lanes) {
      const std::size_t lanes = std::min(solver_lanes, count - lane);
      Lanes total;
      parts.stepper.add_log_likelihood(alone, parts.state.states.view(0, lane), total.data(), lanes);
      any = !std::all_of(total.begin(), total.begin() + lanes, [](double x) { return x < infinity; });
    }
    broken.push_back(any ? 1 : 0);
  }
  parts.communicator.max(broken);
  const auto found = std::ranges::find(broken, 1);
  return found == broken.end() ? nullptr : &model.spec().observations[static_cast<std::size_t>(found - broken.begin())];
}

}  // namespace

std::string find_impossible_draw(Stepper& stepper, std::span<const Step> steps, Block starts, const Batch& batch,
                                 const RandomStream& stream) {
  std::vector<std::string> first(batch.lanes);
  Block next = starts;
  Block noises;
  for (std::size_t k = 0; k < steps.size(); ++k) {
    noises.reshape(stepper.model().noise_count(steps[k].initial), batch.lanes);
    stream.normals(k, noises.rows(), batch.first, batch.lanes, noises.view());
    if (!steps[k].initial) {
      const std::vector<std::string> now =
          stepper.objections_to_step(steps[k], starts.view(), noises.view(), batch.lanes);
      std::ranges::transform(first, now, first.begin(), [](const auto& a, const auto& b) { return a.empty() ? b : a; });
    }
    stepper.advance(steps[k], starts.view(), noises.view(), next.view(), batch.lanes);
    std::swap(starts, next);
  }
  for (std::size_t k = 0; k < batch.lanes * starts.rows(); ++k) {
    const std::size_t lane = k / starts.rows();
    if (std::isnan(batch.states.row(k % starts.rows())[lane]) && !first[lane].empty()) return first[lane];
  }
  return "";
}

std::string find_nan_source(FilterParts& parts, const Observation& observation, std::size_t count) {
  if (std::string states = broken_states(parts, count); !states.empty()) return states;
  const ObserveSpec* spec = broken_observation(parts, observation, count);
  if (spec == nullptr) return "the steered path or its weight was not finite; try a smaller time.step";
  const std::string formula = spec->distribution.text.empty() ? "" : ", " + in_quotes(spec->distribution.text) + ",";
  const Syntax& syntax = *spec->distribution.syntax;
  const ModelSpec& model = parts.model.spec();
  std::vector<std::string> mends;
  if (calls_any(overflow, syntax, model))
    mends.emplace_back(
        "exp overflows above 709, so cap its argument, as with min(..., 600), or narrow the initial values");
  if (syntax.name == "log_density") {
    mends.emplace_back(
        "0 * log(0) is NaN, so guard such terms with if(), or use a named distribution such as binomial");
  } else if (mends.empty() || calls_any(need_positive, syntax, model)) {
    mends.emplace_back(
        "keep the arguments of the distribution, and of any log or sqrt in it, positive, as with max(..., 1e-9)");
  }
  return fmt::format("the likelihood of {}{} is NaN or infinite for their states; {}", spec->name, formula,
                     fmt::join(mends, "; "));
}

}  // namespace ipf::impl
