#pragma once

#include <optional>

#include "core/random.hpp"
#include "filter/particles/rejuvenation/gaussian_mixture.hpp"
#include "model/evaluation/ranges.hpp"

namespace ipf::impl {

/// Whether no draw of a normal distribution can leave the interval, since our normals end at 6.8 sds.
inline bool lies_well_within(double mean, double sd, Interval range) {
  constexpr double sds = 7;
  return mean - sds * sd >= range.low && mean + sds * sd <= range.high;
}

/// A fitted density that stands for the state at some time, and so for all the data before it. This is the one
/// approximation that rejuvenation makes. Its coordinates are the whitened states, less those that the others fix.
class FittedPrior {
 public:
  /// Has no coordinates: the past then begins with the model's own initial draw.
  FittedPrior() = default;
  /// The states that it places keep to their `ranges`, and stay whole if the sample's are.
  FittedPrior(const Sample& states, std::span<const Interval> ranges);
  /// Has no coordinates if the fit was put off.
  explicit FittedPrior(std::span<const double> stored);

  // Most fitted priors are never used, so their fit is put off, and the sample is stored in their place.
  static std::vector<double> put_off(const Sample& states);
  static std::optional<Sample> sample_in(std::span<const double> stored);

  [[nodiscard]] std::vector<double> stored() const;
  [[nodiscard]] bool is_fitted() const { return frame_.dimensions() > 0; }
  [[nodiscard]] std::size_t dimensions() const { return free_rows_.size(); }
  /// Null unless one Gaussian was enough, and needs no `Constraint`.
  [[nodiscard]] const Gaussian* as_gaussian() const {
    return mixture_.parts() == 1 && constraints_.empty() ? &frame_ : nullptr;
  }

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

  /// What keeps a state among its possible values.
  struct Constraint {
    std::size_t row;
    Interval range;
    bool is_whole;
    bool rests_on_low, rests_on_high;  ///< some of the sample lies on that end, as it does on a `min` or a `max`

    [[nodiscard]] double applied_to(double value) const;
  };

  void find_constraints(const Sample& states, std::span<const Interval> ranges);
  void find_free_rows();

  Gaussian frame_;
  std::vector<std::size_t> free_rows_;
  GaussianMixture mixture_;
  std::vector<Constraint> constraints_;
  Block standard_;
};

}  // namespace ipf::impl
