#include "core/text.hpp"
#include "filter/methods.hpp"
#include "jobs/jobs.hpp"
#include "jobs/preflight.hpp"
#include "jobs/program_watch.hpp"
#include "storage/results/output_plan.hpp"

namespace ipf::impl {
namespace {

using Tell = std::function<void(const std::string&)>;

std::string size_note(const Axes& axes) { return axes.empty() ? "" : fmt::format(" ({} elements)", lengths_of(axes)); }

std::string order_note(const ParameterSpec& parameter, const ModelSpec& model) {
  if (parameter.axes[0].grid) return ", on the grid";
  for (const StateSpec& state : model.states) {
    const auto has_its_labels = [&](const Axis& axis) {
      return axis.labels && !state.axes.empty() && axis.labels == state.axes[0].labels;
    };
    if (std::ranges::any_of(parameter.axes, has_its_labels)) return ", matched to the labels of " + state.name;
  }
  return ", in the order given";
}

void describe_arrays(const ModelSpec& model, const Tell& tell) {
  for (const Axis& axis : model.grid) {
    tell(fmt::format("  grid axis {}: {} points from {:.10g} to {:.10g}, boundary {}", axis.grid->name, axis.length,
                     axis.grid->origin, axis.grid->coordinate(axis.length - 1),
                     name_of(axis.boundary(), boundary_names)));
  }
  for (const ParameterSpec& parameter : model.parameters) {
    if (parameter.axes.empty()) continue;
    const auto [low, high] = std::ranges::minmax(parameter.values);
    tell(fmt::format("  parameter {}{}: between {:.6g} and {:.6g}{}", parameter.name, size_note(parameter.axes), low,
                     high, order_note(parameter, model)));
  }
}

std::string stepper_of(const ModelSpec& model) {
  if (model.program)
    return fmt::format("by the program {}, from {} first restart(s)", in_quotes(model.program->command[0]),
                       model.program->first_restarts.size());
  return model.plugin ? "by the plug-in " + model.plugin->library
                      : "by the " + name_of(model.scheme, scheme_names) + " scheme";
}

std::string nature_of(const StateSpec& state) {
  if (!state.stored.values) return state.next ? "a map" : "an SDE";
  std::string text =
      "the variable " + state.stored.values.variable +
      state.stored.values.text.substr(std::min(state.stored.values.text.size(), state.stored.values.text.find('[')));
  if (!state.land.empty()) text += fmt::format(", with {} on land", std::ranges::count(state.land, 1));
  for (const Coordinate& coordinate : state.position) text += ", placed by " + coordinate.formula.text;
  return text;
}

void describe_model(const Config& config, const Model& model, const Tell& tell) {
  tell(fmt::format("Model: {} state(s), from {} in steps of at most {:.6g}, {}", model.state_count(),
                   config.axis.label(config.model.start), config.model.step, stepper_of(config.model)));
  describe_arrays(model.spec(), tell);
  for (const StateSpec& state : config.model.states) {
    std::string line = fmt::format("  {}{}: {}, starts {}", state.name, size_note(state.axes), nature_of(state),
                                   state.initial ? "at " + state.initial.text : "from the initial ensemble");
    for (const NoiseSpec& noise : state.noises)
      line +=
          ", noise " + noise.size.text + (noise.source == state.name ? "" : " from the shared source " + noise.source);
    if (state.noises.empty() && config.model.draws.empty()) line += ", no noise";
    if (state.noise_correlation > 0) line += fmt::format(", correlated over {:.6g}", state.noise_correlation);
    if (state.reset) line += ", reset " + state.reset->describe();
    if (state.min) line += ", at least " + state.min.text;
    if (state.max) line += ", at most " + state.max.text;
    tell(line);
  }
  for (const DrawSpec& draw : config.model.draws) {
    const Symbols::Symbol& symbol = *model.symbols().find(draw.name);
    tell(fmt::format("  draw {}{}: {}", draw.name, size_note(symbol.axes), draw.distribution.text));
  }
  for (const ForcingSpec& forcing : config.model.forcings) {
    std::string line =
        fmt::format("  {} {}{}: ", forcing.is_event() ? "event" : "forcing", forcing.name, size_note(forcing.axes));
    line += forcing.times.empty()
                ? (forcing.is_event() ? "no values so far" : "from a service's files")
                : fmt::format("{} values from {} to {}", forcing.times.size(), config.axis.label(forcing.times.front()),
                              config.axis.label(forcing.times.back()));
    for (const auto& [state, value] : forcing.sets) line += fmt::format("; {} becomes {}", state, value.text);
    tell(line);
  }
  if (model.times().needs_whole_steps()) tell("  the steps are whole, because " + model.times().whole_steps_for());
}

void describe_data(const Data& data, const Model& model, const Tell& tell) {
  tell("Data: " + data.account);
  if (data.observations.empty() || data.present.empty()) return;
  tell(fmt::format("  times from {} to {}", data.observations.front().label, data.observations.back().label));
  constexpr std::size_t most_shown = 20;
  for (std::size_t index = 0; const Observed& observed : model.observed()) {
    const Cells own = own_cells(observed, model);
    for (std::size_t k = 0; k < own.size() && observed.first + k < most_shown; ++k) {
      double low = infinity;
      double high = -infinity;
      for (const Observation& observation : data.observations) {
        for (const Row& row : observation.rows)
          std::tie(low, high) = std::pair(std::min(low, row[own.positions[k]]), std::max(high, row[own.positions[k]]));
      }
      const std::size_t present = data.present[observed.first + k];
      tell(fmt::format("  {} ~ {}, from {}: {} values{}, {} missing", observed.values.name_of(k),
                       observed.spec->distribution.text,
                       data.computed[index] ? observed.spec->value.text : "the column " + own.name_of(k), present,
                       present > 0 ? fmt::format(" between {:.6g} and {:.6g}", low, high) : "", data.rows - present));
    }
    ++index;
  }
  if (model.channel_count() > most_shown) tell(fmt::format("  and {} more", model.channel_count() - most_shown));
}

/// At a draw of the initial state, since special values such as zero can hide a wrong derivative.
void examine_plugin(Setup& setup, const Tell& tell) {
  std::vector<double> state = setup.example_state();
  for (std::size_t i = 0; i < state.size(); ++i) state[i] *= 1 + 1e-3 * RandomStream(1, Purpose::truth, 1).normal(i);
  tell("Plug-in: " + setup.stepper->examine_plugin(state));
}

}  // namespace

void check_job(const Job& job, std::size_t ranks, const Tell& tell) {
  Communicator& communicator = job.communicator;
  Setup setup(job.problem, communicator, DataSupply::deliveries);
  const Config& config = setup.config;
  if (config.data.file.empty()) setup.require_no_columns();
  const Data data = config.data.file.empty() ? Data{} : setup.read_data();
  setup.check_forecast(data);
  describe_model(config, *setup.model, tell);
  if (config.model.plugin) communicator.on_root([&] { examine_plugin(setup, tell); });
  if (config.data.file.empty()) {
    tell("Data: no file is named, so this config can simulate or serve, but not run");
  } else {
    describe_data(data, *setup.model, tell);
  }
  if (ranks == 0) ranks = communicator.size();
  if (config.model.program) communicator.on_root([&] { examine_program(setup, data, ranks, tell); });
  const ResourceEstimate found =
      config.filter.traits().resources(*setup.stepper, config.filter, data.observations, ranks);
  const bool exact = config.filter.traits().is_exact();
  tell("Method: " + method_and_reason(setup));
  tell("Filter: " + (exact ? "" : fmt::format("{} {}; ", config.filter.particles, config.filter.traits().ensemble)) +
       found.method);
  tell(fmt::format("Memory: about {} for the {} on each of {} rank(s)", readable_bytes(found.bytes_per_rank),
                   exact ? "matrices" : "ensemble", ranks));
  for (const Diagnostic& caution : cautions_about(setup, data, found, communicator))
    tell("Warning: " + caution.message);
  const OutputPlan plan(config, *setup.model, true);
  if (plan.is_thinned())
    tell(fmt::format("Outputs: {} state(s) in estimates.csv, and {} of fields in result.h5 at every {} time(s)",
                     plan.listed_count(), readable_bytes(static_cast<double>(plan.record_size() * sizeof(double))),
                     config.output.every));
  const std::string collapse =
      forecast_of_collapse(*setup.stepper, config.filter, data.observations, communicator, setup.initial);
  if (!collapse.empty()) tell("Warning: " + collapse);
  if (!config.fit.parameters.empty() && !data.observations.empty()) {
    Trials trials(setup, communicator, {});
    const FitProblem problem(setup, data.observations, trials);
    tell(fmt::format("Fit: {} parameter(s), by {}", problem.start.size(),
                     name_of(config.fit.method, FitSettings::method_names)));
  }
}

}  // namespace ipf::impl
