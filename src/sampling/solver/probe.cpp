#include "sampling/solver/probe.hpp"

namespace ipf::impl {
namespace {

constexpr std::size_t lanes_each = Minimiser::start_count;

std::size_t forecast_lane(std::size_t lane) { return lane - lane % lanes_each; }

}  // namespace

Terrain ProbeFindings::terrain() const {
  constexpr double most_roughness = 0.25;  // a variance of the log-weights that costs about a fifth of the sample
  if (other_minima > 0) return Terrain::several_minima;
  return roughness() < most_roughness ? Terrain::nearly_quadratic : Terrain::rough;
}

double ProbeFindings::log_likelihood() const {
  const double largest = *std::max_element(log_masses.data(), log_masses.data() + particles);
  double sum = 0;
  for (const double mass : std::span(log_masses).first(particles)) sum += apply(Op::exp, mass - largest);
  return largest + apply(Op::log, sum / static_cast<double>(particles));
}

// It is estimated from the upper half alone, since a hopeless particle adds next to nothing.
double ProbeFindings::variance_of_starts() const {
  std::vector<double> sorted(log_masses.data(), log_masses.data() + particles);
  std::ranges::sort(sorted, std::greater<>());
  const double median = (sorted[(particles - 1) / 2] + sorted[particles / 2]) / 2;
  double squares = 0;
  for (const double mass : std::span(sorted).first(particles / 2)) squares += (mass - median) * (mass - median);
  return apply(Op::exp, 2 * squares / static_cast<double>(std::max<std::size_t>(1, particles - 1))) - 1;
}

double Probe::count_other_minima(const Lanes& mass) {
  const std::size_t lanes = problem_.lanes();
  problem_.begin(path_);
  for (std::size_t row = 0; row < problem_.unknowns(); ++row) {
    for (std::size_t lane = 0; lane < lanes; ++lane)
      path_.noises.row(row)[lane] = plan_.nominal.noises.row(row)[forecast_lane(lane)];
  }
  problem_.evaluate(path_);
  const Lanes distance = problem_.density(plan_, path_).squared_reference();
  // With several sources, a far minimum suggests nearer ones that lie between the starts.
  constexpr double least_log_mass = -5;  // of a minimum worth a search, relative to the one found from the forecast
  constexpr double well_ahead = 3;       // the same ratio, for a start that has not settled
  const double settled_margin = problem_.sources() > 1 && problem_.is_worth_exploring() ? -infinity : least_log_mass;
  double count = 0;
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    // A start that was still on its way proves nothing, unless it is already well ahead.
    const double worth_a_search = std::max(plan_.decrease[lane], plan_.decrease[forecast_lane(lane)]) < settled_decrease
                                      ? settled_margin
                                      : well_ahead;
    if (distance[lane] > same_minimum && lane != forecast_lane(lane) &&
        mass[lane] - mass[forecast_lane(lane)] > worth_a_search)
      ++count;
  }
  return count;
}

// A minimum with a share s of the posterior, and a share r of the free draws, adds s^2 / r to their weights' variance.
double Probe::rarity() {
  const std::size_t lanes = problem_.lanes();
  SolveNotes unused;
  search_.run(false, Minimiser::Goal::glimpse, unused);
  search_.follow_data(Minimiser::Goal::glimpse, unused);
  constexpr double most_log_rarity = 20;  // keeps the sum exact
  double sum = 0;
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    double largest = -infinity;
    for (std::size_t k = 0; k < search_.count(); ++k) largest = std::max(largest, search_.mass(k)[lane]);
    for (std::size_t k = 0; k < search_.count(); ++k) {
      const double log_share = search_.mass(k)[lane] - largest;
      if (!(log_share > negligible_log_mass)) continue;
      const double log_reached = search_.mass(k)[lane] - search_.plan(k).nominal.log_likelihood[lane];
      sum += std::round(apply(Op::exp, std::min(most_log_rarity, 2 * log_share - log_reached)));
    }
  }
  return sum;
}

ProbeFindings Probe::run(View starts, std::size_t first_particle, std::size_t particles, const RandomStream& stream,
                         std::size_t first_step) {
  const std::size_t lanes = particles * lanes_each;
  repeated_starts_.reshape(problem_.model().state_count(), lanes);
  Lanes which_start;
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    which_start[lane] = static_cast<double>(lane % lanes_each);
    for (std::size_t row = 0; row < repeated_starts_.rows(); ++row)
      repeated_starts_.row(row)[lane] = starts.row(row)[lane / lanes_each];
  }
  problem_.load(repeated_starts_.view(), lanes);
  SolveNotes unused;
  minimiser_.minimise(plan_, Minimiser::Goal::glimpse, unused, which_start);
  const Lanes mass = log_mass(problem_, plan_);
  ProbeFindings findings{count_other_minima(mass)};
  for (std::size_t k = 0; k < particles; ++k) {
    double& largest = findings.log_masses.at(first_particle + k) = -1e100;
    for (std::size_t lane = k * lanes_each; lane < (k + 1) * lanes_each; ++lane)
      largest = std::max(largest, mass[lane]);
  }

  problem_.draw_reference(stream, first_step, first_particle * lanes_each, reference_);
  problem_.steer(plan_, reference_.view(), Lanes(1), path_);
  constexpr double most_lag = 1;  // in F: a start that ends higher above the forecast's minimum is not sampled
  const Lanes squared = dot(reference_.view(), reference_.view(), problem_.unknowns(), lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    const bool lagging =
        lane != forecast_lane(lane) && !(plan_.nominal.cost[lane] < plan_.nominal.cost[forecast_lane(lane)] + most_lag);
    if (lagging) continue;
    const double error = path_.cost[lane] - (plan_.nominal.cost[lane] - plan_.decrease[lane] + 0.5 * squared[lane]);
    findings.squared_errors += on_probe_grid(error * error);
    ++findings.draws;
  }
  if (!problem_.heavy_tailed().empty()) {
    problem_.load(starts, particles);
    findings.rarity = rarity();
  }
  return findings;
}

}  // namespace ipf::impl
