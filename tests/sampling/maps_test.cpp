#include <Eigen/LU>
#include <cmath>
#include <numbers>

#include "filter/analysis/settings.hpp"
#include "sampling/proposer.hpp"
#include "support/models.hpp"

namespace ipf::impl {
namespace {

/// A problem with one or two noises, and the same written out by hand for quadrature.
struct Case {
  std::string name, config;
  double steps, observed;
  std::size_t unknowns;
  /// The last value of the first state, and the observation's mean.
  std::pair<double, double> (*outcome)(double, double);
};

const std::vector<Case>& cases() {
  static const std::vector<Case> all{
      {"scalar",
       "state.x = {initial = 0.5, next = 'x', noise = 0.4}\nobserve.b.distribution = 'normal(x + 0.2 * sin(x), 0.5)'",
       1, 1.2, 1,
       [](double w, double) { return std::pair(0.5 + 0.4 * w, 0.5 + 0.4 * w + 0.2 * std::sin(0.5 + 0.4 * w)); }},
      {"vector",
       "state.x = {initial = 0.5, next = 'x', noise = 0.4}\nstate.y = {initial = 1, next = 'y + 0.5 * next(x)', noise "
       "= 0.3}\nobserve.b.distribution = 'normal(x / 2 + 0.3 * sin(y), 0.5)'",
       1, 1.2, 2,
       [](double w, double v) {
         const double x = 0.5 + 0.4 * w;
         return std::pair(x, x / 2 + 0.3 * std::sin(1 + 0.5 * x + 0.3 * v));
       }},
      {"window",
       "state.x = {initial = 0.5, drift = '-0.3 * sin(x)', noise = '0.3 + 0.03 * tanh(x)'}\nobserve.b.distribution = "
       "'normal(x, 0.5)'",
       2, 1.2, 2, [](double w, double v) {
         const auto step = [](double x, double noise) {
           return x - 0.3 * std::sin(x) + (0.3 + 0.03 * std::tanh(x)) * noise;
         };
         return std::pair(step(step(0.5, w), v), step(step(0.5, w), v));
       }}};
  return all;
}

class EveryMap : public testing::TestWithParam<std::tuple<int, int>> {
 protected:
  EveryMap() {
    model.times().append_steps(0, observation, steps);
    problem.pose({steps});
    reference.normals = Block(problem.unknowns(), solver_lanes);
  }

  const Draw& draw(std::size_t lanes) {
    problem.load(start.view(), lanes);
    result.notes = {};
    map->sample(reference, result);
    return result;
  }

  static Block initial_states(TestModel& model) {
    Block states(model.state_count(), solver_lanes);
    model.stepper.advance({.initial = true}, Block(states).view(), {}, states.view(), solver_lanes);
    return states;
  }

