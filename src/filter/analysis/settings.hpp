#pragma once

#include <limits>
#include <optional>

#include "core/error.hpp"
#include "ensemble/resampling.hpp"
#include "filter/analysis/traits.hpp"
#include "sampling/maps/map.hpp"

namespace ipf::impl {

enum class Method : std::uint8_t { implicit, bootstrap, kalman, local, letkf };

/// How static and slow states are rejuvenated. `withheld` is `off` for a job that cannot use it, whatever the config
/// says.
enum class Refresh : std::uint8_t { automatic, exact, off, withheld };

// The names in a config, in the order of the enumerators.
inline constexpr std::array method_names{"implicit", "bootstrap", "kalman", "local", "letkf"};
inline constexpr std::array refresh_names{"auto", "exact", "off"};
inline constexpr std::array map_names{"auto", "linear", "iterated", "rotation", "random", "substitute", "isotropic"};
inline constexpr std::array resampling_names{"systematic", "stratified", "multinomial", "residual"};

/// From the table in filter/methods.cpp.
const MethodTraits& traits_of(Method method);

template <class Enum>
std::string name_of(Enum value, std::span<const char* const> names) {
  return names[static_cast<std::size_t>(value)];
}

struct FilterSettings {
  static constexpr std::size_t unlimited = std::numeric_limits<std::size_t>::max();

  Method method = Method::implicit;
  MapKind map = MapKind::automatic;
  bool always_steer = false;  ///< `auto` otherwise lets a large ensemble run freely wherever that serves as well
  std::size_t window = unlimited;
  std::size_t particles = 1000;
  std::uint64_t seed = 1;
  Resampling resample = Resampling::systematic;
  double resample_below = 0.5;
  double resample_ratio = infinity;
  std::size_t subset = unlimited;
  double reject_above = infinity;
  Refresh refresh = Refresh::automatic;
  std::size_t lag = 0;
  bool backward = true;
  bool quantiles = true;
  bool predictions = true;
  double radius = infinity;
  std::optional<double> inflation;  ///< a factor on the spread; none adapts
  std::optional<std::size_t> passes;
  std::size_t between = 0;  ///< estimates within each gap between two times

  [[nodiscard]] const MethodTraits& traits() const { return traits_of(method); }
  /// How many steps before an observation may be steered.
  [[nodiscard]] std::size_t most_steered() const { return traits().steers ? window : 0; }
  /// All that a run reports at each time, besides the fields of `Estimate`.
  [[nodiscard]] std::vector<Output> outputs(bool has_program) const;
};

/// What a config says of the method. `choose_method` turns it into `FilterSettings::method`.
struct MethodRequest {
  std::optional<Method> method;  ///< none for "auto"
  Origin origin;
  bool sets_refresh = false, sets_particles = false, sets_radius = false;
  std::optional<Origin> local_key;  ///< one that is set, and serves only the local methods
  Origin lag_origin, particles_origin;
  std::string particle_key;                ///< one that is set, and says how particles are drawn or resampled
  std::optional<Origin> needs_particles;   ///< a key whose work the Kalman filter cannot do
  std::optional<Origin> initial_ensemble;  ///< the key that names one
};

}  // namespace ipf::impl
