#include "jobs/time_cautions.hpp"

#include "core/text.hpp"
#include "filter/halved_steps.hpp"
#include "jobs/preflight.hpp"
#include "model/evaluation/rows.hpp"
#include "tables/dropped_rows.hpp"

namespace ipf::impl {
namespace {

/// A report that is left out doubles the next total.
std::string caution_about_gaps(const StateSpec& state, std::size_t rule, const Config& config, const Data& data) {
  std::vector<double> times;
  for (const Observation& observation : data.observations) {
    for (const Reset& reset : observation.resets) {
      if (reset.rule == rule && (times.empty() || reset.time > times.back())) times.push_back(reset.time);
    }
    if (rule == 0) times.push_back(observation.time);
  }
  if (times.size() < 4) return "";
  const double usual = usual_gap(times);
  const auto gap_before = [&](std::size_t k) { return times[k] - times[k - 1]; };
  // A lost row makes a gap of about twice the usual, among times that are otherwise regular.
  constexpr double doubled = 1.7, shortest_regular = 0.85;
  std::size_t longest = 1;
  for (std::size_t k = 1; k < times.size(); ++k) {
    if (gap_before(k) < shortest_regular * usual) return "";
    if (gap_before(k) > gap_before(longest)) longest = k;
  }
  if (gap_before(longest) < doubled * usual) return "";
  return fmt::format(
      "{} is reset only {}, and the gap before {} is {:.2g} times the usual; if a report is missing there, {}",
      state.name, rule == 0 ? "at the data's times" : state.reset.value_or(ResetRule{}).describe(),
      config.axis.label(times[longest]), gap_before(longest) / usual,
      rule == 0 ? "add its row with an empty value" : fmt::format("write reset = {:.10g}", usual));
}

/// In a long table, each unit may have times of its own.
std::string caution_about_units(const StateSpec& state, const Model& model, const Data& data) {
  if (state.axes.empty() || place_columns(model.symbols()).empty()) return "";
  std::size_t rows = 0, times = 0;
  for (const Observation& observation : data.observations) {
    rows += observation.rows.size();
    times += observation.rows.empty() ? 0 : 1;
  }
  if (3 * rows >= 2 * times * state.size()) return "";
  return fmt::format(
      "all of {} is reset together, but most times have rows for only some of its elements; if each has times of its "
      "own, reset it by an [event] with an `index`",
      state.name);
}

std::string caution_about_noise(const Model& model, const Data& data) {
  const StateSpec* state = model.dynamics(false).noise_without_dt;
  if (state == nullptr || model.times().needs_whole_steps()) return "";
  std::vector<Step> steps;
  std::optional<double> previous;
  for (const Observation& observation : data.observations) {
    steps.clear();
    model.times().append_steps(std::exchange(previous, observation.time), observation, steps);
    if (std::ranges::all_of(steps,
                            [&](const Step& step) { return step.initial || step.length > 0.99 * model.spec().step; }))
      continue;
    return state->origin.describe(fmt::format(
        "the steps before {} are shorter than time.step, but its noise has no dt, so each gets as much as a whole one; "
        "if the noise builds up with time, multiply it by sqrt(dt)",
        observation.label));
  }
  return "";
}

std::vector<Diagnostic> find_cautions(Setup& setup, const Data& data) {
  const Model& model = *setup.model;
  const double until = data.observations.empty() ? model.spec().start : data.observations.back().time;
  std::vector<Diagnostic> found =
      model.times().cautions(until, [&](double time) { return setup.config.axis.label(time); });
  const std::vector<ResetRule>& rules = model.times().rules();
  for (std::size_t rule = 0; rule < rules.size(); ++rule) {
    const auto state = std::ranges::find(model.spec().states, std::optional(rules[rule]), &StateSpec::reset);
    if (state == model.spec().states.end() || rules[rule].every > 0) continue;
    found.push_back({"setup", caution_about_gaps(*state, rule, setup.config, data)});
    found.push_back({"setup", caution_about_units(*state, model, data)});
  }
  found.push_back({"setup", caution_about_noise(model, data)});
  found.push_back(compare_with_halved_steps(*setup.stepper, setup.config.filter, data.observations, setup.initial));
  if (data.is_simulated) found.back().trust = Trust::good;  // by those very steps
  std::erase_if(found, [](const Diagnostic& each) { return each.message.empty(); });
  return found;
}

}  // namespace

std::vector<Diagnostic> cautions_about_time(Setup& setup, const Data& data, Communicator& communicator) {
  std::vector<Diagnostic> found;
  communicator.on_root([&] { found = find_cautions(setup, data); });
  found.resize(static_cast<std::size_t>(communicator.max(static_cast<double>(found.size()))));
  for (Diagnostic& each : found) {
    communicator.broadcast(each.kind);
    communicator.broadcast(each.message);
    each.trust = static_cast<Trust>(communicator.max(static_cast<double>(each.trust)));
    each.most_kept = most_cautions_kept;
  }
  return found;
}

}  // namespace ipf::impl