  const MapKind kind = static_cast<MapKind>(std::get<0>(GetParam()));
  const Case& given = cases()[static_cast<std::size_t>(std::get<1>(GetParam()))];
  TestModel model{spec_from(given.config)};
  Observation observation = observation_of(model, given.steps, {given.observed});
  std::vector<Step> steps;
  PathProblem problem{model.stepper};
  std::unique_ptr<Map> map = make_map(kind, problem);
  Block start = initial_states(model);
  Reference reference;
  Draw result;
};

TEST_P(EveryMap, AgreesWithQuadrature) {
  ASSERT_EQ(map->objection(), "");
  std::array<double, 3> exact{};
  constexpr double spacing = 0.05;
  for (int i = -160; i <= 160; ++i) {
    for (int j = -160; j <= 160; ++j) {
      const auto [x, mean] = given.outcome(i * spacing, j * spacing);
      const double z = (given.observed - mean) / 0.5;
      const double mass = std::exp(-0.5 * ((i * i + j * j) * spacing * spacing + z * z)) * spacing * spacing /
                          (0.5 * std::pow(2 * std::numbers::pi, 1.5));
      exact = {exact[0] + mass, exact[1] + mass * x, exact[2] + mass * x * x};
    }
  }
  const double mean = exact[1] / exact[0];
  const double variance = exact[2] / exact[0] - mean * mean;

  // Each of these has mean zero if the likelihood, the mean and the variance are right.
  constexpr std::size_t count = 32768;
  std::array<double, 3> sums{};
  std::array<double, 3> squares{};
  const RandomStream stream(1, Purpose::reference, 0);
  for (std::size_t first = 0; first < count; first += solver_lanes) {
    stream.normals(0, problem.unknowns(), first, solver_lanes, reference.normals.view());
    for (std::size_t lane = 0; lane < solver_lanes; ++lane) reference.choice[lane] = stream.uniform(first + lane);
    const Draw& drawn = draw(solver_lanes);
    for (std::size_t lane = 0; lane < solver_lanes; ++lane) {
      const double weight = std::exp(drawn.log_weight[lane]) / exact[0];
      const double offset = problem.state(drawn.path, problem.steps()).row(0)[lane] - mean;
      const std::array errors{weight - 1, weight * offset, weight * (offset * offset - variance)};
      for (std::size_t k = 0; k < 3; ++k)
        std::tie(sums[k], squares[k]) = std::pair(sums[k] + errors[k], squares[k] + errors[k] * errors[k]);
    }
  }
  EXPECT_LT(squares[0] / count, 0.3) << "the weights should be fairly even, or the checks below are weak";
  for (std::size_t k = 0; k < 3; ++k) EXPECT_NEAR(sums[k], 0, 4 * std::sqrt(squares[k])) << "moment " << k;
}

TEST_P(EveryMap, JacobianAgreesWithDifferencing) {
  const std::size_t n = given.unknowns;
  // On this terrain `auto` draws 98% by the map that choice 0 picks, and 2% from the model.
  reference.terrain = Terrain::nearly_quadratic;
  const double model_share = kind == MapKind::automatic ? 0.02 : 0;
  for (std::size_t trial = 0; trial < 20; ++trial) {
    constexpr double nudge = 1e-5;
    double squared = 0;
    for (std::size_t k = 0; k < n; ++k) {
      double* row = reference.normals.row(k);
      std::fill_n(row, solver_lanes, RandomStream(2, Purpose::reference, 0).normal(trial, k));
      squared += row[0] * row[0];
      row[1 + 2 * k] += nudge;
      row[2 + 2 * k] -= nudge;
    }
    const Draw& drawn = draw(1 + 2 * n);
    Eigen::Matrix2d derivative = Eigen::Matrix2d::Identity();
    for (std::size_t k = 0; k < n * n; ++k) {
      const double* row = drawn.path.noises.row(k / n) + 2 * (k % n);
      derivative(static_cast<int>(k / n), static_cast<int>(k % n)) = (row[1] - row[2]) / (2 * nudge);
    }
    const double by_map = std::exp(-squared / 2) / std::abs(derivative.determinant());
    const double by_model = std::exp(-drawn.path.cost[0] - drawn.path.log_likelihood[0]);
    EXPECT_NEAR(drawn.log_weight[0],
                -drawn.path.cost[0] - std::log((1 - model_share) * by_map + model_share * by_model), 1e-4)
        << "trial " << trial;
  }
}

TEST_P(EveryMap, ALaneDoesNotDependOnItsNeighbours) {
  RandomStream(3, Purpose::reference, 0).normals(0, problem.unknowns(), 0, solver_lanes, reference.normals.view());
  for (std::size_t lane = 1; lane < solver_lanes; ++lane)
    start.row(0)[lane] = lane == 5 ? not_a_number : static_cast<double>(lane) - 30;
  const double among_others = draw(solver_lanes).log_weight[0];
  EXPECT_EQ(draw(1).log_weight[0], among_others);
}

INSTANTIATE_TEST_SUITE_P(Maps, EveryMap,
                         testing::Combine(testing::Range(0, static_cast<int>(map_names.size())), testing::Range(0, 3)),
                         [](const auto& test) {
                           return name_of(std::get<0>(test.param), map_names) + "_" +
                                  cases()[static_cast<std::size_t>(std::get<1>(test.param))].name;
                         });

}  // namespace
}  // namespace ipf::impl
