#include "filter/local/site_updates.hpp"

#include <cmath>
#include <cstring>

#include "core/stopwatch.hpp"

namespace ipf::impl {
namespace {

constexpr double usual_log_inflation = 0.04;  ///< of the variance

/// The baseline is exact to rounding, and so is a filter without localisation. Otherwise sampling errs far more.
double tolerance_for(const FilterSettings& settings) {
  return settings.method == Method::letkf || settings.radius == infinity ? 1e-13 : 1e-3;
}

/// The log of a factor's mean over a normal distribution, but for a constant that keeps a sharp factor's digits.
double log_mean_of(const Factor& factor, double mean, double variance) {
  const double spread = 1 + factor.precision * variance;
  const double miss = factor.pull - factor.precision * mean;
  const double exponent = factor.precision > 1 ? -miss * miss / (factor.precision * spread)
                                               : mean * (factor.pull + miss) + miss * miss * variance / spread;
  return (exponent - apply(Op::log, std::max(spread, 0.1))) / 2;
}

}  // namespace

/// A state without a position is updated at every site, and those updates are averaged by the data that each site has.
/// All the data at once would give a few members far more to fit than they can, and leave them no spread.
class SiteUpdates::Unplaced {
 public:
  Unplaced(std::vector<double>& values, std::size_t members)
      : values_(values), members_(members), changes_(values.size() + 1), copies_(members, lane_multiple) {
    for (std::size_t first = 0; first < values.size(); first += members) {
      const auto [low, high] = std::ranges::minmax(std::span(values).subspan(first, members));
      ranges_.push_back(high - low);
    }
  }

  void update_at(SiteSolver& solver, std::size_t lanes) {
    const SiteLanes& weights = solver.evidence().tapers;
    for (std::size_t state = 0; state < ranges_.size(); ++state) {
      const double* given = &values_[state * members_];
      for (std::size_t n = 0; n < members_; ++n) std::fill_n(copies_.row(n), lanes, given[n]);
      solver.update(copies_.view(), lanes);
      for (std::size_t n = 0; n < members_; ++n) {
        for (std::size_t lane = 0; lane < lanes; ++lane)
          changes_[state * members_ + n].add(weights[lane] * (copies_.row(n)[lane] - given[n]) / ranges_[state]);
      }
    }
    for (std::size_t lane = 0; lane < lanes && !ranges_.empty(); ++lane) changes_.back().add(weights[lane]);
  }

  void finish(Communicator& communicator) {
    if (values_.empty()) return;
    const std::vector<double> totals = ExactSum::totals(changes_, communicator);
    for (std::size_t k = 0; k < values_.size() && totals.back() > 0; ++k)
      values_[k] += ranges_[k / members_] * (totals[k] / totals.back());
  }

