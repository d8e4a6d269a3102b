#pragma once

#include <array>
#include <memory>
#include <span>
#include <string>
#include <vector>

#include "core/block.hpp"

namespace ipf::impl {

class Analysis;
class Model;
class Stepper;
struct FilterParts;
struct FilterSettings;
struct MethodRequest;
struct Observation;

/// A number that an analysis reports at each time. It is a variable of result.h5.
struct Output {
  const char* name;
  std::size_t slot;  ///< its place among a checkpoint's scalars. A new one takes any from 20 that its method has free
  double blank = 0;  ///< its value where it is not set
};

/// The outputs that every method's result has.
namespace output {
inline constexpr Output largest_weight{"largest_weight", 4}, distinct{"distinct", 5, not_a_number},
    steered_steps{"steered_steps", 6}, iterations{"iterations", 7}, nan_particles{"nan_particles", 8},
    unconverged{"unconverged", 9}, fell_back{"fell_back", 10}, diverged{"diverged", 11},
    heavy_tailed{"heavy_tailed", 12}, backward_acceptance{"backward_acceptance", 13, not_a_number},
    refresh_sweeps{"refresh_sweeps", 15}, failed_runs{"failed_runs", 19};
}  // namespace output

/// What can be said of a run before it starts.
struct ResourceEstimate {
  std::string method;     ///< how the state will be estimated, and why
  std::string objection;  ///< why the chosen map cannot serve, if so
  std::vector<std::string> cautions;
  double bytes_per_rank = 0;
  double history_bytes_per_rank = 0;  ///< the smoother's part of `bytes_per_rank`
};

/// What an analysis says of itself. Code outside it asks this, and never which method it is.
struct MethodTraits {
  const char* ensemble = nullptr;  ///< the word for what it carries, such as "particles"; null if it is exact
  bool has_weights = false;        ///< it is a Monte Carlo method, whose ensemble may be of any size
  bool steers = false;             ///< its proposals see the data, and it can rejuvenate
  bool splits_states = false;      ///< each rank holds part of the states and data, and outputs may be thinned
  std::size_t fewest_members = 1;
  const char* for_accuracy = nullptr;  ///< advice for an estimate that is too rough
  std::span<const Output> outputs;     ///< its own, beyond those of every method

  /// The result keeps a reference to the parts.
  std::unique_ptr<Analysis> (*make)(FilterParts&);
  /// Allocates no ensemble, and is the same on every rank.
  ResourceEstimate (*resources)(Stepper&, const FilterSettings&, std::span<const Observation>, std::size_t ranks);
  /// If not null: refuses a problem that the method cannot take, and fills in its defaults.
  void (*accept)(Stepper&, const MethodRequest&, FilterSettings&) = nullptr;
  /// If not null: its own keys of [filter] with their values, which must not change when a run resumes.
  std::vector<std::array<std::string, 2>> (*own_settings)(const FilterSettings&) = nullptr;

  [[nodiscard]] bool is_exact() const { return ensemble == nullptr; }
};

}  // namespace ipf::impl
