#include "inference/setup.hpp"

#include <utility>

#include "core/kernel_check.hpp"
#include "core/precision.hpp"
#include "core/text.hpp"
#include "filter/methods.hpp"
#include "tables/dropped_rows.hpp"
#include "tables/netcdf/initial_ensemble.hpp"
#include "tables/netcdf/restart_layout.hpp"

namespace ipf::impl {
namespace {

void require_state(const std::string& name, const Origin& origin, const ModelSpec& model) {
  std::vector<std::string> names;
  for (const StateSpec& state : model.states) names.push_back(state.name);
  if (std::ranges::find(names, name) == names.end())
    origin.refuse("{} is not a state{}", in_quotes(name), suggestion(name, names));
}

/// Refuses unknown names in the sections of all commands, whichever one is run.
void check_names(const Config& config, const Model& model) {
  for (const NamedNumber& parameter : config.simulate.parameters)
    std::ignore = model.parameter_number(parameter.name, parameter.origin);
  for (const FitParameter& parameter : config.fit.parameters) {
    std::ignore = model.parameter_number(parameter.name, parameter.origin);
    std::ignore = log_prior(parameter.prior);
  }
  for (const std::string& name : config.fit.states) require_state(name, config.fit.origin, config.model);
  for (const NamedNumber& end : config.bridge.value_or(BridgeSettings{}).end)
    require_state(end.name, end.origin, config.model);
}

InitialEnsemble states_in_first_restarts(const ExternalProgram& program) {
  return [&program](Block& states, std::size_t first, std::size_t count, std::size_t total) {
    std::vector<double> values(states.rows());
    FilePath last;
    for (std::size_t lane = 0; lane < count; ++lane) {
      const FilePath path = *program.first_restart(first + lane, total);
      try {
        if (std::exchange(last, path) != path) program.read_states(path, values);
      } catch (const RunError& error) {
        program.spec().members_origin.refuse("{} {}", path.string(), error.what());
      }
      for (std::size_t row = 0; row < values.size(); ++row) states.row(row)[lane] = values[row];
    }
  };
}

/// The caution of the lowest rank whose fastest kernels failed their check; empty if none did.
std::string caution_about_kernels(Communicator& communicator) {
  const auto& [chosen, refused] = kernel_choice();
  const std::string caution = fmt::format(
      "on rank {}, the {} code gave wrong numbers in a check, so {} is used, which is right but slower; try another "
      "compiler, and report this",
      communicator.rank(), refused, chosen->name);
  return communicator.first_text(refused.empty() ? "" : caution);
}

Config config_from(const ProblemSource& source, Communicator& communicator) {
  std::string bytes;
  communicator.on_root([&] { bytes = source.text ? *source.text : read_file(source.path, limits::config_bytes, {}); });
  communicator.broadcast(bytes);
  Config config;
  communicator.collectively(
      [&] { config = parse_config(std::move(bytes), source.path, source.overrides, source.data); });
  if (config.model.plugin) config.model.plugin->function = source.step;
  return config;
}

}  // namespace

Setup::Setup(const ProblemSource& source, Communicator& communicator, DataSupply supply)
    : Setup(config_from(source, communicator), communicator, supply) {}

Setup::Setup(Config given, Communicator& communicator, DataSupply supply)
    : config(std::move(given)), communicator_(communicator) {
  read_forcings(supply);
  communicator.collectively([&] {
    if (config.model.program) read_restart_layout(config.model);
    for (const ArraySource& array : config.array_sources)
      read_array(array, config.model, config.model.parameters[array.parameter], cautions);
    while (!model) build_model();
    stepper = make_stepper(*model);
  });
  constexpr std::size_t most_states_with_cheap_quantiles = 100;
  config.filter.quantiles = config.output_quantiles.value_or(model->state_count() <= most_states_with_cheap_quantiles);
  if (stepper->program() != nullptr) initial = states_in_first_restarts(*stepper->program());
  if (config.initial_ensemble)
    initial =
        open_initial_ensemble(*config.initial_ensemble, config.initial_origin, model->spec(), communicator, cautions);
  if (std::string caution = caution_about_kernels(communicator); !caution.empty())
    cautions.push_back(std::move(caution));
  check_names(config, *model);
  communicator.collectively([&] { method_reason = choose_method(*stepper, config.method_request, config.filter); });
  if (!config.filter.traits().is_exact()) {
    stepper->evaluator().allows_exact_values = false;
    communicator.collectively([&] { stepper->evaluator().check_parameters(model->parameters()); });
  }
  if (config.filter.traits().splits_states && !config.method_request.particle_key.empty())
    cautions.push_back(config.method_request.particle_key + " is not used, because the local filter has no weights");
  if (config.output.origin && !config.filter.traits().splits_states)
    cautions.push_back(config.output.origin->describe(
        R"(this is not used, because only the methods "local" and "letkf" thin their outputs)"));
  if (const std::size_t files = config.model.program ? config.model.program->first_restarts.size() : 1;
      files > 1 && files < config.filter.particles && model->noise_count(true) == 0)
    cautions.push_back(config.model.program->members_origin.describe(
        fmt::format("there are {} files for {} members, so some start alike; set filter.particles = {}", files,
                    config.filter.particles, files)));
  std::ranges::move(model->cautions(), std::back_inserter(cautions));
}

void Setup::read_forcings(DataSupply supply) {
  for (std::size_t k = 0; k < config.model.forcings.size(); ++k) {
    ForcingSpec& forcing = config.model.forcings[k];
    const std::optional<ForcingSource> given =
        k < config.forcing_sources.size() ? config.forcing_sources[k] : std::nullopt;
    if (!given) continue;
    const ForcingSource& source = *given;
    const bool grows = supply == DataSupply::deliveries && source.is_in_data;
    if (!grows && source.table.file.empty())
      source.table.origin.refuse(R"(this is missing; add it, as in file = "forcing.csv", or name a data file)");
    communicator_.on_root([&] {
      std::error_code absent;
      if (!grows || source.table.in_memory || std::filesystem::exists(source.table.file, absent))
        read_forcing_rows(source, config.axis, forcing, cautions);
    });
    communicator_.broadcast(forcing.times);
    communicator_.broadcast(forcing.values);
    if (!grows && forcing.is_event() && forcing.times.empty())
      cautions.push_back(forcing.origin.describe(
          fmt::format("no row of {} has a value for it, so it never comes", source.table.file.string())));
    if (grows) growing_forcings.push_back({k, forcing, std::make_shared<ForcingSpec>()});
    if (!grows || !forcing.times.empty()) bridge_gaps(forcing, source.table.file);
    if (grows) StepTimes(config.model).take_out_rounding(*growing_forcings.back().in_use = forcing);
  }
}

/// Or else takes a size from the data, for another try.
void Setup::build_model() try {
  ModelSpec spec = config.model;
  for (const GrowingForcing& each : growing_forcings) spec.forcings[each.index].delivered = each.in_use;
  model = std::make_unique<Model>(std::move(spec));
} catch (const UnsizedData& unsized) {
  const std::size_t size = values_named(unsized.name, config.data);
  if (size == 0 || !unsized.observation || config.model.observations[*unsized.observation].size > 0) throw;
  config.model.observations[*unsized.observation].size = size;
} catch (const UndefinedInput& undefined) {
  const std::string& name = undefined.name;
  if (values_named(name, config.data) == 0) throw;
  undefined.use.refuse(fmt::format(
      "{} is a column of {}, and only an observation reads columns; to use it here, make it a forcing, by adding {}",
      in_quotes(name), config.data.file.string(),
      is_identifier(name) ? "[forcing." + name + "]" : "[forcing.NAME] with value = \"`" + name + "`\""));
}

bool Setup::awaits_forcing() const {
  return std::ranges::any_of(config.model.forcings,
                             [](const ForcingSpec& forcing) { return !forcing.is_event() && forcing.times.empty(); });
}

Data Setup::read_data(ReadFor purpose, bool on_all_ranks) {
  if (config.data.file.empty())
    config.data.origin.refuse("this is missing; name the observations, as in file = \"data.csv\" under [data]");
  Data data;
  communicator_.on_root([&] { data = read_observations(config.data, stepper->evaluator(), config.axis, purpose); });
  if (communicator_.is_root() && purpose == ReadFor::filtering) add_cautions_about_emptiness(data, config.data, *model);
  share(data.observations, *model, config.axis, on_all_ranks, communicator_);
  if (!data.observations.empty()) require_forcing_until(data.observations.back().time);
  return data;
}

std::vector<Observation> Setup::scheduled(const EvenTimes& schedule, double from) const {
  std::vector<Observation> times;
  for (std::size_t k = 1; k <= schedule.count; ++k) {
    // Just the time that its label reads back as; 3 x 0.48 is then 1.44.
    double exact = model->times().nominal(from) + static_cast<double>(k) * schedule.every;
    if (config.axis.keeps_month_ends(from, schedule.every)) exact = config.axis.month_end(exact);
    const double time =
        config.axis.parse(config.axis.epoch ? config.axis.label(exact) : fmt::format("{:.15g}", exact)).value_or(exact);
    const double previous = times.empty() ? from : times.back().time;
    if (time <= previous) schedule.origin.refuse("{} is too short to tell the times apart", schedule.every);
    model->times().require_crossing(previous, time, schedule.origin);
    times.push_back({time, config.axis.label(time)});
  }
  return times;
}

Data Setup::simulation_times() {
  if (!config.simulate.schedule) {
    if (config.data.file.empty())
      Origin{config.path}.refuse(
          "there are no times to simulate; give `every` and `count` under [simulate], or a data file");
    return read_data(ReadFor::simulating);
  }
  require_no_columns();
  Data data{scheduled(*config.simulate.schedule, config.model.start)};
  Row row(model->row_size(), not_a_number);
  for (const std::size_t position : model->positions()) row[position] = 0;
  for (Observation& observation : data.observations) {
    observation.rows.assign(model->observed().empty() ? 0 : 1, row);
    for (const Observed& observed : model->observed()) {
      if (!observed.spec->where) continue;
      Evaluator& evaluator = stepper->evaluator();
      evaluator.enter_time(observation.time, 0);
      for (std::size_t k = 0; const double is_left_out : evaluator.evaluate(observed.is_left_out, observed.indices))
        observation.rows[0][observed.values.positions[k++]] = is_left_out != 0 ? not_a_number : 0;
    }
    model->add_resets(observation.time, observation.rows, observation.resets);
  }
  if (!data.observations.empty()) require_forcing_until(data.observations.back().time);
  return data;
}

std::vector<double> Setup::example_state() const {
  Block given(model->state_count(), 1);
  if (initial) initial(given, 0, 1, 1);
  std::vector<double> noises(padded(model->noise_count(true)));
  RandomStream(1, Purpose::truth, 0).normals(0, 1, 0, model->noise_count(true), {noises.data()});
  std::vector<double> drawn(model->state_count());
  stepper->advance_one({.time = config.model.start, .initial = true}, lane_of(given.view(), 0), {noises.data()},
                       {drawn.data()});
  return drawn;
}

std::vector<Observation> Setup::forecast_times(std::span<const double> recent, std::span<const double> resets) const {
  const ModelSpec& spec = config.model;
  // With a single time, the gap is that since the start.
  const auto spacing_of = [&](std::span<const double> given) {
    std::vector<double> times(given.size() == 1 ? 1 : 0, spec.start);
    for (const double time : given.last(std::min(given.size(), FilterState::most_recent_times)))
      times.push_back(model->times().nominal(time));
    const double gap = usual_gap(times);
    const double steps = std::round(gap / spec.step);
    return std::abs(gap - steps * spec.step) < 1e-6 * gap ? steps * spec.step : without_rounding(gap);
  };
  EvenTimes wanted = config.forecast;
  if (!wanted.is_spacing_given && has_totals(spec) && spacing_of(recent) > 0) wanted.every = spacing_of(recent);
  std::vector<Observation> times = scheduled(wanted, recent.empty() ? spec.start : recent.back());
  for (std::size_t rule = 1; rule < model->times().rules().size(); ++rule) {
    std::vector<double> own;
    for (std::size_t at = 0; at < resets.size(); at += 2) {
      if (resets[at + 1] == static_cast<double>(rule)) own.push_back(resets[at]);
    }
    const double gap = spacing_of(own);
    for (double count = 1, before = recent.empty() ? spec.start : recent.back();
         Observation & time : gap > 0 ? std::span(times) : std::span<Observation>()) {
      const double slack = 0.1 * std::min(gap, wanted.every);
      for (double next = 0; (next = own.back() + count * gap) < time.time + slack; ++count) {
        if (next > before + slack) time.resets.push_back({next > time.time - slack ? time.time : next, rule});
      }
      std::ranges::sort(time.resets, {}, &Reset::time);
      before = time.time;
    }
  }
  return times;
}

void Setup::check_forecast(const Data& data) const {
  std::vector<double> recent;
  for (const Observation& observation : data.observations) recent.push_back(observation.time);
  const std::vector<Observation> times = forecast_times(recent, {});
  if (!times.empty() && !awaits_forcing()) require_forcing_until(times.back().time);
}

void Setup::require_no_columns() const {
  const Symbols& symbols = model->symbols();
  const std::vector<bool> needed = needed_columns(*model, std::vector<bool>(model->observed().size()));
  for (std::size_t k = 0; k < needed.size(); ++k) {
    if (needed[k]) refuse_undefined(symbols.columns[k], symbols);
  }
}

void Setup::require_forcing_until(double time) const {
  for (const ForcingSpec& forcing : config.model.forcings) {
    if (forcing.is_event()) continue;
    if (forcing.times.empty()) forcing.origin.refuse("it has no value so far; give it a column in the data, or a file");
    constexpr double rounding = 1e-6;  // of a time, in steps
    const double slack = rounding * config.model.step;
    const auto reaches = [&](double from, double to) {
      return from <= to + slack || model->times().nominal(from) <= model->times().nominal(to) + slack;
    };
    if (reaches(forcing.times.front(), config.model.start) && (forcing.holds || reaches(time, forcing.times.back())))
      continue;
    forcing.origin.refuse("the series runs from {} to {}{}, but is needed from {} to {}; extend it",
                          config.axis.label(forcing.times.front()), config.axis.label(forcing.times.back()),
                          forcing.axes.empty() ? "" : " with all its elements", config.axis.label(config.model.start),
                          config.axis.label(time));
  }
}

}  // namespace ipf::impl
