#pragma once

#include <map>
#include <set>

#include "config/config.hpp"
#include "filter/analysis/estimate.hpp"
#include "storage/results/field_store.hpp"
#include "storage/results/growing_file.hpp"

namespace ipf::impl {

constexpr std::int64_t result_format_version = 2;

/// result.h5: variables on named dimensions, as xarray and netCDF read them. docs/formats.md lists them.
/// Adding refuses a model whose names would give two variables the same name.
class ResultFile {
 public:
  ResultFile(const Config& config, const Model& model, const OutputPlan& plan, std::string kind);

  /// The estimates and diagnostics along `time`. They are read when the file is written; only the root's count.
  void add_estimates(const RunRecord& record, const FieldStore* fields = nullptr);
  /// The estimates must be thinned with their fields.
  void add_forecast(std::span<const Estimate> estimates);

  /// `states` holds this rank's particles at `times` consecutive times (none: at the end of the run).
  void add_particles(const Block& states, const Block& log_weights, std::size_t times = 0);

  void set_trust(const Warnings& warnings) { warnings_ = warnings; }

  /// Writes all of it, compactly.
  void write(const FilePath& path, Communicator& communicator) const;
  /// Writes only what is new, if it can. `file` is null but on the root.
  void publish(GrowingFile* file, Communicator& communicator) const;

 private:
  using Field = std::function<double(const Estimate&, std::size_t)>;

  struct Variable {
    std::vector<std::string> dimensions;
    // Each estimate along its first dimension gives a row: the elements of a field from `first`.
    Field field;
    std::size_t first = 0, width = 1;
    std::vector<std::string> labels;  ///< stored in place of the coordinates
    std::map<std::string, std::string> attributes;
    std::optional<std::size_t> in_record;  ///< for a variable whose rows the field store gives: their place
    /// For a dimension of fixed length. Only the rank that writes the coordinates works them out.
    std::function<double(std::size_t)> coordinate;
    std::size_t length = 0;
  };
  struct Group : OutputPlan::Group {
    std::vector<std::string> dimensions;
  };

  void add(const std::string& name, Variable variable);
  std::string add_dimension(const std::string& owner, const Axis& axis, std::size_t offset, std::size_t stride,
                            const std::string& ending);
  std::vector<std::string> add_dimensions(const OutputPlan::Group& group, const std::string& ending);
  [[nodiscard]] std::string field_time() const { return config_.output.every > 1 ? "field_time" : "time"; }
  void add_index(const std::string& name, std::size_t length);
  void add_places();
  void add_times(const std::string& dimension);
  void add_between();
  void add_field(const std::vector<Group>& groups, const std::string& suffix, const std::string& time,
                 OutputPlan::Part part, const Field& field = {});
  void add_states(const std::string& infix, const std::string& time);
  void add_observations(const std::string& ending, const std::string& time);
  [[nodiscard]] std::string layout() const;

  // These write the file, in result_file.cpp.
  [[nodiscard]] std::size_t length_of(const std::string& dimension) const;
  [[nodiscard]] Shape shape_of(const Variable& variable) const;
  [[nodiscard]] std::size_t chunk_rows(const Variable& variable) const;
  [[nodiscard]] std::uint64_t digest_of_layout() const;
  [[nodiscard]] Hdf5File::Work work_from(const RunRecord::Mark& mark, Communicator& communicator) const;
  void lay_out(Hdf5File& file, bool growing) const;
  void write_verdict(Hdf5File& file) const;
  void write_along(Hdf5File& file, const std::string& dimension, std::size_t first,
                   std::span<const Estimate> estimates) const;
  void write_fields(Hdf5File& file, std::size_t first, Communicator& communicator) const;
  void write_rows(Hdf5File& file, RunRecord::Mark from) const;

  const Config& config_;
  const Model& model_;
  const OutputPlan& plan_;
  const FieldStore* fields_ = nullptr;
  std::string kind_;
  Warnings warnings_;
  const RunRecord* record_ = nullptr;
  std::span<const Estimate> forecast_;
  std::vector<Group> states_, observations_;
  std::map<std::string, Variable> variables_;  ///< a dimension is a variable along itself
  std::set<std::string> grid_dimensions_;
  std::vector<SharedRows> shared_;
};

}  // namespace ipf::impl
