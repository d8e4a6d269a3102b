#include "filter/local/unplaced.hpp"

#include <cmath>

namespace ipf::impl {

UnplacedUpdate::UnplacedUpdate(FilterParts& parts, std::vector<double>& values)
    : parts_(parts),
      values_(values),
      members_(parts.settings.particles),
      allows_for_chance_(!parts.settings.inflation),
      means_(values.size() / members_),
      sds_(means_.size()),
      random_(padded(members_)),
      sums_(means_.size() * (members_ + Sum::count)),
      copies_(members_, lane_multiple) {
  for (std::size_t state = 0; state < means_.size(); ++state) {
    column_means({&values[state * members_], 1}, members_, 1, &means_[state]);
    column_sds({&values[state * members_], 1}, members_, 1, &sds_[state]);
  }
  parts.stream(Purpose::probe).normals(0, 1, 0, members_, {random_.data()});
}

/// The share of its variance that each site would remove from a state with these members.
SiteLanes UnplacedUpdate::shares_removed(SiteSolver& solver, const double* anomalies) {
  double mean = 0;
  double sd = 0;
  column_means({const_cast<double*>(anomalies), 1}, members_, 1, &mean);
  column_sds({const_cast<double*>(anomalies), 1}, members_, 1, &sd);
  for (std::size_t n = 0; n < members_; ++n)
    std::fill_n(copies_.row(n), lane_multiple,
                (anomalies[n] - mean) / (sd * std::sqrt(static_cast<double>(members_ - 1))));
  SiteLanes unused;
  SiteLanes shares;
  solver.condition(copies_.row(0), unused, shares);
  for (double& share : shares) share = 1 - share;
  return shares;
}

// A site counts by its data, and far more if one of its values is clearly related to the state: by the odds of that.
void UnplacedUpdate::add_sites(SiteSolver& solver, std::size_t lanes) {
  if (values_.empty()) return;
  constexpr double prior_odds_against = 1000, most_odds = 1e8;  // most sites say nothing of a given state
  const auto size = static_cast<double>(members_);
  const SiteLanes chances = allows_for_chance_ ? shares_removed(solver, random_.data()) : SiteLanes{};
  for (std::size_t state = 0; state < means_.size(); ++state) {
    if (!(sds_[state] > 0)) continue;
    const double* given = &values_[state * members_];
    for (std::size_t n = 0; n < members_; ++n) std::fill_n(copies_.row(n), lanes, given[n]);
    const SiteLanes relevances = solver.relevance(copies_.view(), lanes);
    solver.update(copies_.view(), lanes);
    SiteLanes sds{};
    column_sds(copies_.view(), members_, lanes, sds.data());
    ExactSum* sums = sums_of(state);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      const double data = solver.evidence().tapers[lane];
      const double odds =
          apply(Op::pow, std::max(1e-9, 1 - relevances[lane]), 1 - size / 2) / (prior_odds_against * std::sqrt(size));
      const double share = data * (1 + std::min(odds, most_odds));
      const double widened = allows_for_chance_ ? solver.inflation()[lane] : 1;  // which is undone
      for (std::size_t n = 0; n < members_; ++n)
        sums[n].add(share * ((copies_.row(n)[lane] - means_[state]) / widened - (given[n] - means_[state])) /
                    sds_[state]);
      const double kept = sds[lane] / (widened * sds_[state]);
      sums[members_ + Sum::weight].add(share);
      sums[members_ + Sum::removed].add(share * (1 - kept * kept));
      sums[members_ + Sum::by_chance].add(share * chances[lane]);
      sums[members_ + Sum::tapers].add(share * std::min(data, 1e4));
    }
  }
}

// Chance correlations narrow even a state that the data say nothing of, and move it at random. A random state shows by
// how much. That variance is given back, and the update is damped by the share of it that has lately been more than
// chance.
void UnplacedUpdate::finish(double factors, bool is_remembered) {
  if (values_.empty()) return;
  constexpr double most_chance = 0.9, recent = 0.1, plainly_real = 3;  // the last is a multiple of chance's share
  const std::vector<double> all = ExactSum::totals(sums_, parts_.communicator);
  std::vector<double>& signals = parts_.state.shared["unplaced_signals"];
  const bool is_new = signals.empty();
  signals.resize(means_.size());
  for (std::size_t state = 0; state < means_.size(); ++state) {
    const double* totals = &all[state * (members_ + Sum::count)];
    if (!(totals[members_ + Sum::weight] > 0)) continue;
    const auto average = [&](std::size_t k) { return totals[k] / totals[members_ + Sum::weight]; };
    const double chance = std::clamp(average(members_ + Sum::by_chance), 0.0, most_chance);
    const double excess = average(members_ + Sum::removed) - chance;
    if (is_remembered) signals[state] += (is_new ? 1 : recent) * (excess - signals[state]);
    const double signal = std::max({0.0, signals[state], excess - plainly_real * chance});
    const double separate_regions = std::max(1.0, factors / average(members_ + Sum::tapers));
    const double trusted = chance > 0 ? signal / (signal + chance / separate_regions) : 1;
    double* members = &values_[state * members_];
    for (std::size_t n = 0; n < members_; ++n) members[n] += trusted * sds_[state] * average(n);
    if (chance == 0) continue;
    double sd = 0;
    column_sds({members, 1}, members_, 1, &sd);
    const double factor = sds_[state] * std::sqrt(1 - trusted + trusted * (1 - excess - chance) / (1 - chance)) / sd;
    if (factor < infinity) scale_anomalies({members, 1}, members_, 1, &factor);
  }
}

}  // namespace ipf::impl
