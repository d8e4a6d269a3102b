#include "storage/checkpoints/fingerprint.hpp"

#include <fmt/ranges.h>

#include <fstream>
#include <sstream>

#include "core/text.hpp"
#include "storage/checkpoints/json.hpp"

namespace ipf::impl {
namespace {

std::string limit_text(std::size_t limit) {
  return limit == FilterSettings::unlimited ? "unlimited" : std::to_string(limit);
}

void add_labels(Fingerprint& print, const std::string& key, const Axes& axes) {
  std::string labels;
  for (const Axis& axis : axes) {
    if (axis.labels) labels += fmt::format("[{}]", fmt::join(axis.labels->names(), ", "));
  }
  if (!labels.empty()) print.add(key + ".labels", labels);
}

void add_axes(Fingerprint& print, const std::string& key, const Axes& axes) {
  if (!axes.empty()) print.add(key + (axes[0].grid ? ".grid" : ".size"), lengths_of(axes));
  add_labels(print, key, axes);
}

void add_parameter(Fingerprint& print, const ParameterSpec& parameter) {
  const std::string key = "parameters." + parameter.name;
  std::string values;
  Digest digest;
  for (const double value : parameter.values) {
    digest.add(value);
    if (!parameter.is_from_file) values += (values.empty() ? "" : ", ") + round_trip(value);
  }
  if (parameter.is_from_file) values = fmt::format("a file's numbers, digest {:016x}", digest.value());
  print.add(key, parameter.axes.size() > 1 ? lengths_of(parameter.axes) + ": " + values : values);
  add_labels(print, key, parameter.axes);
}

void add_stored(Fingerprint& print, const std::string& key, const StateSpec& state) {
  std::string parts = state.stored.values.text;
  for (const Selection& other : state.stored.also) parts += ", and " + other.text;
  print.add(key + ".variable", parts);
  if (!state.land.empty())
    print.add(key + ".mask", fmt::format("land with the digest {:016x}", checksum(state.land, 0)));
}

/// Not the program's own code, so that one that crashed can be mended.
void add_program(Fingerprint& print, const ProgramSpec& program) {
  std::vector<std::string> words;
  for (const std::string& word : std::span(program.command).subspan(1))  // a folder may move
    words.push_back(word.starts_with('/') && word.find('{') == std::string::npos ? FilePath(word).filename().string()
                                                                                 : word);
  print.add("program.command's arguments", fmt::format("{}", fmt::join(words, " ")));
  for (const std::string& name : program.templates)
    print.add(
        "program.templates: " + name,
        fmt::format(
            "text {:016x}",
            Digest().add(read_file(program.folder / name, limits::config_bytes, program.templates_origin)).value()));
}

void add_states(Fingerprint& print, const ModelSpec& model) {
  std::string order;
  for (const StateSpec& state : model.states) {
    const std::string key = "state." + state.name;
    order += (order.empty() ? "" : ", ") + state.name;
    add_axes(print, key, state.axes);
    if (state.noise_correlation > 0) print.add(key + ".noise_correlation", round_trip(state.noise_correlation));
    if (state.initial_correlation > 0) print.add(key + ".initial_correlation", round_trip(state.initial_correlation));
    for (std::size_t k = 0; const auto& [name, formula, stored] : state.position)
      print.add(element_name(key + ".position", k++) + name, formula);
    if (state.stored.values) add_stored(print, key, state);
    if (state.reset) print.add(key + ".reset", *state.reset == ResetRule{} ? "true" : state.reset->describe());
    if (state.period) print.add(key + ".period", round_trip(*state.period));
    for (const auto& [name, formula] : {std::pair(".initial", &state.initial),
                                        {".drift", &state.drift},
                                        {".next", &state.next},
                                        {".min", &state.min},
                                        {".max", &state.max}}) {
      print.add(key + name, *formula);
    }
    for (const NoiseSpec& noise : state.noises)
      print.add(key + ".noise" + (noise.source == state.name ? "" : "." + noise.source), noise.size);
  }
  print.add("the order of the states", order);
}

void add_observations(Fingerprint& print, const ModelSpec& model) {
  std::string order;
  for (const ObserveSpec& observe : model.observations) {
    const std::string key = "observe." + observe.name;
    order += (order.empty() ? "" : ", ") + observe.name;
    print.add(key + ".value", observe.value);
    print.add(key + ".distribution", observe.distribution);
    print.add(key + ".period", observe.period);
    print.add(key + ".censored_below", observe.censored_below);
    print.add(key + ".censored_above", observe.censored_above);
    print.add(key + ".where", observe.where);
    if (observe.size > 0) print.add(key + ".size", std::to_string(observe.size));
    if (observe.stride != 1) print.add(key + ".stride", std::to_string(observe.stride));
    if (observe.offset != 0) print.add(key + ".offset", std::to_string(observe.offset));
  }
  print.add("the order of the observations", order);
}

void add_filter(Fingerprint& print, const FilterSettings& filter) {
  print.add("filter.method", name_of(filter.method, method_names));
  // Absent means off, as it was before the key existed.
  if (filter.refresh < Refresh::off && filter.traits().steers)
    print.add("filter.refresh", name_of(filter.refresh, refresh_names));
  if (const auto own_settings = filter.traits().own_settings) {
    for (const auto& [key, value] : own_settings(filter)) print.add("filter." + key, value);
  }
  print.add("filter.map", name_of(filter.map, map_names));
  print.add("filter.always_steer", fmt::format("{}", filter.always_steer));
  print.add("filter.window", limit_text(filter.window));
  print.add("filter.particles", std::to_string(filter.particles));
  print.add("filter.seed", std::to_string(filter.seed));
  print.add("filter.resample", name_of(filter.resample, resampling_names));
  print.add("filter.resample_below", round_trip(filter.resample_below));
  print.add("filter.resample_ratio", round_trip(filter.resample_ratio));
  print.add("filter.subset", limit_text(filter.subset));
  print.add("filter.reject_above", round_trip(filter.reject_above));
  print.add("smoother.lag", std::to_string(filter.lag));
  print.add("smoother.backward", fmt::format("{}", filter.backward));
  print.add("output.quantiles", fmt::format("{}", filter.quantiles));
}

}  // namespace

Fingerprint::Fingerprint(const ModelSpec& model, const TimeAxis& axis, const FilterSettings& filter) {
  add("time.start", axis.label(model.start));
  add("time.step", round_trip(model.step));
  add("time.scheme", name_of(model.scheme, scheme_names));
  if (axis.epoch)
    add("time.unit",
        axis.unit_months > 0 ? fmt::format("{} months", axis.unit_months) : fmt::format("{} s", axis.unit_seconds));
  for (const ParameterSpec& parameter : model.parameters) add_parameter(*this, parameter);
  for (std::size_t k = 0; const Axis& each : model.grid) {
    add(element_name("grid", k++),
        fmt::format("{}: {} points from {}, {} apart, {}", each.grid->name, each.length, each.grid->origin,
                    each.grid->spacing, name_of(each.boundary(), boundary_names)));
  }
  std::string events;
  for (const ForcingSpec& forcing : model.forcings) {
    const std::string key = (forcing.is_event() ? "event." : "forcing.") + forcing.name;
    add_axes(*this, key, forcing.axes);
    if (forcing.holds) add(key + ".interpolation", "hold");
    for (const auto& [state, value] : forcing.sets) add(fmt::format("{}.set.{}", key, state), value);
    if (forcing.is_event()) events += (events.empty() ? "" : ", ") + forcing.name;
  }
  if (!events.empty()) add("the order of the events", events);
  for (const DefinitionSpec& definition : model.definitions) add("define." + definition.name, definition.formula);
  for (const DrawSpec& draw : model.draws) add("draw." + draw.name, draw.distribution);
  if (model.plugin) {
    std::ostringstream code;
    code << std::ifstream(model.plugin->library, std::ios::binary).rdbuf();
    add("plugin.library", model.plugin->function.call ? FilePath(model.plugin->library).filename().string()
                                                      : fmt::format("code {:016x}", Digest().add(code.str()).value()));
    for (std::size_t k = 0; const Formula& formula : model.plugin->parameters)
      add(element_name("plugin.parameters", k++), formula);
  }
  if (model.program) add_program(*this, *model.program);
  add_states(*this, model);
  add_observations(*this, model);
  add_filter(*this, filter);
}

void Fingerprint::add(const std::string& key, const Formula& formula) {
  if (!formula) return;
  const std::string digest = fmt::format("{:016x}", formula.syntax->digest);
  items[key] = {digest, formula.text.empty() ? "code " + digest : formula.text};
}

FilterSettings Fingerprint::method_in(const std::string& metadata) {
  Fingerprint stored;
  nlohmann::json::parse(metadata).at("setup").get_to(stored.items);
  FilterSettings settings{.refresh = Refresh::off};
  const auto take = [&]<class Enum>(const char* key, std::span<const char* const> names, Enum& choice) {
    const auto name = std::ranges::find(names, stored.items[key].value);
    if (name != names.end()) choice = static_cast<Enum>(name - names.begin());
  };
  take("filter.method", method_names, settings.method);
  take("filter.refresh", refresh_names, settings.refresh);
  return settings;
}

void Fingerprint::require_same_as(const Fingerprint& stored, const std::string& where) const {
  std::map<std::string, Item> all = items;
  all.insert(stored.items.begin(), stored.items.end());
  std::string changes;
  std::size_t count = 0;
  for (const auto& [key, item] : all) {
    const auto now = items.find(key);
    const auto then = stored.items.find(key);
    if (now != items.end() && then != stored.items.end() && now->second.value == then->second.value) continue;
    constexpr std::size_t most_shown = 10;
    if (++count > most_shown) break;
    changes += fmt::format("{} was {} and is now {}; ", key,
                           then == stored.items.end() ? "absent" : in_quotes(then->second.shown),
                           now == items.end() ? "absent" : in_quotes(now->second.shown));
  }
  if (count > 0)
    Origin{where}.refuse("cannot resume, because the setup has changed: {}change it back, or start a new run", changes);
}

std::uint64_t digest_of(const Observation& observation) {
  Digest digest;
  digest.add(observation.time);
  for (const Row& row : observation.rows) {
    for (const double value : row) digest.add(value);
  }
  return digest.value();
}

std::uint64_t digest_of(const ForcingSpec& forcing, double start, double until) {
  Digest digest;
  if (forcing.is_event()) {
    for (std::size_t k = 0; k < forcing.times.size() && forcing.times[k] < until; ++k)
      digest.add(forcing.times[k]).add(forcing.row(k)[0]).add(forcing.row(k)[1]);
    return digest.value();
  }
  std::vector<double> values(element_count(forcing.axes));
  for (const double end : {start, until}) {
    forcing.at(end, values.data());
    for (const double value : values) digest.add(value);
  }
  for (std::size_t k = 0; k < forcing.times.size(); ++k) {
    if (forcing.times[k] <= start || forcing.times[k] >= until) continue;
    digest.add(forcing.times[k]);
    for (const double value : std::span(forcing.values).subspan(k * values.size(), values.size())) digest.add(value);
  }
  return digest.value();
}

}  // namespace ipf::impl
