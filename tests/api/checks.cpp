// The public API as an outside program sees it: only the installed header and the shared library.
#include <gtest/gtest.h>

#include <cmath>
#include <filesystem>
#include <ipf/ipf.hpp>
#include <numbers>

namespace {

ipf::Model random_walk(double noise = 2) {
  ipf::Model model(0, 1);
  const ipf::Real x = model.state("x", ipf::Distribution::normal(0, 1));
  model.add_noise(x, model.parameter("sigma", noise));
  model.observe("y", ipf::Distribution::normal(x, ipf::Model::column("error")));
  return model;
}

TEST(Api, OneStepOfALinearModelIsExactOnASplitCommunicator) {
  int rank = 0;
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm part = MPI_COMM_NULL;
  MPI_Comm_split(MPI_COMM_WORLD, rank % 2, 0, &part);
  ipf::Filter filter(random_walk(), part, {"filter.method=implicit", "filter.particles=4000"});
  const double observed = 3 + rank % 2;  // each part has its own data
  const ipf::Estimate estimate = filter.assimilate(1, {{"y", observed}, {"error", 2}});
  EXPECT_NEAR(estimate.log_likelihood, -0.5 * (observed * observed / 9 + std::log(2 * std::numbers::pi * 9)), 1e-12);
  EXPECT_NEAR(estimate.mean[0], observed * 5 / 9, 4 * std::sqrt(20.0 / 9 / 4000));
  EXPECT_EQ(filter.assimilate(2, {}).log_likelihood, estimate.log_likelihood);
  MPI_Comm_free(&part);
}

TEST(Api, ALinearModelIsExactByDefault) {
  ipf::Filter filter(random_walk(), MPI_COMM_WORLD);
  filter.assimilate(1, {{"y", 3}, {"error", 2}});  // leaves the mean 15/9 and the variance 20/9
  const ipf::Estimate estimate = filter.assimilate(2, {{"y", 0}, {"error", 1}});
  EXPECT_NEAR(estimate.mean[0], 15.0 / 65, 1e-14);
  EXPECT_NEAR(estimate.sd[0], std::sqrt(56.0 / 65), 1e-14);

  ipf::Model curved(0, 1);
  const ipf::Real x = curved.state("x", 1);
  curved.set_drift(x, x * x);
  EXPECT_THROW(ipf::Filter(curved, MPI_COMM_WORLD, {"filter.method=kalman"}), std::invalid_argument);
}

TEST(Api, LoadingTakesTheStoredMethodUnlessAnotherIsAskedFor) {
  for (const std::string setting : {"filter.method=bootstrap", "filter.method=implicit", "filter.method=kalman"}) {
    ipf::Filter first(random_walk(), MPI_COMM_WORLD, {setting, "filter.refresh=off"});
    first.assimilate(1, {{"y", 3}, {"error", 2}});
    first.save("first.h5");
    ipf::Filter second(random_walk(), MPI_COMM_WORLD);
    second.load("first.h5");
    EXPECT_EQ(second.assimilate(2, {{"y", 0}, {"error", 1}}).mean, first.assimilate(2, {{"y", 0}, {"error", 1}}).mean);
  }
  ipf::Filter other(random_walk(), MPI_COMM_WORLD, {"filter.method=implicit"});
  EXPECT_THROW(other.load("first.h5"), std::invalid_argument);
}

template <class Number>
Number tangled(Number x) {
  using std::abs, std::atan, std::atan2, std::cos, std::exp, std::lgamma, std::log, std::log10, std::max, std::min;
  using std::pow, std::sin, std::sqrt, std::tan, std::tanh;
  for (int k = 0; k < 100; ++k) x = ipf::where(x > 0.5, sin(x) * cos(x), x + x / 2);  // 2^100 paths, if not shared
  x += exp(-x) - log(x) * log10(x) + sqrt(abs(x)) + tan(x) + atan(x) + tanh(x) + lgamma(x) + pow(x, 1.3) +
       atan2(x, Number(2));
  x -= min(x, Number(1)) - max(x, Number(9)) + (x < 1) + 2 * (x <= 9) + 4 * (x >= 1);
  x *= x;
  return x /= 7;
}

TEST(Api, ATemplateMeansTheSameWithDoublesAndWithReals) {
  ipf::Model model(0, 1);
  const ipf::Real x = model.state("x", 0.1);
  const ipf::Real y = model.state("y", 0);
  model.set_next(x, tangled(x));
  model.set_next(y, ipf::next(x) + ipf::Model::time());
  const ipf::Estimate estimate = ipf::Filter(model, MPI_COMM_WORLD).assimilate(1, {});
  EXPECT_NEAR(estimate.mean[0], tangled(0.1), 1e-9);
  EXPECT_EQ(estimate.mean[1], estimate.mean[0]);
}

TEST(Api, DrawsResetsAndCensoring) {
  ipf::Model model(0, 0.25);
  const ipf::Real arrivals = model.draw("arrivals", ipf::Distribution::poisson(3 * ipf::Model::dt()));
  const ipf::Real total = model.state("total", 0);
  model.set_next(total, total + ipf::round(arrivals));
  model.set_reset(total);
  model.observe("y", ipf::Distribution::laplace(total, 0.01));
  model.censor("y", 0.5);
  ipf::Filter filter(model, MPI_COMM_WORLD, {"filter.particles=20000", "filter.method=bootstrap"});
  filter.assimilate(1, {});
  EXPECT_NEAR(filter.assimilate(2, {}).mean[0], 3, 0.05);
  EXPECT_NEAR(filter.assimilate(3, {{"y", 0}}).log_likelihood, -3, 0.13);  // no arrival; four standard errors
}

TEST(Api, EventsExitsAndTotals) {
  using ipf::Real;
  ipf::Model model(0, 0.5);
  const Real ill = model.state("ill", 0);
  const Real dead = model.state("dead", 0);
  const std::vector<Real> exits = model.exits(ill, {{"recovering", 3}, {"dying", 1}});
  model.set_next(ill, ill - exits[0] - exits[1]);
  model.set_next(dead, dead + exits[1]);
  model.set_reset_after(dead, "y");
  model.event("arrival", {0.9}, {1000}, [&](const Real& count) { return std::vector{std::pair(ill, ill + count)}; });
  model.observe("y", ipf::Distribution::rounded_normal(dead, 1e6));
  ipf::Filter filter(model, MPI_COMM_WORLD, {"filter.method=bootstrap"});
  filter.assimilate(1, {});
  EXPECT_NEAR(filter.assimilate(1.2, {{"y", 100}}).mean[1], 250 * (1 - std::exp(-1.2)), 2);
  EXPECT_NEAR(filter.assimilate(9, {}).mean[1], 250 * std::exp(-1.2), 2);
}

TEST(Api, MatricesSumsAndLongTables) {
  ipf::Model model(0, 1);
  const ipf::Real i = ipf::Model::index();
  const ipf::Real moves = model.array_parameter("A", {2, 2}, {1, 2, 0, 1});
  const ipf::Real spread = model.array_parameter("P", {2, 2}, {4, 1, 1, 1});
  const ipf::Real x = model.state("x", ipf::Distribution::multivariate_normal(where(i == 0, 1, 3), spread));
  model.set_size(x, 2);
  model.set_next(x, ipf::sum_over([&](const ipf::Real& m) { return moves(i, m) * x[m]; }));
  model.observe("y", ipf::Distribution::normal(x[ipf::Model::column("site")], 2));
  // After a step the mean is (7, 3) and the covariance (12, 3; 3, 1). Two values of sd 2 are one of variance 2.
  const ipf::Estimate estimate =
      ipf::Filter(model, MPI_COMM_WORLD).assimilate_rows(1, {{{"y", 13}, {"site", 0}}, {{"y", 15}, {"site", 0}}});
  EXPECT_NEAR(estimate.mean[0], 13, 1e-12);
  EXPECT_NEAR(estimate.mean[1], 4.5, 1e-12);
  EXPECT_THROW(ipf::Filter(model, MPI_COMM_WORLD).assimilate(1, {{"y", 1}, {"site", 2}}), std::invalid_argument);
}

TEST(Api, FieldsOnAGrid) {
  ipf::Model model(0, 1);
  const ipf::Real u = model.state("u", ipf::Distribution::normal(0, 1));
  model.set_grid({u}, {{4, 0.5, 0, "zero"}, {3, 2, 10, "zero"}});
  model.set_correlation(u, 0, 1.5);
  model.set_next(u, u(ipf::Model::index(0) + 1, ipf::Model::index(1)));
  model.observe("y", ipf::Distribution::normal(ipf::at(u, {0, 10}), 1));
  const ipf::Estimate estimate = ipf::Filter(model, MPI_COMM_WORLD).assimilate(1, {{"y", 2}});
  EXPECT_NEAR(estimate.mean[1 * 3 + 1], std::exp(-(0.25 + 4) / (2 * 1.5 * 1.5)), 1e-9);
  EXPECT_EQ(estimate.sd[3 * 3 + 1], 0);  // it came in from past the wall
}

TEST(Api, MisuseThrowsAndLeavesTheFilterUsable) {
  EXPECT_THROW(ipf::Filter(random_walk(-1), MPI_COMM_WORLD), std::invalid_argument);
  EXPECT_THROW(ipf::Filter(random_walk(), MPI_COMM_WORLD, {"filter.particle=3"}), std::invalid_argument);
  ipf::Filter filter(random_walk(), MPI_COMM_WORLD);
  filter.assimilate(1, {});
  filter.save("walk.h5");
  EXPECT_THROW(filter.assimilate(1, {}), std::invalid_argument);
  EXPECT_THROW(filter.assimilate(2, {{"z", 1}}), std::invalid_argument);
  EXPECT_THROW(filter.assimilate(2, {{"y", 1}, {"error", -1}}), std::invalid_argument);
  EXPECT_THROW(filter.load("absent.h5"), std::runtime_error);
  EXPECT_THROW(ipf::Filter(random_walk(3), MPI_COMM_WORLD).load("walk.h5"), std::invalid_argument);
  EXPECT_THROW(filter.assimilate(2, {{"y", 1e200}, {"error", 1}}), std::runtime_error);
  EXPECT_THROW(filter.save("walk.h5"), std::runtime_error);
  filter.load("walk.h5");
  EXPECT_EQ(filter.assimilate(2, {{"y", 1}, {"error", 1}}).time, 2);
}

}  // namespace

int main(int argc, char** argv) {
  MPI_Init(&argc, &argv);
  testing::InitGoogleTest(&argc, argv);
  const int status = RUN_ALL_TESTS();
  MPI_Finalize();
  return status;
}
