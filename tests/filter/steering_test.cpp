#include "filter/particles/steering.hpp"

#include <gtest/gtest.h>

namespace ipf::impl {
namespace {

TEST(Steering, ThePolicyIsTheManuals) {
  const auto steers = [](std::size_t particles, double share, double roughness, bool floors = false) {
    const SteeringTrials trials{[=] { return Survival{share}; }, [=] { return ProbeFindings{0, 1, roughness}; }};
    return choose_steering({.particles = particles}, floors, trials).has_value();
  };
  EXPECT_TRUE(steers(150, 1, 9));
  EXPECT_TRUE(steers(1000, 0.14, 9));
  EXPECT_TRUE(steers(100000, 0.019, 9));
  EXPECT_FALSE(steers(100000, 0.021, 9));
  EXPECT_TRUE(steers(1000, 0.59, 0.5));
  EXPECT_FALSE(steers(1000, 0.59, 0.5, true));
  EXPECT_FALSE(steers(1000, 0.61, 0));
}

}  // namespace
}  // namespace ipf::impl
