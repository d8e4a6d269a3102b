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

  /// Moves all the ensembles by the same factors. The first pass of a window adapts the inflation and inflates them,
  /// and is given the `forecast`. The last pass has only that.
  Findings run(Factors factors, std::span<SiteEnsemble* const> ensembles, const SiteEnsemble* forecast, bool is_last);

 private:
  /// Some sites of a group.
  struct Sites {
    std::size_t group, first, lanes;
  };

  /// A field, or in a model without positions a state, with a lane for each site.
  [[nodiscard]] View field_of(const SiteEnsemble& ensemble, const Sites& sites, std::size_t field) const;
  [[nodiscard]] std::size_t field_count(std::size_t group) const;
  void note_forecast(const SiteEnsemble& forecast, const Sites& sites);
  void update_field(View members, const Sites& sites, std::size_t field, bool is_last);

  /// What the dependence between neighbouring values adds to their separate log-densities.
  ExactSum dependence(Neighbours& neighbours);
  /// The inflation at a group's sites, as the log of a factor on the variance.
  double* log_inflations(std::size_t group);
  SiteLanes inflation_for(double* logs, std::size_t lanes) const;

  FilterParts& parts_;
  const Geometry& geometry_;
  const EnsembleLayout& layout_;
  double reach_;
  Router router_;
  SiteSolver solver_;
  std::vector<Block> before_;  ///< for each group: the forecast's sds by field, and then the inflation
};

}  // namespace ipf::impl
