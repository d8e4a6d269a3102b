#pragma once

#include "ensemble/transposition.hpp"
#include "filter/analysis/analysis.hpp"
#include "filter/local/space.hpp"

namespace ipf::impl {

/// All the members, at this rank's sites. Every rank has the states that have no position.
struct SiteEnsemble {
  std::vector<Block> groups;     ///< row field * members + member, and a lane for each site
  std::vector<double> unplaced;  ///< by state, then by member
};

/// How an ensemble is shared out, and what is done to it as a whole. Calls that take a round, or give a result for all
/// the states, are collective.
class EnsembleLayout {
 public:
  EnsembleLayout(const Geometry& geometry, const FilterParts& parts);

  [[nodiscard]] std::size_t members() const { return members_; }
  [[nodiscard]] const Transposer& transposer() const { return transposer_; }
  /// This rank has sites first ... first + count of a group.
  [[nodiscard]] std::size_t first_site(std::size_t group) const { return sites_of(group).first(communicator_.rank()); }
  [[nodiscard]] std::size_t site_count(std::size_t group) const { return sites_of(group).count(communicator_.rank()); }

  [[nodiscard]] SiteEnsemble blank() const;
  [[nodiscard]] SiteEnsemble take_from(FilterState& state) const;
  void put_in(FilterState& state, SiteEnsemble ensemble) const;

  void collect(const SiteEnsemble& ensemble, std::size_t round, std::vector<double>& member) const;
  void deliver(SiteEnsemble& ensemble, std::size_t round, std::vector<double>& member) const;

  /// Visits each field's rows, and each state that has no position, with a row for each member.
  void for_each_field(SiteEnsemble& ensemble,
                      const std::function<void(View members, std::size_t columns)>& visit) const;

  /// Moves each angle by whole turns, to within half a turn of the other members'.
  void unwrap_angles(SiteEnsemble& ensemble, const Model& model) const;

  /// The states that this rank reports on: those at its sites, and on the root those that have no position.
  [[nodiscard]] std::vector<Ownership::Range> own_states() const;
  /// Fills in the means, sds and quantiles of `own_states`.
  void summarise(const SiteEnsemble& ensemble, bool with_quantiles, Estimate& estimate) const;
  /// The ensemble's mean, which only the root gets.
  [[nodiscard]] std::vector<double> mean(const SiteEnsemble& ensemble, const Ownership& ownership) const;

 private:
  [[nodiscard]] Partition sites_of(std::size_t group) const {
    return {geometry_.groups()[group].sites, communicator_.size()};
  }
  [[nodiscard]] std::vector<Strip> strips_of(const SiteEnsemble& ensemble) const;
  [[nodiscard]] std::vector<double> own_means(const SiteEnsemble& ensemble) const;
  using Summary = std::function<void(View members, std::size_t columns, double* results)>;
  [[nodiscard]] std::vector<double> of_own_states(const SiteEnsemble& ensemble, std::size_t width,
                                                  const Summary& summary) const;

  const Geometry& geometry_;
  Communicator& communicator_;
  std::size_t members_, state_count_;
  Transposer transposer_;
};

// The members' mean and sd in each column.
void column_means(View members, std::size_t count, std::size_t columns, double* means);
void column_sds(View members, std::size_t count, std::size_t columns, double* sds);
/// Moves the first column's angles by whole turns, to within half a turn of their mean, and returns that.
double unwrap_column(View members, std::size_t count, double period);
/// Multiplies each column's anomalies by its factor.
void scale_anomalies(View members, std::size_t count, std::size_t columns, const double* factors);

/// Mixes the members by random reflections that keep their mean and covariance. A square-root filter otherwise tends to
/// put all its spread in a few of them.
class Rotation {
 public:
  Rotation(std::size_t members, const RandomStream& stream);
  void operator()(View members, std::size_t columns) const;

 private:
  std::vector<std::vector<double>> directions_;
};

}  // namespace ipf::impl
