#pragma once

#include "filter/local/site_solver.hpp"

namespace ipf::impl {

/// One pass's update of the states that have no position, in a model where others have one. All the data at once would
/// give a few members far more to fit than they can. So each site makes an update of its own, and those are averaged.
class UnplacedUpdate {
 public:
  UnplacedUpdate(FilterParts& parts, std::vector<double>& values);

  /// For the sites that the solver has posed.
  void add_sites(SiteSolver& solver, std::size_t lanes);
  /// `factors` is their number on all ranks. Only one ensemble of a pass `is_remembered`. Collective.
  void finish(double factors, bool is_remembered);

 private:
  /// A state's sums over the sites, after its members' changes.
  enum Sum : std::uint8_t { weight, removed, by_chance, tapers, count };

  ExactSum* sums_of(std::size_t state) { return &sums_[state * (members_ + Sum::count)]; }
  SiteLanes shares_removed(SiteSolver& solver, const double* anomalies);

  FilterParts& parts_;
  std::vector<double>& values_;
  std::size_t members_;
  bool allows_for_chance_;
  std::vector<double> means_, sds_, random_;
  std::vector<ExactSum> sums_;
  Block copies_;
};

}  // namespace ipf::impl
