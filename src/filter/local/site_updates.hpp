#pragma once

#include "filter/local/site_solver.hpp"

namespace ipf::impl {

/// One pass of the analysis over this rank's sites. Every call is collective.
class SiteUpdates {
 public:
  SiteUpdates(FilterParts& parts, const Geometry& geometry, const EnsembleLayout& layout);

  struct Findings {
    double log_likelihood;
    double sites_reached;
    double mean_inflation;  ///< over those
    double unusable;
  };

  /// Moves all the ensembles by the same factors. The first pass of a window inflates them, and adapts the inflation.
  Findings run(Factors factors, std::span<SiteEnsemble* const> ensembles, bool is_first);

 private:
  class Unplaced;

  /// What the dependence between neighbouring values adds to their separate log-densities.
  ExactSum dependence(Neighbours& neighbours);
  /// Of a group's sites, as the log of a factor on the variance.
  double* log_inflations(std::size_t group);
  SiteLanes inflation_for(double* logs, std::size_t lanes) const;

  FilterParts& parts_;
  const Geometry& geometry_;
  const EnsembleLayout& layout_;
  double reach_;
  Router router_;
  SiteSolver solver_;
};

}  // namespace ipf::impl
