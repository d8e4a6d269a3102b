#pragma once

#include <map>

#include "config/config.hpp"
#include "filter/estimate.hpp"
#include "storage/hdf5_file.hpp"

namespace ipf::impl {

constexpr std::int64_t result_format_version = 2;

/// result.h5: variables on named dimensions, as xarray and netCDF read them. docs/formats.md lists them.
/// Adding refuses a model whose names would give two variables the same name.
class ResultFile {
 public:
  ResultFile(const Config& config, const Model& model, std::string kind);

  /// The estimates and diagnostics along `time`. Only the root's count.
  void add_estimates(std::span<const Estimate> estimates);
  void add_forecast(std::span<const Estimate> estimates);

  /// `states` holds this rank's particles at `times` consecutive times (none: at the end of the run).
  void add_particles(const Block& states, const Block& log_weights, std::size_t times = 0);

  void set_trust(const Warnings& warnings) { warnings_ = warnings; }

  void write(const FilePath& path, Communicator& communicator) const;

 private:
  struct Variable {
    std::vector<std::string> dimensions;
    std::vector<double> values;
  };
  /// A state or an observation, with all its elements.
  struct Group {
    std::string name;
    std::size_t first, size;
    std::vector<std::string> dimensions;
  };
  using Field = std::function<double(const Estimate&, std::size_t)>;

  void add(const std::string& name, Variable variable);
  void add_times(const std::string& dimension, std::span<const Estimate> estimates);
  void add_field(const std::vector<Group>& groups, const std::string& suffix, const std::string& time,
                 std::span<const Estimate> estimates, const Field& field, bool by_quantile = false);
  void add_states(const std::string& infix, const std::string& time, std::span<const Estimate> estimates);
  void add_observations(const std::string& ending, const std::string& time, std::span<const Estimate> estimates);
  [[nodiscard]] std::string layout() const;
  [[nodiscard]] Shape shape_of(const Variable& variable) const;
  void build(Hdf5File& file) const;

  const Config& config_;
  const Model& model_;
  std::string kind_;
  Warnings warnings_;
  std::vector<Group> states_, observations_;
  std::map<std::string, Variable> variables_;  ///< a dimension is a variable along itself
  std::vector<SharedRows> shared_;
};

}  // namespace ipf::impl
