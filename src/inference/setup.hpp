#pragma once

#include "config/config.hpp"
#include "filter/analysis/state.hpp"
#include "model/evaluation/stepper.hpp"
#include "tables/observations.hpp"

namespace ipf::impl {

/// Where a problem comes from.
struct ProblemSource {
  FilePath path;                    ///< of the config; other paths are relative to it
  std::optional<std::string> text;  ///< the config itself, in place of reading `path`
  std::vector<std::string> overrides;
  std::shared_ptr<const std::string> data;  ///< CSV, in place of the data file
  StepFunction step;                        ///< in place of the plug-in's library
};

/// A forcing that is a column of the data, to which a service's files add.
struct GrowingForcing {
  std::size_t index;                    ///< among the model's forcings
  ForcingSpec rows;                     ///< with their gaps
  std::shared_ptr<ForcingSpec> in_use;  ///< what the model reads
};

/// Whether the data file has all that there is, or a service may get more.
enum class DataSupply : std::uint8_t { file, deliveries };

/// A config with its model built and its forcings read. Every call is collective.
class Setup {
 public:
  Setup(const ProblemSource& source, Communicator& communicator, DataSupply supply = DataSupply::file);
  Setup(Config given, Communicator& communicator, DataSupply supply = DataSupply::file);

  /// Without `on_all_ranks`, only the root gets the numbers in the rows.
  Data read_data(ReadFor purpose = ReadFor::filtering, bool on_all_ranks = true);

  /// The times at which to simulate, with values to be replaced: from [simulate], or else from the data file.
  Data simulation_times();

  /// Evenly spaced times after `from`, with nothing observed.
  [[nodiscard]] std::vector<Observation> scheduled(const EvenTimes& schedule, double from) const;

  /// After the data's `recent` times. Totals go on at the spacing of those, and of the data's logged `resets`.
  [[nodiscard]] std::vector<Observation> forecast_times(std::span<const double> recent,
                                                        std::span<const double> resets) const;

  /// A draw of the initial state. Not collective.
  [[nodiscard]] std::vector<double> example_state() const;

  /// Refuses a forecast after the data that the model cannot make.
  void check_forecast(const Data& data) const;

  /// Refuses a forcing that ends before `time`.
  void require_forcing_until(double time) const;

  /// Whether some forcing has no value until a service gets one.
  [[nodiscard]] bool awaits_forcing() const;

  /// Refuses any name that only a data file could define.
  void require_no_columns() const;

  Config config;
  std::shared_ptr<const Model> model;
  std::unique_ptr<Stepper> stepper;
  InitialEnsemble initial;
  std::string method_reason;                     ///< why `config.filter.method` is what it is, as a clause
  std::vector<std::string> cautions;             ///< about the model and its forcings; whole on the root
  std::vector<GrowingForcing> growing_forcings;  ///< with the data file's rows

 private:
  void read_forcings(DataSupply supply);
  void build_model();

  Communicator& communicator_;
};

/// The log-density of a parameter's prior; zero everywhere if the formula is empty.
std::function<double(double)> log_prior(const Formula& prior);

}  // namespace ipf::impl
