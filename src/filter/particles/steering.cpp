#include "filter/particles/steering.hpp"

namespace ipf::impl {

// Steering costs ten free runs or more, so a large ensemble is steered only where that gains as much: where few
// particles would survive a free run, or where many would be lost and steering is nearly exact.
std::optional<Terrain> choose_steering(const FilterSettings& settings, bool has_floors, const SteeringTrials& trials) {
  constexpr double few_survivors = 150;
  constexpr double small_share = 0.02;
  constexpr double large_share = 0.6;
  const double tolerable_roughness = has_floors ? 0.2 : 0.8;  // the probe's few draws seldom meet a floor's worst

  const auto particles = static_cast<double>(settings.particles);
  const auto [share, may_mislead] =
      settings.always_steer || particles <= few_survivors ? Survival{} : trials.surviving_share();
  const bool few_survive = share < small_share || share * particles < few_survivors;
  const bool many_survive = !few_survive && share >= large_share;
  if (many_survive && !may_mislead) return std::nullopt;

  const ProbeFindings findings = trials.probe();
  if (findings.rarity * few_survivors > particles) return std::max(findings.terrain(), Terrain::rough);
  if (many_survive) return std::nullopt;
  const bool nearly_exact = findings.roughness() < tolerable_roughness;
  if (!few_survive && !nearly_exact) return std::nullopt;
  return std::max(findings.terrain(), has_floors ? Terrain::rough : Terrain::nearly_quadratic);
}

}  // namespace ipf::impl
