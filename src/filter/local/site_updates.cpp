#include "filter/local/site_updates.hpp"

#include "filter/local/unplaced.hpp"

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
  constexpr double memory = 0.95, variance = 0.1, most = 1.5;  // of the log-inflation: its AR(1) prior, and its cap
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
      const Factor factor = Factor::at(all[next]);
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

std::size_t SiteUpdates::field_count(std::size_t group) const {
  return geometry_.has_positions() ? geometry_.groups()[group].fields.size() : geometry_.unplaced().size();
}

View SiteUpdates::field_of(const SiteEnsemble& ensemble, const Sites& sites, std::size_t field) const {
  const std::size_t row = field * layout_.members();
  return geometry_.has_positions() ? ensemble.groups[sites.group].view(row, sites.first)
                                   : View{const_cast<double*>(&ensemble.unplaced[row]), 1};
}

void SiteUpdates::note_forecast(const SiteEnsemble& forecast, const Sites& sites) {
  Block& before = before_[sites.group];
  for (std::size_t field = 0; field + 1 < before.rows(); ++field)
    column_sds(field_of(forecast, sites, field), layout_.members(), sites.lanes, before.row(field) + sites.first);
  std::copy_n(solver_.inflation().begin(), sites.lanes, before.row(before.rows() - 1) + sites.first);
}

// A state that the data do not show would swell for ever, since nothing takes the inflation out again. So such a state
// may not end wider than its forecast was.
void SiteUpdates::update_field(View members, const Sites& sites, std::size_t field, bool is_last) {
  if (!is_last || parts_.settings.inflation) return solver_.update(members, sites.lanes);
  const SiteLanes relevances = solver_.relevance(members, sites.lanes);
  solver_.update(members, sites.lanes);
  constexpr double unrelated = 0.5,
                   ramp = 0.3;  // the relevance at which inflation begins to be kept, and is all kept after
  const Block& before = before_[sites.group];
  SiteLanes factors{};
  column_sds(members, layout_.members(), sites.lanes, factors.data());
  for (std::size_t lane = 0; lane < sites.lanes; ++lane) {
    const double widened = before.row(before.rows() - 1)[sites.first + lane];
    const double allowed = 1 + (widened - 1) * std::clamp((relevances[lane] - unrelated) / ramp, 0.0, 1.0);
    const double fitting = allowed * before.row(field)[sites.first + lane] / factors[lane];
    factors[lane] = fitting < 1 && widened > 1 ? std::max(fitting, allowed / widened) : 1;
  }
  scale_anomalies(members, layout_.members(), sites.lanes, factors.data());
}

SiteUpdates::Findings SiteUpdates::run(Factors factors, std::span<SiteEnsemble* const> ensembles,
                                       const SiteEnsemble* forecast, bool is_last) {
  Stopwatch watch;
  const std::size_t length = Factor::length(layout_.members());
  const std::size_t own_factors = factors.list.size() / length;
  Neighbours neighbours(geometry_.space(), reach_, router_.route(std::move(factors.list), length), length);
  parts_.times.migrate += watch.lap();
  std::array<ExactSum, 6> sums{factors.log_density, dependence(neighbours)};
  auto& [separate, together, reached, inflation, unusable, count] = sums;
  unusable.add(factors.unusable);
  count.add(static_cast<double>(own_factors));
  std::vector<UnplacedUpdate> unplaced;
  for (SiteEnsemble* ensemble : ensembles.first(geometry_.has_positions() ? ensembles.size() : 0))
    unplaced.emplace_back(parts_, ensemble->unplaced);
  before_.resize(geometry_.groups().size());

  for (std::size_t g = 0; g < geometry_.groups().size(); ++g) {
    double* logs = log_inflations(g);
    if (forecast != nullptr) before_[g] = Block(field_count(g) + 1, layout_.site_count(g));
    for (std::size_t first = 0; first < layout_.site_count(g); first += lane_multiple) {
      const Sites sites{g, first, std::min(lane_multiple, layout_.site_count(g) - first)};
      std::array<Position, lane_multiple> positions;
      for (std::size_t lane = 0; lane < sites.lanes; ++lane)
        positions[lane] = geometry_.position(geometry_.groups()[g], layout_.first_site(g) + first + lane);
      solver_.pose(neighbours, std::span(positions).first(sites.lanes));
      const SiteLanes& tapers = solver_.evidence().tapers;
      if (std::ranges::max(tapers) == 0) continue;
      SiteLanes widened;
      widened.fill(1);
      solver_.inflate(forecast != nullptr ? widened = inflation_for(logs + first, sites.lanes) : widened);
      if (forecast != nullptr && !parts_.settings.inflation) note_forecast(*forecast, sites);
      for (SiteEnsemble* ensemble : ensembles) {
        for (std::size_t field = 0; field < field_count(g); ++field)
          update_field(field_of(*ensemble, sites, field), sites, field, is_last);
      }
      for (UnplacedUpdate& each : unplaced) each.add_sites(solver_, sites.lanes);
      for (std::size_t lane = 0; lane < sites.lanes; ++lane) {
        reached.add(tapers[lane] > 0 ? 1 : 0);
        inflation.add(tapers[lane] > 0 ? widened[lane] : 0);
      }
    }
  }
  parts_.times.solve += watch.lap();
  const std::vector<double> totals = ExactSum::totals(sums, parts_.communicator);
  for (UnplacedUpdate& each : unplaced) each.finish(totals[5], &each == unplaced.data());
  if (!geometry_.has_positions()) {
    for (SiteEnsemble* ensemble : ensembles) parts_.communicator.broadcast(ensemble->unplaced);  // from the one site
  }
  parts_.times.wait += watch.lap();
  return {totals[0] + totals[1], totals[2], totals[3] / totals[2], totals[4]};
}

}  // namespace ipf::impl
