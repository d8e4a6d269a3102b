#pragma once

#include "core/random.hpp"
#include "sampling/solver/search.hpp"

namespace ipf::impl {

/// How far exp(-F) is from a Gaussian, which decides how many minima are sought and how defensive the proposal is.
enum class Terrain : std::uint8_t {
  nearly_quadratic,
  rough,  ///< skewed, floored or strongly curved
  several_minima,
};

constexpr std::size_t most_probed = 6;  ///< particles; all their starts must fit in one batch

/// A squared error, rounded so that sums of them are exact.
inline double on_probe_grid(double square) {
  constexpr double cap = 9, grid = 1024;  // NaN also counts as the cap
  return std::round(grid * std::min(cap, square)) / grid;
}

/// Evidence about the terrain. The numbers lie on a grid, so that they add up exactly over ranks.
struct ProbeFindings {
  double other_minima = 0;
  double draws = 0;
  double squared_errors = 0;  ///< of the Gauss-Newton quadratic, at those draws
  /// Where tails are heavy: how many free draws it takes to do as well as one from the posterior, summed over
  /// particles.
  double rarity = 0;
  /// Each particle's likelihood of the data, by Laplace's approximation; 0 for those on other ranks.
  std::array<double, most_probed> log_masses{};
  std::size_t particles = most_probed;

  /// About the variance of the log-weights that the linear map leaves.
  [[nodiscard]] double roughness() const { return squared_errors / draws; }
  [[nodiscard]] Terrain terrain() const;
  /// The log of the mean of the particles' likelihoods.
  [[nodiscard]] double log_likelihood() const;
  /// The variance of the particles' likelihoods over their squared mean, if they are lognormal.
  [[nodiscard]] double variance_of_starts() const;
};

/// Looks at F for a few particles. All the minimiser's starts for each lie side by side in the lanes of one solve.
class Probe {
 public:
  explicit Probe(PathProblem& problem) : problem_(problem), minimiser_(problem), search_(problem) {}

  /// For the posed problem, whose first step is step `first_step` of the stream.
  ProbeFindings run(View starts, std::size_t first_particle, std::size_t particles, const RandomStream& stream,
                    std::size_t first_step);

 private:
  double count_other_minima(const Lanes& mass);
  double rarity();

  PathProblem& problem_;
  Minimiser minimiser_;
  MinimumSearch search_;
  FeedbackGains plan_;
  Path path_;
  Block repeated_starts_, reference_;
};

}  // namespace ipf::impl
