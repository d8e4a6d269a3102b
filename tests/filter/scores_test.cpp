#include <cmath>
#include <numbers>

#include "filter/analysis/normal_scores.hpp"
#include "filter/particles/propagation/density_scores.hpp"
#include "model/evaluation/ranges.hpp"
#include "support/models.hpp"

namespace ipf::impl {
namespace {

/// Whether a score has this probability below it, to within about so much of the score.
testing::AssertionResult has_below(double score, double below, double tolerance) {
  const auto at = [](double z) { return 0.5 * std::erfc(-z / std::numbers::sqrt2); };
  if (at(score - tolerance) <= below && below <= at(score + tolerance)) return testing::AssertionSuccess();
  return testing::AssertionFailure() << "the score " << score << " has " << at(score) << " below it, and not " << below;
}

double negative_binomial_mass(double count, double mean, double size) {
  return std::exp(std::lgamma(count + size) - std::lgamma(size) - std::lgamma(count + 1) +
                  size * std::log(size / (size + mean)) + count * std::log(mean / (size + mean)));
}

TEST(NormalScores, CountsHaveHalfTheirOwnMassBelowThem) {
  double overdispersed = 0, poisson = 0, binomial = 0;
  for (int k = 0; k <= 20; ++k) {
    const std::array masses{negative_binomial_mass(k, 30, 3), std::exp(k * std::log(7) - 7 - std::lgamma(k + 1)),
                            std::exp(std::lgamma(21) - std::lgamma(k + 1) - std::lgamma(21 - k) + k * std::log(0.7) +
                                     (20 - k) * std::log(0.3))};
    EXPECT_TRUE(has_below(normal_score(Family::negative_binomial, k, 30, std::sqrt(330), not_a_number),
                          overdispersed + masses[0] / 2, 0.002))
        << k;
    EXPECT_TRUE(
        has_below(normal_score(Family::poisson, k, 7, std::sqrt(7), not_a_number), poisson + masses[1] / 2, 0.002))
        << k;
    EXPECT_TRUE(has_below(normal_score(Family::binomial, k, 14, std::sqrt(4.2), 20), binomial + masses[2] / 2, 0.002))
        << k;
    overdispersed += masses[0];
    poisson += masses[1];
    binomial += masses[2];
  }
}

TEST(NormalScores, ContinuousValuesFollowTheirDistributionFunctions) {
  for (const double x : {1e-9, 0.01, 0.4, 0.9}) {
    EXPECT_TRUE(has_below(normal_score(Family::gamma, 9 * x, 1, 1, not_a_number), 1 - std::exp(-9 * x), 0.002)) << x;
    EXPECT_TRUE(has_below(normal_score(Family::beta, x, 2.0 / 3, std::sqrt(1.0 / 18), not_a_number), x * x, 0.002))
        << x;
    EXPECT_TRUE(
        has_below(normal_score(Family::laplace, -9 * x, 0, std::sqrt(2), not_a_number), std::exp(-9 * x) / 2, 0.002))
        << x;
    const double t = 20 * x;
    EXPECT_TRUE(has_below(normal_score(Family::student_t, t, 0, 1, 2), 0.5 + t / (2 * std::sqrt(2 + t * t)), 0.15))
        << x;
  }
}

double score_by_quadrature(const std::string& density, double value, double state) {
  TestModel model(spec_from("state.x.initial = 0\nobserve.y.distribution = 'log_density(" + density + ")'"));
  double score = 0;
  DensityScores(model.stepper, 0).find(value, Block(1, 1, state).view(), 1, &score);
  return score;
}

TEST(NormalScores, AUsersDensityIsIntegratedWhateverItsPlaceWidthAndConstant) {
  for (const double z : {-6.0, -1.3, 0.01, 0.7, 3.0}) {
    for (const double scale : {1e-3, 1.0, 500.0}) {
      const double centre = 17.37 * scale;
      const std::string residual = fmt::format("((value - x) / {})", scale);
      EXPECT_NEAR(score_by_quadrature("5 - " + residual + "^2 / 2", centre + z * scale, centre), z, 0.15) << scale;
      EXPECT_TRUE(has_below(score_by_quadrature("-log(1 + " + residual + "^2)", centre + 3 * z * scale, centre),
                            0.5 + std::atan(3 * z) / std::numbers::pi, 0.15))
          << scale << " " << z;
    }
  }
  const std::string count = "lgamma(value + 3) - lgamma(value + 1) + value * log(x / (3 + x))";
  EXPECT_TRUE(has_below(score_by_quadrature(count, 0, 30), negative_binomial_mass(0, 30, 3) / 2, 0.1));
  EXPECT_TRUE(std::isnan(score_by_quadrature("value * x", 0.5, 1)));
}

TEST(StateRanges, TheyFollowFromPriorsBoundsAndSteps) {
  TestModel model(spec_from(R"toml(parameters.top = 4
      draw = {stay = "binomial(n, 0.9)", flip = "binomial(1, 0.1)"}
      state.a.initial = "uniform(-1, top)"
      state.b = {initial = "lognormal(0, 1)", next = "b * exp(x)"}
      state.c = {initial = 1, drift = "-c", noise = 1, min = 0.5}
      state.n = {initial = "poisson(5)", next = "stay"}
      state.s = {initial = 0, next = "if(flip == 1, 1 - s, s)"}
      state.x = {initial = 0, next = "x + a"})toml"));
  const std::vector<Interval> found = state_ranges(model.stepper.form(), model.parameters());
  const std::vector<Interval> right{{-1, 4}, {0, infinity}, {0.5, infinity}, {0, infinity}, {0, 1}, {}};
  for (std::size_t row = 0; row < right.size(); ++row) {
    EXPECT_EQ(found[row].low, right[row].low) << row;
    EXPECT_EQ(found[row].high, right[row].high) << row;
  }
}

}  // namespace
}  // namespace ipf::impl
