#pragma once

#include <optional>

#include "core/random.hpp"
#include "filter/particles/rejuvenation/gaussian_mixture.hpp"

namespace ipf::impl {

/// A fitted density that stands for the state at some time, and so for all the data before it. This is the one
/// approximation that rejuvenation makes. Its coordinates are the whitened states, less those that the others fix.
class FittedPrior {
 public:
  /// Has no coordinates: the past then begins with the model's own initial draw.
  FittedPrior() = default;
  explicit FittedPrior(const Sample& states);
  /// Has no coordinates if the fit was put off.
  explicit FittedPrior(std::span<const double> stored);

  // Most fitted priors are never used, so their fit is put off, and the sample is stored in their place.
  static std::vector<double> put_off(const Sample& states);
  static std::optional<Sample> sample_in(std::span<const double> stored);

  [[nodiscard]] std::vector<double> stored() const;
  [[nodiscard]] bool is_fitted() const { return frame_.dimensions() > 0; }
  [[nodiscard]] std::size_t dimensions() const { return free_rows_.size(); }
  /// Null unless one Gaussian was enough.
  [[nodiscard]] const Gaussian* as_gaussian() const { return mixture_.parts() == 1 ? &frame_ : nullptr; }

  /// Whether the sample was far from Gaussian, so that the fit is only good on a broad scale.
  [[nodiscard]] bool is_rough() const { return mixture_.parts() >= rough_parts; }

  // Each takes at most `solver_lanes` lanes.
  void locate(View states, View coordinates, std::size_t lanes);
  void place(View coordinates, View states, std::size_t lanes);
  Lanes log_density(View coordinates, std::size_t lanes) {
    return dimensions() > 0 ? mixture_.log_density(coordinates, lanes) : Lanes();
  }
  void draw(const RandomStream& stream, std::size_t first_particle, View coordinates, std::size_t lanes);

 private:
  static constexpr std::size_t rough_parts = 3, most_parts = 8;  // of the mixture

  void find_free_rows();

  Gaussian frame_;
  std::vector<std::size_t> free_rows_;
  GaussianMixture mixture_;
  Block standard_;
};

}  // namespace ipf::impl
