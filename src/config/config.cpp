#include "config/config.hpp"

#include <algorithm>

#include "config/section.hpp"
#include "core/text.hpp"
#include "tables/text/text_layout.hpp"

namespace ipf::impl {
namespace {

constexpr std::size_t any_seed = std::numeric_limits<std::int64_t>::max();

void read_method(const Entry& filter, MethodRequest& request) {
  std::vector<const char*> names{"auto"};
  names.insert(names.end(), method_names.begin(), method_names.end());
  std::size_t choice = 0;
  filter["method"].choose(choice, names);
  if (choice > 0) request.method = static_cast<Method>(choice - 1);
  request.origin = filter["method"].origin();
  request.sets_refresh = static_cast<bool>(filter["refresh"]);
  for (const std::string key :
       {"map", "always_steer", "window", "resample", "resample_below", "resample_ratio", "subset", "refresh"}) {
    if (filter[key] && request.particle_key.empty()) request.particle_key = "filter." + key;
  }
}

void read_local(const Entry& entry, Config& config) {
  FilterSettings& filter = config.filter;
  const auto is_set = [](const Entry& key) { return key && key.spelling() != "auto"; };
  if (const Entry radius = entry["radius"]) filter.radius = radius.spelling() == "inf" ? infinity : radius.positive();
  if (const Entry inflation = entry["inflation"]; is_set(inflation)) {
    if (inflation.number() < 1 || inflation.number() > 10) inflation.expected(R"("auto", or a factor from 1 to 10)");
    filter.inflation = inflation.number();
  }
  if (const Entry passes = entry["passes"]; is_set(passes)) filter.passes = passes.count(1, 20);
  MethodRequest& request = config.method_request;
  request.sets_radius = static_cast<bool>(entry["radius"]);
  request.sets_particles = static_cast<bool>(entry["particles"]);
  request.particles_origin = entry["particles"].origin();
  for (const char* key : {"inflation", "passes"}) {
    if (is_set(entry[key])) request.local_key = entry[key].origin();
  }
}

void read_filter(const Entry& entry, Config& config) {
  entry.only({"method", "map", "always_steer", "window", "particles", "seed", "resample", "resample_below",
              "resample_ratio", "subset", "reject_above", "refresh", "radius", "inflation", "passes"});
  FilterSettings& filter = config.filter;
  read_method(entry, config.method_request);
  read_local(entry, config);
  entry["map"].choose(filter.map, map_names);
  entry["resample"].choose(filter.resample, resampling_names);
  config.map_origin = entry["map"].origin();
  entry["refresh"].choose(filter.refresh, refresh_names);
  if (const Entry always = entry["always_steer"]) filter.always_steer = always.flag();
  if (const Entry window = entry["window"]) filter.window = window.count(1, limits::steps_between_times);
  if (const Entry particles = entry["particles"]) filter.particles = particles.count(1, limits::particles);
  if (const Entry seed = entry["seed"]) filter.seed = seed.count(0, any_seed);
  if (const Entry subset = entry["subset"]) filter.subset = subset.count(2, limits::particles);
  if (const Entry reject = entry["reject_above"]) filter.reject_above = reject.positive();
  if (const Entry ratio = entry["resample_ratio"]) {
    filter.resample_ratio = ratio.number();
    if (filter.resample_ratio < 1) ratio.expected("a ratio of 1 or more");
    filter.resample_below = 0;
  }
  if (const Entry below = entry["resample_below"]) {
    filter.resample_below = below.number();
    if (filter.resample_below < 0 || filter.resample_below > 1) below.expected("a share of the particles, from 0 to 1");
  }
}

void read_smoother(const Entry& entry, Config& config) {
  entry.only({"lag", "backward"});
  config.method_request.lag_origin = entry["lag"].origin();
  if (const Entry lag = entry["lag"]) config.filter.lag = lag.count(0, limits::particles);
  if (const Entry backward = entry["backward"]) {
    config.filter.backward = backward.flag();
    config.method_request.particle_key = "smoother.backward";
  }
}

void read_output(const Entry& entry, Config& config) {
  entry.only({"quantiles", "predictions", "particles", "between", "states", "every", "stride"});
  if (const Entry between = entry["between"]) config.output_between = between.count(0, 1000);
  for (const char* key : {"every", "stride", "states"}) {
    if (entry[key]) config.output.origin = entry[key].origin();
  }
  if (const Entry chosen = entry["states"]) config.output.states = chosen.texts();
  if (const Entry every = entry["every"]) config.output.every = every.count(1, limits::times);
  if (const Entry stride = entry["stride"]) config.output.stride = stride.count(1, limits::states);
  if (const Entry quantiles = entry["quantiles"]) config.output_quantiles = quantiles.flag();
  if (const Entry predictions = entry["predictions"]) config.filter.predictions = predictions.flag();
  if (const Entry particles = entry["particles"]) config.output_particles = particles.flag();
}

void read_checkpoint(const Entry& entry, CheckpointSettings& checkpoint) {
  entry.only({"every", "keep"});
  if (const Entry every = entry["every"];
      every.is_text() &&
      (parse_duration(every.text()) || every.text().find_first_not_of("0123456789.e+-*/^() ") != std::string::npos)) {
    checkpoint.every_seconds = parse_duration(every.text()).value_or(0);
    if (checkpoint.every_seconds <= 0) every.expected("a time such as \"15m\", or a number of observations");
  } else if (every) {
    checkpoint.every_observations = every.count(1, limits::times);
  }
  if (const Entry keep = entry["keep"]) checkpoint.keep = keep.count(2, limits::times);
}

EvenTimes read_schedule(const Entry& entry, const ModelSpec& model) {
  return {entry["every"] ? entry["every"].positive() : model.step,
          entry["count"].required("count = 100").count(0, limits::times), entry["every"].origin(),
          static_cast<bool>(entry["every"])};
}

std::vector<NamedNumber> read_numbers(const Entry& entry) {
  std::vector<NamedNumber> numbers;
  for (const Entry& member : entry.members()) {
    for (const Entry& item : member.items()) numbers.push_back({member.name(), item.number(), member.origin()});
  }
  return numbers;
}

void read_simulate(const Entry& entry, Config& config) {
  entry.only({"every", "count", "parameters", "seed"});
  if (entry["every"] || entry["count"]) config.simulate.schedule = read_schedule(entry, config.model);
  config.simulate.parameters = read_numbers(entry["parameters"]);
  if (const Entry seed = entry["seed"]) config.simulate.seed = seed.count(0, any_seed);
}

FitParameter read_fit_parameter(const Entry& entry) {
  FitParameter parameter{.name = entry.name(), .origin = entry.origin()};
  if (entry.is_table()) {
    entry.only({"min", "max", "prior"});
    parameter.min = entry["min"].required("min = 0.01").number();
    parameter.max = entry["max"].required("max = 100").number();
    parameter.prior = entry["prior"].formula();
  } else {
    const std::vector<Entry> bounds = entry.items();
    if (bounds.size() != 2) entry.origin().refuse("give the parameter's bounds as [min, max]");
    parameter.min = bounds[0].number();
    parameter.max = bounds[1].number();
  }
  if (parameter.min >= parameter.max)
    entry.origin().refuse("the lower bound, {}, must be below the upper, {}", parameter.min, parameter.max);
  return parameter;
}

// Bounds are a table or a list of numbers, and no option is, so a parameter may share an option's name.
void read_fit(const Entry& entry, FitSettings& fit) {
  const std::vector<std::string> options{"method", "iterations", "chains", "states", "segment", "gain"};
  fit.origin = entry.origin();
  for (const Entry& member : entry.members()) {
    const std::string& key = member.name();
    if (member.is_table() || (member.is_list() && key != "states")) {
      fit.parameters.push_back(read_fit_parameter(member));
    } else if (key == "method") {
      member.choose(fit.method, FitSettings::method_names);
    } else if (key == "iterations") {
      fit.iterations = member.count(1, 10'000'000);
    } else if (key == "chains") {
      fit.chains = member.count(1, 10'000);
    } else if (key == "states") {
      fit.states = member.texts();
    } else if (key == "segment") {
      fit.segment = member.count(3, limits::times);
    } else if (key == "gain") {
      fit.gain = member.number();
    } else {
      member.origin().refuse("unknown key {} (a parameter to fit takes bounds, [min, max]){}", in_quotes(key),
                             suggestion(key, options));
    }
  }
}

BridgeSettings read_bridge(const Entry& entry, const Config& config) {
  const Entry until = entry.only({"until", "end"})["until"].required("until = 1");
  const std::optional<double> time =
      config.axis.epoch || !until.is_text() ? config.axis.parse(until.spelling()) : until.number();
  if (!time || *time <= config.model.start) until.expected("a time after time.start, and written like it");
  return {*time, read_numbers(entry["end"].required("end = { x = 1 }")), entry.origin()};
}

}  // namespace

Config parse_config(std::string bytes, const FilePath& path, const std::vector<std::string>& overrides,
                    std::shared_ptr<const std::string> data) {
  Config config{path, decode_text(std::move(bytes), {path}, "", limits::config_bytes), overrides};
  config.data.in_memory = std::move(data);
  const Document document(config.text, path, overrides);
  const Entry root(document, &document.root, "", "", 0);
  root.only({"time",   "parameters", "grid",     "define",   "draw", "forcing", "initial",
             "state",  "plugin",     "program",  "observe",  "data", "filter",  "smoother",
             "output", "checkpoint", "simulate", "forecast", "fit",  "bridge",  "event"});
  read_model_sections(root, config);
  read_filter(root["filter"], config);
  read_smoother(root["smoother"], config);
  read_output(root["output"], config);
  read_checkpoint(root["checkpoint"], config.checkpoint);
  read_simulate(root["simulate"], config);
  if (const Entry forecast = root["forecast"])
    config.forecast = read_schedule(forecast.only({"every", "count"}), config.model);
  read_fit(root["fit"], config.fit);
  if (config.initial_ensemble) config.method_request.initial_ensemble = config.initial_origin;
  if (config.fit.method == FitSettings::Method::discriminant || config.fit.segment > 0)
    config.method_request.needs_particles = root["fit"][config.fit.segment > 0 ? "segment" : "method"].origin();
  if (const Entry bridge = root["bridge"]) config.bridge = read_bridge(bridge, config);
  return config;
}

Config parse_filter_settings(const std::vector<std::string>& overrides) {
  const Document document("", "", overrides);
  Config config;
  read_filter(Entry(document, &document.root, "", "", 0).only({"filter"})["filter"], config);
  return config;
}

std::optional<double> parse_duration(std::string_view text) {
  text = trimmed(text);
  if (text == "0") return 0;
  std::string spelled(text);
  if (std::ranges::count(text, ':') == 2) {
    std::ranges::replace(spelled, '-', 'd');
    spelled[text.find(':')] = 'h';
    spelled[text.rfind(':')] = 'm';
    spelled += 's';
  }
  double total = 0;
  for (std::string_view rest = spelled; !rest.empty();) {
    const std::size_t unit_begins = std::min(rest.size(), rest.find_first_not_of("0123456789."));
    const std::size_t unit_ends = std::min(rest.size(), rest.find_first_of("0123456789.", unit_begins));
    const std::string_view unit = trimmed(rest.substr(unit_begins, unit_ends - unit_begins));
    const std::optional<double> amount = parse_number(rest.substr(0, unit_begins));
    const std::optional<double> seconds = seconds_in(unit == "m" ? "min" : unit);
    if (!amount || !seconds) return std::nullopt;
    total += *amount * *seconds;
    rest.remove_prefix(unit_ends);
  }
  return text.empty() ? std::nullopt : std::optional(total);
}

}  // namespace ipf::impl
