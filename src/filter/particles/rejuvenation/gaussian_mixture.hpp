#pragma once

#include "filter/particles/population/sample.hpp"
#include "sampling/solver/lanes.hpp"

namespace ipf::impl {

/// A density that is a weighted sum of Gaussians, fitted to a sample.
class GaussianMixture {
 public:
  GaussianMixture() = default;

  /// By expectation-maximisation. A part is split for as long as its points are plainly not Gaussian and the Bayesian
  /// information criterion gains.
  GaussianMixture(const Sample& sample, std::size_t most_parts);

  /// A fit that gives some of each part's share to wider copies of it, since a proposal with thin tails is slow to fill
  /// them.
  static GaussianMixture with_tails(const Sample& sample);

  [[nodiscard]] std::size_t parts() const { return parts_.size(); }
  [[nodiscard]] std::size_t dimensions() const { return parts_.empty() ? 0 : parts_[0].shape.dimensions(); }

  /// Takes at most `solver_lanes` points, and leaves out the factors of 2 pi.
  Lanes log_density(View points, std::size_t lanes);

  /// A fresh draw for each lane. `choice` is uniform, and picks the part.
  void draw(const Lanes& choice, View normals, View points, std::size_t lanes) const;

  /// A step that leaves the mixture's distribution as it is: `step_size` 0 stays, and 1 is a fresh draw from the part
  /// that the point belongs to.
  void step(View from, double step_size, const Lanes& choice, View normals, View points, std::size_t lanes);

  void append_to(std::vector<double>& numbers) const;
  /// Reads what `append_to` wrote, and moves past it.
  static GaussianMixture take_from(std::span<const double>& numbers);

 private:
  struct Part {
    Part(double weight, Gaussian gaussian);

    double share;
    Gaussian shape;
    double log_height;  ///< of share times density, at the mean
  };

  struct Split {
    double evidence = 0;
    std::size_t part = 0;
    std::vector<double> side;  ///< for each point, a coordinate whose sign says where it goes
  };

  double find_memberships(const Sample& sample, Block& memberships);
  bool fit_parts(const Sample& sample, const Block& memberships);
  [[nodiscard]] Split best_split(const Sample& sample, const Block& memberships) const;
  void place(const Gaussian& shape, View from, double step_size, View normals, View points, std::size_t lane) const;

  std::vector<Part> parts_;
  std::vector<Lanes> belonging_;  ///< of the points last given to `log_density`, the probability of each part
  Block standard_;
};

}  // namespace ipf::impl
