#include <gtest/gtest.h>
#include <rapidcheck.h>

#include <cmath>
#include <numeric>

#include "ensemble/migration.hpp"
#include "ensemble/weights.hpp"

namespace ipf::impl {
namespace {

constexpr std::array schemes{Resampling::systematic, Resampling::stratified, Resampling::multinomial,
                             Resampling::residual};

TEST(Resampling, EverySchemeIsUnbiased) {
  const std::vector<double> weights{0.3, 0, 2.2, 1, 0.01, 1.49};
  constexpr std::size_t repeats = 20000;
  for (const Resampling scheme : schemes) {
    std::vector<double> offspring(weights.size());
    for (std::size_t label = 0; label < repeats; ++label) {
      const OffspringBounds bounds = plan_group(scheme, weights, {1, Purpose::resample, 0}, label);
      for (std::size_t i = 0; i < weights.size(); ++i) offspring[i] += bounds[i + 1] - bounds[i];
    }
    for (std::size_t i = 0; i < weights.size(); ++i) {
      const double expected = weights[i] * 6 / 5;
      EXPECT_NEAR(offspring[i] / repeats, expected, 4 * std::sqrt(expected / repeats)) << static_cast<int>(scheme);
    }
  }
}

TEST(Resampling, PlansFillEverySlotAndNeverCopyTheWeightless) {
  EXPECT_TRUE(rc::check([](const std::vector<std::uint8_t>& raw, std::uint64_t seed) {
    std::vector<double> weights{1e-3};
    for (const std::uint8_t value : raw) weights.push_back(value % 3 == 0 ? 0 : std::exp(value / 16.0));
    const double total = std::accumulate(weights.begin(), weights.end(), 0.0);
    for (const Resampling scheme : schemes) {
      const OffspringBounds bounds = plan_group(scheme, weights, {seed, Purpose::resample, 0}, 0);
      RC_ASSERT(bounds.front() == 0U && bounds.back() == weights.size() && std::ranges::is_sorted(bounds));
      for (std::size_t i = 0; i < weights.size(); ++i) {
        const double excess = bounds[i + 1] - bounds[i] - weights[i] / total * static_cast<double>(weights.size());
        RC_ASSERT(weights[i] > 0 || excess == 0);
        RC_ASSERT(scheme != Resampling::systematic || std::abs(excess) < 1);
        RC_ASSERT(scheme != Resampling::residual || excess > -1);
      }
    }
  }));
}

TEST(Migration, ShipmentsCoverTheirSlotsAndGoToTheOwners) {
  EXPECT_TRUE(rc::check([](std::uint8_t particles, std::uint8_t ranks, std::uint8_t a, std::uint8_t b) {
    const Partition partition{particles + 1U, ranks + 1U};
    const std::size_t one = a % (partition.total + 1);
    const std::size_t other = b % (partition.total + 1);
    std::size_t slot = std::min(one, other);
    for (const Shipment& shipment : plan_shipments(partition, slot, std::max(one, other))) {
      RC_ASSERT(shipment.first_slot == slot && shipment.end_slot > slot);
      RC_ASSERT(partition.first(shipment.rank) <= slot && shipment.end_slot <= partition.first(shipment.rank + 1));
      slot = shipment.end_slot;
    }
    RC_ASSERT(slot == std::max(one, other));
  }));
}

TEST(Migration, EverythingOnOneParticleSkipsTheEmptyRanks) {
  EXPECT_EQ(plan_shipments({3, 7}, 0, 3), (std::vector<Shipment>{{0, 0, 1}, {1, 1, 2}, {2, 2, 3}}));
}

TEST(Weights, SumsAreAccurateAndTheSameInAnyOrder) {
  constexpr std::size_t count = 10000;
  Block values(2, count);
  RandomStream(1, Purpose::reference, 0).normals(0, 2, 0, count, values.view());
  const std::span log_weights(values.row(0), count);
  const std::span x(values.row(1), count);
  std::array<long double, 3> sums{};
  for (std::size_t i = 0; i < count; ++i) {
    const long double weight = std::exp(static_cast<long double>(log_weights[i] *= 4));
    const long double offset = (x[i] += 1e9) - 1e9;
    sums = {sums[0] + weight, sums[1] + weight * offset, sums[2] + weight * offset * offset};
  }
  Communicator alone;
  const auto summary = [&] {
    Weights weights(alone);
    weights.assign(log_weights.data(), std::ranges::max(log_weights), 0, count, count);
    Moments moments;
    weights.moments(values.view(1), 1, moments);
    return std::array{weights.log_total(), moments.mean[0], moments.sd[0], weights.effective_size()};
  };
  const std::array<double, 4> forward = summary();
  EXPECT_NEAR(forward[0], static_cast<double>(std::log(sums[0])), 1e-13);
  EXPECT_DOUBLE_EQ(forward[1], static_cast<double>(1e9 + sums[1] / sums[0]));
  EXPECT_NEAR(forward[2], static_cast<double>(std::sqrt(sums[2] / sums[0] - sums[1] * sums[1] / sums[0] / sums[0])),
              1e-13);
  std::ranges::reverse(log_weights);
  std::ranges::reverse(x);
  EXPECT_EQ(summary(), forward);
}

}  // namespace
}  // namespace ipf::impl
