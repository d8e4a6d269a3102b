#include <gtest/gtest.h>

#include <cmath>

#include "core/random.hpp"
#include "filter/particles/rejuvenation/fitted_prior.hpp"

namespace ipf::impl {
namespace {

Sample standard_normals(std::size_t rows, std::size_t count, std::uint64_t seed) {
  Sample sample{Block(rows, count), std::vector<double>(count, 1)};
  RandomStream(seed, Purpose::truth, 0).normals(0, rows, 0, count, sample.points.view());
  return sample;
}

TEST(GaussianMixture, AGaussianSampleGetsOnePart) {
  for (std::uint64_t seed = 0; seed < 20; ++seed)
    EXPECT_EQ(GaussianMixture(standard_normals(6, 1000, seed), 8).parts(), 1U);
}

TEST(GaussianMixture, TwoModesGetTheirOwnHeights) {
  Sample sample = standard_normals(2, 4000, 1);
  for (std::size_t k = 0; k < sample.size(); ++k)
    sample.points.row(1)[k] = 0.1 * sample.points.row(1)[k] + (k % 4 == 0 ? 3 : -2);
  GaussianMixture mixture(sample, 8);
  Block peaks(2, 2);
  peaks.row(1)[0] = 3;
  peaks.row(1)[1] = -2;
  const Lanes height = mixture.log_density(peaks.view(), 2);
  EXPECT_EQ(mixture.parts(), 2U);
  EXPECT_NEAR(height[0], std::log(0.25 / 0.1), 0.15);  // without the factors of 2 pi
  EXPECT_NEAR(height[1], std::log(0.75 / 0.1), 0.15);
}

TEST(FittedPrior, KeepsExactRelationsAndSurvivesStorage) {
  Sample sample = standard_normals(4, 500, 2);
  for (std::size_t k = 0; k < sample.size(); ++k) {
    sample.points.row(1)[k] = 7;
    sample.points.row(3)[k] = 100 - sample.points.row(0)[k] - sample.points.row(2)[k];
  }
  FittedPrior prior(FittedPrior(sample, std::vector<Interval>(sample.points.rows())).stored());
  ASSERT_EQ(prior.dimensions(), 2U);
  Block coordinates(2, 8);
  Block states(4, 8);
  prior.draw({1, Purpose::truth, 1}, 0, coordinates.view(), 8);
  prior.place(coordinates.view(), states.view(), 8);
  for (std::size_t k = 0; k < 8; ++k) {
    EXPECT_EQ(states.row(1)[k], 7);
    EXPECT_NEAR(states.row(0)[k] + states.row(2)[k] + states.row(3)[k], 100, 1e-12);
  }
}

}  // namespace
}  // namespace ipf::impl
