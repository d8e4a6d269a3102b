#include "filter/particles/propagation/steering.hpp"

#include <gtest/gtest.h>

#include <random>

namespace ipf::impl {
namespace {

/// A window whose true variances are known, after a hundred windows that each added `usual` for a free run's cost.
struct KnownWindow {
  std::size_t particles = 10'000;
  double from_noise = 0, from_starts = 0.1, usual = 2;
  double roughness = 0, probed_spread = 0;
  bool has_floors = false, has_nan = false;
  std::optional<GuideFindings> guide;
  Costs costs{.upkeep = 100, .free_run = 1000, .sweep = 4000, .steered_try = 1500};

  [[nodiscard]] Effort effort() const {
    double runs = 32;
    const double variance = from_noise + from_starts;
    SteeringTrials trials{
        [&] {
          runs *= 2;
          return Survival{runs, 1 + runs / (1 + variance), variance, runs > 64 ? from_starts : 0, 0, has_nan};
        },
        [&] {
          return ProbeFindings{
              0, 1, roughness, 0, {0, -probed_spread, -probed_spread, -probed_spread, -probed_spread, -probed_spread}};
        }};
    if (guide) trials.try_guide = [&] { return guide; };
    return choose_effort({.particles = particles}, {costs, has_floors, false, 100 * usual, 100 * 1100}, trials);
  }
};

TEST(Steering, AUsualWindowRunsFreelyAndASmallEnsembleIsAlwaysSteered) {
  const Effort usual = KnownWindow{.from_noise = 1}.effort();
  EXPECT_FALSE(usual.terrain);
  EXPECT_EQ(usual.draws, 1U);
  EXPECT_TRUE((KnownWindow{.particles = 150, .from_noise = 0.01}.effort().terrain));
}

TEST(Steering, AHardWindowGetsDrawsWhereSteeringIsDearAndIsSteeredWhereItIsCheap) {
  const Effort floored =
      KnownWindow{.particles = 100'000, .from_noise = 18, .roughness = 1, .has_floors = true}.effort();
  EXPECT_FALSE(floored.terrain);
  EXPECT_EQ(floored.draws, 3U);  // the root of 18 / 2
  EXPECT_EQ(KnownWindow{.from_noise = 18}.effort().terrain, Terrain::nearly_quadratic);
}

TEST(Steering, NothingIsSpentOnTheVarianceOfTheStarts) {
  const Effort effort = KnownWindow{.from_noise = 1, .from_starts = 100}.effort();
  EXPECT_FALSE(effort.terrain);
  EXPECT_EQ(effort.draws, 1U);
}

TEST(Steering, OneLuckyParticleInTheProbeDoesNotPutDrawsInPlaceOfCheaperSteering) {
  for (const double spread : {0.0, 3.0, 30.0})
    EXPECT_TRUE(
        (KnownWindow{.particles = 1000, .from_noise = 1e4, .usual = 20, .probed_spread = spread}.effort().terrain))
        << spread;
}

TEST(Steering, DrawsDoNotHideNaN) {
  EXPECT_EQ((KnownWindow{.from_noise = 18, .roughness = 1, .has_floors = true, .has_nan = true}.effort().draws), 1U);
}

TEST(Steering, AGuideServesOnlyIfItIsNearlyExactForNearlyAll) {
  const auto is_guided = [](double strays, double squared_errors) {
    return KnownWindow{.from_noise = 100, .guide = GuideFindings{100, strays, squared_errors}}.effort().is_guided;
  };
  EXPECT_TRUE(is_guided(4, 24));
  EXPECT_FALSE(is_guided(5, 0));
  EXPECT_FALSE(is_guided(0, 25));
}

TEST(Steering, WhateverItCostsEnoughParticlesSurviveTheNoise) {
  std::mt19937_64 engine(1);
  const auto between = [&](double low, double high) {
    return low * std::pow(high / low, std::uniform_real_distribution()(engine));
  };
  for (int k = 0; k < 1000; ++k) {
    const KnownWindow window{.particles = static_cast<std::size_t>(between(151, 1e6)),
                             .from_noise = between(0.01, 1e5),
                             .usual = between(0.01, 1000),
                             .roughness = between(0.01, 9),
                             .has_floors = k % 2 == 0};
    const Effort effort = window.effort();
    if (effort.terrain) continue;
    const double variance = window.from_starts + window.from_noise / static_cast<double>(effort.draws);
    EXPECT_GT(static_cast<double>(window.particles) / (1 + variance), 50) << k;
  }
}

}  // namespace
}  // namespace ipf::impl
