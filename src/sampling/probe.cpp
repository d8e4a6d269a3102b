#include "sampling/probe.hpp"

#include <cmath>

namespace ipf::impl {
namespace {

constexpr std::size_t lanes_each = Minimiser::start_count;

std::size_t forecast_lane(std::size_t lane) { return lane - lane % lanes_each; }

}  // namespace

Terrain ProbeFindings::terrain() const {
  if (other_minima > 0) return Terrain::several_minima;
  return roughness() < 0.25 ? Terrain::nearly_quadratic : Terrain::rough;
}

double Probe::count_other_minima() {
  const std::size_t lanes = problem_.lanes();
  problem_.begin(path_);
  for (std::size_t row = 0; row < problem_.unknowns(); ++row) {
    for (std::size_t lane = 0; lane < lanes; ++lane)
      path_.noises.row(row)[lane] = plan_.nominal.noises.row(row)[forecast_lane(lane)];
  }
  problem_.evaluate(path_);
  const Lanes distance = problem_.density(plan_, path_).squared_reference();
  const Lanes mass = log_mass(problem_, plan_);
  double count = 0;
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    // A start that was still on its way proves nothing, unless it is already well ahead.
    const double worth_a_search = std::max(plan_.decrease[lane], plan_.decrease[forecast_lane(lane)]) < 0.1 ? -5 : 3;
    if (distance[lane] > same_minimum && lane != forecast_lane(lane) &&
        mass[lane] - mass[forecast_lane(lane)] > worth_a_search)
      ++count;
  }
  return count;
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
  ProbeFindings findings{count_other_minima()};

  problem_.draw_reference(stream, first_step, first_particle * lanes_each, reference_);
  problem_.steer(plan_, reference_.view(), Lanes(1), path_);
  const Lanes squared = dot(reference_.view(), reference_.view(), problem_.unknowns(), lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    const bool lagging =
        lane != forecast_lane(lane) && !(plan_.nominal.cost[lane] < plan_.nominal.cost[forecast_lane(lane)] + 1);
    if (lagging) continue;
    const double error = path_.cost[lane] - (plan_.nominal.cost[lane] - plan_.decrease[lane] + 0.5 * squared[lane]);
    findings.squared_errors += std::round(1024 * std::min(9.0, error * error)) / 1024;  // NaN counts as 9
    ++findings.draws;
  }
  return findings;
}

}  // namespace ipf::impl
