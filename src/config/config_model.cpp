#include <algorithm>
#include <cmath>
#include <regex>

#include "config/section.hpp"
#include "core/limits.hpp"
#include "core/text.hpp"
#include "model/distributions/distribution.hpp"

namespace ipf::impl {
namespace {

/// "1891 - 1/12" is a sum, though it could be read as a date; "2003-13-01" is a wrong date, though it could be a sum.
bool is_arithmetic(const Entry& start) {
  if (!start.is_text()) return false;
  const std::string text = start.text();
  static const std::regex date_like(R"(\s*\d{1,4}(([-/.])\d{1,2}\2\d{1,4}.*|-\d\d)\s*)");
  static const std::regex plain_sum(R"([-+*/^().\de ]*( [-+*/] |[*^(]|-\d+/|/\d+-)[-+*/^().\de ]*)");
  constexpr std::size_t longest = 200;
  if (text.size() > longest) return true;
  if (std::regex_match(text, date_like)) return false;
  if (parse_instant(text) && !std::regex_match(text, plain_sum)) return false;
  try {
    return std::isfinite(start.number());
  } catch (const InputError&) {
    return false;
  }
}

void read_time(const Entry& time, Config& config) {
  time.only({"start", "step", "unit", "scheme"});
  const Entry start = time["start"].required("start = 0 under [time]");
  config.model.step = time["step"].required("step = 1 under [time]").positive();
  time["scheme"].choose(config.model.scheme, scheme_names);
  TimeAxis& axis = config.axis;
  if (const Entry unit = time["unit"]) {
    const std::string word = lowercase(unit.text());
    axis.unit_months = word == "month" || word == "months" ? 1 : (word == "year" || word == "years" ? 12 : 0);
    axis.unit_seconds = seconds_in(word).value_or(0);
    if (axis.unit_months == 0 && axis.unit_seconds == 0) {
      unit.origin().refuse("unknown unit {}{}", in_quotes(word),
                           suggestion(word, {"second", "minute", "hour", "day", "week", "month", "year"}));
    }
  }
  if (const std::optional<double> number = parse_number(start.spelling()); number || is_arithmetic(start)) {
    config.model.start = number ? *number : start.number();
    return;
  }
  axis.epoch = parse_instant(start.spelling());
  if (!axis.epoch) start.expected("a number, or a date such as 1997-09-01");
  time["unit"].required("unit = \"day\", since the start is a date");
  if (axis.unit_months > 0) config.model.calendar_time = [axis](double when) { return axis.by_month_ends(when); };
}

double read_correlation(const Entry& entry, const StateSpec& state, bool is_random, ModelSpec& model) {
  if (!entry) return 0;
  const double length = read_structural_number(entry, model);
  if (length < 0) entry.expected("a length of 0 or more");
  if (state.axes.empty() ? !model.program : state.axes[0].labels != nullptr)
    entry.origin().refuse(
        "this needs a state on the grid, or with a size; labelled sites can share a source of noise, or start from a "
        "multivariate_normal");
  if (!state.position.empty())
    entry.origin().refuse(
        "this length is counted along the array, and not by `position`; remove it, and use a multivariate_normal or "
        "shared sources of noise");
  if (!is_random)
    entry.origin().refuse(
        "there is nothing random for this to correlate; give the state a noise of its own, or an initial distribution "
        "such as normal(0, 1)");
  return length;
}

std::optional<ResetRule> read_reset(const Entry& reset) {
  if (reset.is_text() && is_identifier(reset.text())) return ResetRule{.observation = reset.text()};
  if (reset.is_text() || reset.is_number()) return ResetRule{.every = reset.positive()};
  return reset && reset.flag() ? std::optional(ResetRule{}) : std::nullopt;
}

void read_draw(const Entry& entry, ModelSpec& model) {
  if (!entry.is_table()) return model.draws.push_back({entry.name(), entry.formula()});
  const Formula from = entry.only({"from", "rates"})["from"].required(R"(from = "S")").formula();
  std::vector<DefinitionSpec> rates;
  for (const Entry& way : entry["rates"].members()) rates.push_back({way.name(), way.formula()});
  if (rates.empty())
    entry["rates"].origin().refuse(R"(name each way out, as in rates = {{ infected = "force", dead = "mu" }})");
  add_exits(entry.name(), from, std::move(rates), model);
}

StateSpec read_state(const Entry& entry, bool has_ensemble, ModelSpec& model) {
  entry.only({"initial", "drift", "next", "noise", "min", "max", "size", "labels", "grid", "position", "period",
              "reset", "noise_correlation", "initial_correlation", "variable", "also", "mask"});
  if (!has_ensemble && !model.program) entry["initial"].required("initial = 0, or initial = \"normal(0, 1)\"");
  StateSpec state{entry.name(),
                  entry.origin(),
                  read_axes(entry, model),
                  entry["initial"].formula(),
                  entry["drift"].formula(),
                  entry["next"].formula(),
                  entry["min"].formula(),
                  entry["max"].formula()};
  state.stored = read_stored(entry, model);
  if (const Entry period = entry["period"]) state.period = period.positive();
  state.reset = read_reset(entry["reset"]);
  if (const Entry noise = entry["noise"]; noise.is_table()) {
    for (const Entry& source : noise.members()) state.noises.push_back({source.name(), source.formula()});
    std::ranges::sort(state.noises, {}, &NoiseSpec::source);
  } else if (noise) {
    state.noises.push_back({state.name, noise.formula()});
  }
  const Entry position = entry["position"];
  for (const Entry& coordinate : position.is_table() ? position.members() : position.items())
    state.position.push_back({position.is_table() ? coordinate.name() : "", coordinate.formula()});
  if (state.position.size() > 3)
    position.origin().refuse(
        "a position has at most three coordinates; for an array, name a list under [parameters] for each");
  const bool is_drawn = state.initial && names_a_distribution(state.initial) && !is_multivariate(state.initial);
  state.initial_correlation = read_correlation(entry["initial_correlation"], state, is_drawn, model);
  state.noise_correlation = read_correlation(
      entry["noise_correlation"], state, std::ranges::count(state.noises, state.name, &NoiseSpec::source) > 0, model);
  return state;
}

ObserveSpec read_observe(const Entry& entry, ModelSpec& model) {
  entry.only(
      {"value", "distribution", "where", "size", "period", "stride", "offset", "censored_below", "censored_above"});
  if (!is_identifier(entry.name())) {
    entry.origin().refuse("{} cannot be a name; use letters, digits and _, and name the column in value = \"`...`\"",
                          in_quotes(entry.name()));
  }
  ObserveSpec observe{entry.name(), entry.origin(), entry["value"].formula(),
                      entry["distribution"].required("distribution = \"normal(x, 1)\"").formula(),
                      entry["period"].formula()};
  if (const Entry stride = entry["stride"]) observe.stride = stride.count(1, limits::states);
  if (const Entry offset = entry["offset"]) observe.offset = offset.count(0, limits::states);
  observe.censored_below = entry["censored_below"].formula();
  observe.censored_above = entry["censored_above"].formula();
  observe.where = entry["where"].formula();
  if (entry["size"]) observe.size = element_count(read_axes(entry, model));
  return observe;
}

}  // namespace

void read_model_sections(const Entry& root, Config& config) {
  ModelSpec& model = config.model;
  read_time(root["time"], config);
  config.axis.fit_to_step(model.step);
  for (const Entry& entry : root["parameters"].members()) read_parameter(entry, config);
  read_grid(root["grid"], model);
  for (const Entry& entry : root["define"].members()) model.definitions.push_back({entry.name(), entry.formula()});
  for (const Entry& entry : root["draw"].members()) read_draw(entry, model);
  if (const Entry initial = root["initial"]) {
    const Entry file = initial.only({"file"})["file"].required("file = \"ensemble.h5\"");
    config.initial_ensemble = file.path();
    config.initial_origin = file.origin();
  }
  if (const Entry program = root["program"]) {
    if (root["plugin"]) program.origin().refuse("a model has a [program] or a [plugin], not both; remove one");
    if (root["initial"])
      config.initial_origin.refuse(
          "a program starts from its restart files; name one for each member in program.members");
    read_program(program, config);
  }
  for (const Entry& entry : root["state"].members())
    model.states.push_back(read_state(entry, config.initial_ensemble.has_value(), model));
  if (model.states.empty()) root["state"].origin().refuse("the model has no state; add one, as in [state.x]");
  for (const Entry& entry : root["observe"].members()) model.observations.push_back(read_observe(entry, model));
  if (const Entry plugin = root["plugin"]) {
    const Entry library = plugin.only({"library", "parameters"})["library"].required("library = \"model.so\"");
    model.plugin = PluginSpec{std::filesystem::absolute(library.path()), {}, library.origin()};
    for (const Entry& item : plugin["parameters"].items()) model.plugin->parameters.push_back(item.formula());
  }
  read_table(root["data"].only(table_keys()), model.start, config.data);
  if (TableSpec& data = config.data; data.in_memory) {  // whatever the config says of its own file's layout
    data.file = "the data";
    std::tie(data.delimiter, data.decimal, data.encoding, data.columns, data.skip) =
        std::tuple(",", ".", "", std::vector<std::string>(), 0);
  }
  for (const Entry& entry : root["forcing"].members()) read_forcing(entry, config);
  for (const Entry& entry : root["event"].members()) read_event(entry, config);
}

}  // namespace ipf::impl
