#pragma once

// config/ turns TOML into settings and a model spec, and checks every key. It computes nothing but constants.

#include "filter/analysis/settings.hpp"
#include "tables/array_file.hpp"
#include "tables/forcing.hpp"

namespace ipf::impl {

struct CheckpointSettings {
  std::size_t every_observations = 0;  ///< 0 to go by the clock
  double every_seconds = 900;
  std::size_t keep = 2;
};

struct EvenTimes {
  double every = 0;
  std::size_t count = 0;
  Origin origin;
  bool is_spacing_given = false;
};

struct NamedNumber {
  std::string name;
  double value;
  Origin origin;
};

struct SimulateSettings {
  std::optional<EvenTimes> schedule;
  std::vector<NamedNumber> parameters;
  std::optional<std::uint64_t> seed;
};

struct FitParameter {
  std::string name;
  double min, max;
  Formula prior;
  Origin origin;
};

struct FitSettings {
  enum class Method : std::uint8_t { likelihood, robbins_monro, discriminant, metropolis };
  static constexpr std::array method_names{"likelihood", "robbins_monro", "discriminant", "metropolis"};

  Method method = Method::likelihood;
  std::vector<FitParameter> parameters;
  std::optional<std::size_t> iterations;
  std::size_t chains = 4;
  std::vector<std::string> states;
  std::size_t segment = 0;
  double gain = 4;
  Origin origin;
};

struct BridgeSettings {
  double until = 0;
  std::vector<NamedNumber> end;
  Origin origin;
};

/// How the local filter's outputs are thinned.
struct OutputChoice {
  std::optional<std::vector<std::string>> states;
  std::size_t every = 1, stride = 1;
  std::optional<Origin> origin;  ///< of one of those keys, if any is set
};

/// A config file with its overrides, checked key by key. The files that it names are not yet read.
struct Config {
  FilePath path;
  std::string text;
  std::vector<std::string> overrides;

  ModelSpec model;
  TimeAxis axis;
  std::vector<std::optional<ForcingSource>> forcing_sources;  ///< for each of the model's, unless it lists its times
  std::vector<ArraySource> array_sources;
  std::optional<FilePath> initial_ensemble;
  Origin initial_origin;
  TableSpec data;         ///< its file is empty if none is named
  FilterSettings filter;  ///< its method is chosen once the model is built
  MethodRequest method_request;
  Origin map_origin;
  bool output_particles = false;
  std::optional<bool> output_quantiles;  ///< the default follows from the model's size
  std::size_t output_between = 0;        ///< estimates within each gap between two times
  OutputChoice output;
  CheckpointSettings checkpoint;
  SimulateSettings simulate;
  EvenTimes forecast;
  FitSettings fit;
  std::optional<BridgeSettings> bridge;
};

/// Each override is "key.path=value". `data`, if given, is plain CSV that takes the place of the data file.
Config parse_config(std::string bytes, const FilePath& path, const std::vector<std::string>& overrides,
                    std::shared_ptr<const std::string> data = {});

/// A config of overrides under [filter] alone, with no file.
Config parse_filter_settings(const std::vector<std::string>& overrides);

/// Seconds from "90s", "55m", "1h30m", "2d", or SLURM's [days-]hours:minutes:seconds.
std::optional<double> parse_duration(std::string_view text);

}  // namespace ipf::impl
