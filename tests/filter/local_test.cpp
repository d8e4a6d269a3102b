#include <gtest/gtest.h>

#include <random>

#include "filter/local/neighbours.hpp"

namespace ipf::impl {
namespace {

TEST(Neighbours, AllWithinReachAreFoundInOrder) {
  std::mt19937_64 random(1);  // NOLINT(cert-msc32-c,cert-msc51-cpp)
  const auto uniform = [&](double most) { return std::uniform_real_distribution(0.0, most)(random); };
  for (std::size_t trial = 0; trial < 200; ++trial) {
    Space space;
    const std::size_t rank = 1 + trial % 3;
    for (std::size_t k = 0; k < rank; ++k) space.periods[k] = random() % 2 == 0 ? 1 + uniform(20) : infinity;
    const auto anywhere = [&] {
      Position position{};
      for (std::size_t k = 0; k < rank; ++k) position[k] = uniform(30) - 15;
      return space.position_of(position);
    };
    const double reach = 0.1 + uniform(12);
    std::vector<Position> positions(100);
    std::vector<double> list;
    for (Position& position : positions) {
      position = anywhere();
      list.insert(list.end(), {position[0], position[1], position[2], uniform(trial % 2 == 0 ? 0 : reach)});
    }
    Neighbours neighbours(space, reach, {list}, 4);
    const std::array sites{anywhere(), anywhere()};
    const std::vector<std::uint32_t>& found = neighbours.near(sites);
    EXPECT_TRUE(std::ranges::adjacent_find(found, std::greater_equal<>()) == found.end());
    for (std::uint32_t k = 0; k < positions.size(); ++k) {
      const double distance = std::min(space.distance(sites[0], positions[k]), space.distance(sites[1], positions[k]));
      EXPECT_TRUE(distance >= reach + list[4 * k + 3] || std::ranges::binary_search(found, k)) << trial;
    }
  }
}

TEST(Tilted, ANormalLikelihoodOfAnyWidthAndPlaceGivesItsExactMoments) {
  for (const double sd : {30.0, 1.0, 0.2, 1e-2, 1e-5}) {
    for (const double centre : {0.0, 0.31, -2.9, 7.0, 40.0}) {
      const auto log_likelihood = [&](double z) { return -(z - centre) * (z - centre) / (2 * sd * sd); };
      std::array<double, even_nodes> at_nodes{};
      for (std::size_t k = 0; k < even_nodes; ++k) at_nodes[k] = log_likelihood(even_node(k));
      const Tilted found = tilted_on_even_nodes(at_nodes).value_or(tilted_by_refining(at_nodes, log_likelihood));
      const double variance = sd * sd / (1 + sd * sd);
      EXPECT_NEAR(found.mean, centre / (1 + sd * sd), 0.01 * std::sqrt(variance)) << sd << " " << centre;
      EXPECT_NEAR(found.variance / variance, 1, 0.02) << sd << " " << centre;
      EXPECT_NEAR(found.log_mass, (std::log(variance) - centre * centre / (1 + sd * sd)) / 2, 0.01);
    }
  }
}

}  // namespace
}  // namespace ipf::impl
