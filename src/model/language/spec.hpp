#pragma once

#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "model/language/axes.hpp"
#include "model/language/program_spec.hpp"
#include "model/language/syntax.hpp"

namespace ipf::impl {

enum class Scheme : std::uint8_t { euler, rk4, balanced, stiff };
inline constexpr std::array scheme_names{"euler", "rk4", "balanced", "stiff"};

struct ParameterSpec {
  std::string name;
  std::vector<double> values;
  Axes axes;
  Origin origin;
  bool is_structural = false;  ///< it gives a size, so it is a plain number everywhere and cannot be fitted
  bool is_from_file = false;
};

struct DefinitionSpec {
  std::string name;
  Formula formula;
};

struct Assignment {
  std::string state;
  Formula value;
};

/// A known series, which is constant past its ends. Or an event, which changes the states at its times.
struct ForcingSpec {
  std::string name;
  std::vector<double> times;   ///< an event's may repeat
  std::vector<double> values;  ///< by time, then by element; an event has one element's number and value for each time
  Origin origin;
  Axes axes;
  bool holds = false;  ///< each value until the next time, in place of a straight line
  /// Stands in for the times and values, where a service learns them file by file. It is an input, as the data are.
  std::shared_ptr<const ForcingSpec> delivered;
  std::vector<Assignment> sets;  ///< what makes it an event

  [[nodiscard]] bool is_event() const { return !sets.empty(); }
  [[nodiscard]] const ForcingSpec& in_use() const { return delivered ? *delivered : *this; }
  [[nodiscard]] std::size_t row_size() const { return is_event() ? 2 : element_count(axes); }
  [[nodiscard]] std::span<const double> row(std::size_t k) const { return {&values[k * row_size()], row_size()}; }
  /// After any others of that time.
  void add_occurrence(double time, std::size_t element, double value);
  /// NaN if it has no times.
  void at(double time, double* result) const;
};

/// When a total goes back to zero: after each time in the data, unless one of these is set.
struct ResetRule {
  double every = 0;         ///< from the start
  std::string observation;  ///< after each of its values

  bool operator==(const ResetRule&) const = default;
  [[nodiscard]] std::string describe() const;
};

struct NoiseSpec {
  std::string source;  ///< the state's own name for a source that it shares with no other
  Formula size;
};

struct Coordinate {
  std::string name;  ///< may be empty
  Formula formula;
  std::vector<double> values;  ///< from a restart file; the formula is then their digest
};

struct StateSpec {
  std::string name;
  Origin origin;
  Axes axes;
  Formula initial;  ///< empty if the initial ensemble supplies it
  Formula drift, next, min, max;
  std::vector<NoiseSpec> noises;
  std::optional<double> period;  ///< of an angle; it changes the summaries, not the dynamics
  std::optional<ResetRule> reset;
  /// The distances over which its own noise, and its initial draw, are correlated; 0 for not at all.
  double noise_correlation = 0, initial_correlation = 0;
  std::vector<Coordinate> position;  ///< for the local filter, in place of the grid's or the index
  StoredSpec stored;
  std::vector<double> land;  ///< 1 for each element that is no part of the model, and is held at 0; or empty

  [[nodiscard]] std::size_t size() const { return element_count(axes); }
};

/// Drawn afresh at each step. It is an array if its distribution uses one.
struct DrawSpec {
  std::string name;
  Formula distribution;
};

struct ObserveSpec {
  std::string name;
  Origin origin;
  Formula value, distribution, period;
  std::size_t stride = 1;
  std::size_t offset = 0;
  Formula censored_below, censored_above;  ///< a value at or past such a limit says only that it is
  Formula where;                           ///< a value for which this is false counts as missing
  std::size_t size = 0;                    ///< of the data's arrays, if `i` runs over none of the model's
};

/// A caller's own step.
struct StepFunction {
  /// Steps some particles in place, each one's states together. Returns whether it succeeded.
  using Call = std::function<bool(std::span<double> states, std::size_t count, double time, double length,
                                  std::span<const double> parameters)>;
  Call call;
  bool needs_whole_steps = false;
};

struct PluginSpec {
  std::string library;
  std::vector<Formula> parameters;
  Origin origin;
  StepFunction function;  ///< in place of the library, which is then only its name
};

/// A model as its author stated it, in a config or through the C++ API.
struct ModelSpec {
  double start = 0;
  double step = 1;
  Scheme scheme = Scheme::euler;
  /// For a calendar in which some times stand for others, as the last day of each month does for a whole month.
  std::function<double(double)> calendar_time;
  std::vector<ParameterSpec> parameters;
  std::vector<DefinitionSpec> definitions;
  std::vector<ForcingSpec> forcings;
  std::vector<StateSpec> states;
  std::vector<ObserveSpec> observations;
  std::optional<PluginSpec> plugin;
  std::vector<DrawSpec> draws;
  Axes grid;
  std::optional<ProgramSpec> program;
};

/// The states' different rules. The first is that of the data's times, whether any state has it or not.
std::vector<ResetRule> reset_rules(const ModelSpec& model);
bool has_totals(const ModelSpec& model);

/// Adds a draw of how many of `from` leave in a step, and a name for the number that takes each of the competing ways.
void add_exits(const std::string& name, const Formula& from, std::vector<DefinitionSpec> rates, ModelSpec& model);

struct LabelledAxis {
  std::string owner;
  Axis axis;
};
/// The labelled axes of the states, then of the forcings.
std::vector<LabelledAxis> labelled_axes(const ModelSpec& model);

/// A file's names, spelled as the labels of an axis if they hold all of those but for what a spreadsheet does to
/// them: 01 becomes 1, or '01. Otherwise they stay as they are.
std::vector<std::string> as_labelled(std::vector<std::string> names, const std::vector<LabelledAxis>& labelled);

/// Puts labelled parameters in the order of the state that has their labels, and those of the grid's shape on it.
void align_parameters(ModelSpec& model);

}  // namespace ipf::impl
