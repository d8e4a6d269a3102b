#pragma once

#include "filter/local/neighbours.hpp"

namespace ipf::impl {

using SiteLanes = std::array<double, lane_multiple>;

/// Samples a few sites' problems together. A site's state is its mean plus the anomalies times w, and
/// F(w) = |w|^2 / 2 less the logs of the factors, each tapered by its distance. That is quadratic, so the members are
/// mapped by the linear map: the mean moves to F's minimum, and the anomalies shrink by the inverse root of its
/// Hessian.
class SiteSolver {
 public:
  SiteSolver(const Space& space, double reach, std::size_t members, double tolerance);

  /// With `before`, each site sees only the factors whose numbers are less than its entry.
  void pose(Neighbours& neighbours, std::span<const Position> sites, std::span<const std::uint32_t> before = {});

  /// Sums over the factors in reach, with their tapers.
  struct Evidence {
    SiteLanes tapers{}, slope{}, information{};
  };
  [[nodiscard]] const Evidence& evidence() const { return evidence_; }

  /// Completes the problems, with each site's anomalies multiplied by a factor.
  void inflate(const SiteLanes& factors);

  /// `members` has a lane for each site. Those that no factor reaches are left as they are.
  void update(View members, std::size_t lanes);
  /// Before an update: for each site, the largest squared correlation of its members with a factor's, times the taper
  /// squared.
  SiteLanes relevance(View members, std::size_t lanes);
  [[nodiscard]] const SiteLanes& inflation() const { return inflation_; }
  /// For factors' own anomalies, as a row for each member: the mean and the variance that the others give them.
  void condition(double* anomalies, SiteLanes& means, SiteLanes& variances);

 private:
  SiteProblem problem(bool with_root);
  /// Puts the inflated anomalies in `own_`, and returns the means.
  SiteLanes take_anomalies(View members, std::size_t lanes);

  const Space& space_;
  double reach_, tolerance_;
  std::size_t members_;
  std::vector<double> shifts_, shift_weights_;
  std::vector<const double*> factors_, anomalies_;
  std::vector<double> tapers_, precisions_, pulls_, pull_, own_, work_;
  Evidence evidence_;
  SiteLanes widening_{}, inflation_{};
};

}  // namespace ipf::impl