 private:
  std::vector<double>& values_;
  std::size_t members_;
  std::vector<double> ranges_;
  std::vector<ExactSum> changes_;  ///< in units of the ranges; then the weights
  Block copies_;
};

SiteUpdates::SiteUpdates(FilterParts& parts, const Geometry& geometry, const EnsembleLayout& layout)
    : parts_(parts),
      geometry_(geometry),
      layout_(layout),
      reach_(geometry.space().reach_of(parts.settings.radius)),
      router_(geometry, layout, reach_, parts.communicator),
      solver_(geometry.space(), reach_, layout.members(), tolerance_for(parts.settings)) {}

double* SiteUpdates::log_inflations(std::size_t group) {
  const auto [entry, is_new] = parts_.state.by_site.try_emplace(fmt::format("inflation_{}", group));
  if (is_new)
    entry->second = {Block(1, layout_.site_count(group), usual_log_inflation), geometry_.groups()[group].sites};
  return entry->second.block.row(0);
}

// Each site's log-inflation is itself filtered: it drifts back to a small value, and moves up the slope of the data's
// predictive density. It acts only as far as the site has data, so what is seldom seen does not swell.
SiteLanes SiteUpdates::inflation_for(double* logs, std::size_t lanes) const {
  constexpr double memory = 0.95;
  constexpr double variance = 0.1;
  constexpr double most = 1.5;
  const SiteSolver::Evidence& evidence = solver_.evidence();
  SiteLanes factors;
  factors.fill(parts_.settings.inflation.value_or(1));
  for (std::size_t lane = 0; lane < lanes && !parts_.settings.inflation; ++lane) {
    if (evidence.tapers[lane] == 0) continue;
    const double prior = usual_log_inflation + memory * (logs[lane] - usual_log_inflation);
    const double information = evidence.information[lane];
    logs[lane] =
        std::clamp(prior + (evidence.slope[lane] - information * prior) / (1 / variance + information), 0.0, most);
    factors[lane] = apply(Op::exp, std::min(1.0, evidence.tapers[lane]) * logs[lane] / 2);
  }
  return factors;
}

// Each value's density is taken given the earlier values near it (Vecchia 1988), which without localisation is exact.
ExactSum SiteUpdates::dependence(Neighbours& neighbours) {
  ExactSum sum;
  const std::vector<const double*>& all = neighbours.factors();
  std::vector<double> anomalies(layout_.members() * lane_multiple);
  std::vector<Factor> heads;
  std::vector<Position> positions;
  std::vector<std::uint32_t> numbers;
  for (std::uint32_t next = 0; next < all.size();) {
    heads.clear();
    positions.clear();
    numbers.clear();
    for (; next < all.size() && numbers.size() < lane_multiple; ++next) {
      Factor factor;
      std::memcpy(&factor, all[next], sizeof factor);
      if (factor.is_at_home == 0 || factor.precision == 0) continue;
      for (std::size_t n = 0; n < layout_.members(); ++n)
        anomalies[n * lane_multiple + numbers.size()] = all[next][Factor::head + n];
      heads.push_back(factor);
      positions.push_back(factor.position);
      numbers.push_back(next);
    }
    if (numbers.empty()) break;
    SiteLanes means;
    SiteLanes variances;
    variances.fill(1);
    solver_.pose(neighbours, positions, numbers);
    solver_.inflate(variances);
    solver_.condition(anomalies.data(), means, variances);
    for (std::size_t lane = 0; lane < numbers.size(); ++lane) {
      if (variances[lane] > 0)
        sum.add(log_mean_of(heads[lane], means[lane], variances[lane]) - log_mean_of(heads[lane], 0, 1));
    }
  }
  return sum;
}

SiteUpdates::Findings SiteUpdates::run(Factors factors, std::span<SiteEnsemble* const> ensembles, bool is_first) {
  Stopwatch watch;
  const std::size_t members = layout_.members();
  const std::size_t length = Factor::length(members);
  Neighbours neighbours(geometry_.space(), reach_, router_.route(std::move(factors.list), length), length);
  parts_.times.migrate += watch.lap();
  std::array<ExactSum, 5> sums{factors.log_density, dependence(neighbours)};
  auto& [separate, together, reached, inflation, unusable] = sums;
  unusable.add(factors.unusable);
  std::vector<Unplaced> unplaced;
  for (SiteEnsemble* ensemble : ensembles) unplaced.emplace_back(ensemble->unplaced, members);

  for (std::size_t g = 0; g < geometry_.groups().size(); ++g) {
    const SiteGroup& group = geometry_.groups()[g];
    double* logs = log_inflations(g);
    for (std::size_t first = 0; first < layout_.site_count(g); first += lane_multiple) {
      const std::size_t lanes = std::min(lane_multiple, layout_.site_count(g) - first);
      std::array<Position, lane_multiple> sites;
      for (std::size_t lane = 0; lane < lanes; ++lane)
        sites[lane] = geometry_.position(group, layout_.first_site(g) + first + lane);
      solver_.pose(neighbours, std::span(sites).first(lanes));
      const SiteLanes& tapers = solver_.evidence().tapers;
      if (std::ranges::max(tapers) == 0) continue;
      SiteLanes widened;
      widened.fill(1);
      if (is_first) widened = inflation_for(logs + first, lanes);
      solver_.inflate(widened);
      for (std::size_t k = 0; k < ensembles.size(); ++k) {
        for (std::size_t field = 0; field < group.fields.size(); ++field)
          solver_.update(ensembles[k]->groups[g].view(field * members, first), lanes);
        unplaced[k].update_at(solver_, lanes);
      }
      for (std::size_t lane = 0; lane < lanes; ++lane) {
        reached.add(tapers[lane] > 0 ? 1 : 0);
        inflation.add(tapers[lane] > 0 ? widened[lane] : 0);
      }
    }
  }
  parts_.times.solve += watch.lap();
  const std::vector<double> totals = ExactSum::totals(sums, parts_.communicator);
  for (Unplaced& each : unplaced) each.finish(parts_.communicator);
  parts_.times.wait += watch.lap();
  return {totals[0] + totals[1], totals[2], totals[3] / totals[2], totals[4]};
}

}  // namespace ipf::impl
