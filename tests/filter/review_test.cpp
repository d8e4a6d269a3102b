#include "filter/analysis/review.hpp"

#include "support/models.hpp"

namespace ipf::impl {
namespace {

/// Feeds `review` made-up reports, which are unremarkable unless `change` says otherwise.
class Review : public testing::Test {
 protected:
  template <class Change>
  Warnings after(std::size_t times, Change change) {
    Warnings warnings;
    for (std::size_t k = 0; k < times; ++k) {
      Report report{.estimate = {.ess = 800, .assimilated = 1, .log_likelihood_se = 0.1, .mean = {1}, .sd = {1}},
                    .squared_innovation = 1,
                    .offsets = {k % 2 == 0 ? 1.0 : -1.0}};
      change(report);
      review(parts_, window_, report);
      for (const Diagnostic& diagnostic : report.diagnostics) warnings.add(diagnostic);
    }
    return warnings;
  }

  TestModel model_{spec_from("state.x = {initial = 0, noise = 1}\nobserve.y.distribution = 'normal(x, 1)'")};
  Communicator alone_;
  FilterParts parts_{model_.stepper, {}, alone_};
  Window window_{observation_of(model_, 1, {0})};
};

TEST_F(Review, ASoundRunGetsNoWarning) {
  EXPECT_TRUE(after(1000, [](Report& /*report*/) {}).kinds.empty());
}

TEST_F(Review, OneWildValueIsNoLostTrackButManyAre) {
  const auto wild = [](Report& report) { report.squared_innovation = 12; };
  EXPECT_EQ(after(1, wild).trust(), Trust::good);
  EXPECT_EQ(after(4, wild).kinds["lost track"].trust, Trust::doubtful);
  EXPECT_EQ(after(10, wild).kinds["lost track"].trust, Trust::lost);
}

TEST_F(Review, ValuesThatStayOnOneSideAreNamedWithIt) {
  const auto low = [](Report& report) { report.offsets = {-1}; };
  EXPECT_EQ(after(20, low).trust(), Trust::good);
  Warnings warnings = after(20, low);
  ASSERT_EQ(warnings.kinds["one-sided"].count, 1U);
  EXPECT_NE(warnings.kinds["one-sided"].first[0].find("y has long been below"), std::string::npos);
}

TEST_F(Review, ACollapseIsDoubtfulAndSeveralInARowAreLost) {
  const auto collapsed = [](Report& report) { report.estimate.ess = 2; };
  EXPECT_EQ(after(1, collapsed).trust(), Trust::doubtful);
  EXPECT_EQ(after(3, collapsed).trust(), Trust::lost);
}

TEST_F(Review, ALargeMonteCarloErrorIsToldOnce) {
  Warnings warnings = after(5, [](Report& report) { report.estimate.log_likelihood_se = 2; });
  EXPECT_EQ(warnings.kinds["Monte Carlo error"].count, 1U);
  EXPECT_EQ(warnings.trust(), Trust::doubtful);
}

TEST_F(Review, GrowthIsABlowUpOnlyIfTheDataDoNotFollow) {
  after(1, [](Report& /*report*/) {});
  EXPECT_EQ(after(1, [](Report& report) { report.estimate.observed = report.estimate.mean = {1e20}; }).trust(),
            Trust::good);
  EXPECT_EQ(after(1, [](Report& report) { report.estimate.mean = {1e40}; }).kinds["blow-up"].trust, Trust::lost);
}

}  // namespace
}  // namespace ipf::impl
