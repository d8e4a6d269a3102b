#include <rapidcheck.h>

#include <cmath>
#include <numbers>

#include "model/distributions/covariance.hpp"
#include "sampling/free_run.hpp"
#include "support/models.hpp"

namespace ipf::impl {
namespace {

/// The states after a few steps, their log-likelihood, and the predictions.
std::vector<double> outcome_of(Stepper& stepper, const std::vector<double>& columns) {
  constexpr std::size_t lanes = 11;
  const Model& model = stepper.model();
  Row row(model.row_size());
  for (std::size_t k = 0; const std::size_t position : model.positions())
    row[position] = ++k % 5 == 0 ? not_a_number : 1;
  for (std::size_t k = 0; k < columns.size(); ++k) row[model.symbols().columns.at(k).positions[0]] = columns[k];
  const Observation observation{3, "3", {row}};
  std::vector<Step> steps;
  model.times().append_steps(std::nullopt, observation, steps);
  Block states(model.state_count(), lanes);
  Block results(1 + 2 * model.channel_count(), lanes);
  FreeRun(stepper).propose(steps, {states.view(), 5, lanes}, {7, Purpose::reference, 0}, results.row(0));
  stepper.predict(3, row, states.view(), results.view(1), lanes, 0, model.channel_count());
  std::vector<double> all;
  for (const Block* block : {&states, &results}) {
    for (std::size_t k = 0; k < block->rows(); ++k) all.insert(all.end(), block->row(k), block->row(k) + lanes);
  }
  return all;
}

TEST(Arrays, LoopsAndUnrolledCodeGiveTheSameBits) {
  const std::vector<std::pair<std::string, std::vector<double>>> cases{
      {R"toml(state.x = {size = 300, initial = "normal(sin(i), 0.1)", drift = "((x[i+1] - x[i-2]) * x[i-1] - x + 1) / 30", noise = 0.1}
          observe.y = {distribution = "student_t(3, x, 1 + i / 7)", stride = 3, offset = 1})toml",
       {}},
      {R"toml(parameters = {C = [[0, 1, 0.5], [1, 0, 2], [0.5, 2, 0]], next_to = [2, 0, 1]}
          define.flux = "x[i+1] - x"
          state.x = {labels = ["a", "b", "c"], initial = "multivariate_normal(i, exp(-abs(i - j)))", noise = {x = 0.1, wind = "i"}, drift = "0.1 * (sum(C[i, m] * (x[m] - x[i]), m) + flux[i-1] + x[next_to[i]] - sum(x^2) / 30)"}
          state.s = {initial = "x['b']", next = "s + next(x[2]) / 3", min = 0}
          observe.y.distribution = "normal(flux[site] + s, 1)"
          observe.z.distribution = "multivariate_normal(x, C + 3 * (i == j))")toml",
       {2}},
      {R"toml(grid = {size = [7, 70], spacing = [0.5, 2], boundary = ["zero", "nearest"]}
          state.u = {grid = true, initial = "lognormal(0, 0.2)", initial_correlation = 3, noise = 0.1, noise_correlation = 7, drift = "(3 + u[i+1, j]) / 70 - (u[i, j-1] - u) / 9 + (i > 0) * log(u^2 * i) / 99"}
          observe.y.distribution = "normal(at(u^2, east, north), 1)"
          observe.z = {distribution = "normal(if(i == j, u, 1) / 3, 1)", stride = 2})toml",
       {1.3, 77.7}},
      {R"toml(grid = {size = 3, boundary = "zero"}
          parameters = {C = [[0, 1, 0], [0, 0, 0], [1, 2, 0]], w = [0, 1, 1]}
          define = {isolated = "sum(C[i, m] * x[m], m) / sum(C[i, m] * x[m]^2, m)", masked = "(w * x + w * x[i+1]) / (w * x)"}
          state.x = {grid = true, initial = "uniform(1, 2)", next = "1 + isolated + x[i-1]^2 / x[i-1] + masked"})toml",
       {}},
      {R"toml(draw = {births = "poisson(0.3 * n[i-1] * dt)", deaths = "binomial(n, 0.2)"}
          state.n = {size = 9, initial = "poisson(20 + i)", next = "n + births - deaths[i+1]"}
          state.total = {initial = 0, next = "total + sum(births) + n[mod(total, 9)]", reset = true}
          observe.y.distribution = "poisson(n / 10 + 1)")toml",
       {}}};
  for (const auto& [body, columns] : cases) {
    for (const std::string scheme : {"euler", "rk4", "balanced"}) {
      TestModel model(spec_from(body, {"time.scheme=" + scheme}));
      const std::vector<double> looped = outcome_of(*std::make_unique<Stepper>(model), columns);
      EXPECT_TRUE(std::ranges::all_of(looped, [](double x) { return std::isfinite(x); })) << body;
      EXPECT_TRUE(looped == outcome_of(model.stepper, columns)) << scheme << ": " << body;
    }
  }
}

TEST(Arrays, EachLaneMayHaveParametersOfItsOwn) {
  constexpr std::size_t lanes = 5;
  const Step step{0, 1};
  for (const std::string error : {"student_t(4, x / a, b)", "multivariate_normal(x / a, b * (i == j) + 0.1)"}) {
    const std::string body =
        "parameters = {a = 1, w = [1, 2, 3], b = 1}\n"
        "state.x = {size = 3, initial = 0, drift = 'exp(-a) * w * x[i+1] / b', noise = 'b'}\n"
        "observe.y.distribution = '" +
        error + "'";
    TestModel model(spec_from(body));
    const Observation observation = observation_of(model, 1, {0.5, 1, 2});
    Block inputs(6, lanes);  // states, then noises
    RandomStream(3, Purpose::reference, 0).normals(0, 6, 0, lanes, inputs.view());
    Block parameters(2, lanes, 1);
    for (std::size_t k = 0; k < 2 * lanes; ++k) parameters.row(k % 2)[k / 2] = 0.3 * static_cast<double>(k + 1);
    const auto outcome = [&](Stepper& stepper, View own, std::size_t lane) {
      Block results(4, lanes);
      stepper.advance(step, inputs.view(), inputs.view(3), results.view(), lanes, own);
      stepper.add_log_likelihood(observation, results.view(), results.row(3), lanes, own);
      return std::array{results.row(0)[lane], results.row(2)[lane], results.row(3)[lane]};
    };
    const std::unique_ptr<Stepper> loops = std::make_unique<Stepper>(model);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      TestModel alone(spec_from(body, {fmt::format("parameters.a={}", parameters.row(0)[lane]),
                                       fmt::format("parameters.b={}", parameters.row(1)[lane])}));
      EXPECT_EQ(outcome(model.stepper, parameters.view(), lane), outcome(alone.stepper, {}, lane)) << error;
      EXPECT_EQ(outcome(*loops, parameters.view(), lane), outcome(alone.stepper, {}, lane)) << error;
    }
    EXPECT_TRUE(std::ranges::equal(loops->evaluator().parameters(), model.parameters()));
  }
}

TEST(Arrays, TheBalancedSchemeSeesAStateThroughSumsAndOtherStates) {
  TestModel model(
      spec_from("state.x = {size = 2, initial = 0, drift = '-sum(x^2) - x[i+2] - next(y)'}\n"
                "state.y = {size = 2, initial = 0, next = '5 * x + x[i+1]'}",
                {"time.scheme=balanced"}));
  std::vector<double> states{1, 2, 0, 0};
  std::vector<double> next(4);
  model.stepper.advance_one({0, 1}, {states.data()}, {}, {next.data()});
  EXPECT_DOUBLE_EQ(next[0], 1 + (-5.0 - 1 - 7) / (1 + 2 + 1 + 5));
  EXPECT_DOUBLE_EQ(next[1], 2 + (-5.0 - 2 - 11) / (1 + 4 + 1 + 5));
}

/// The covariance of one element of a field with each.
std::vector<double> covariances_with(std::size_t element, const Axes& axes, double length) {
  Arrays arrays;
  std::size_t count = 0;
  const ArrayId field = normal_field(arrays, axes, length, count);
  Loops loops(arrays);
  std::vector<double> noises(count);
  std::vector<double> values(element_count(axes));
  std::vector<double> sums(values.size());
  for (double& noise : noises) {
    noise = 1;
    loops.begin({.noises = {noises.data()}});
    loops.evaluate(field, {values.data()});
    for (std::size_t k = 0; k < sums.size(); ++k) sums[k] += values[k] * values[element];
    noise = 0;
  }
  return sums;
}

TEST(Arrays, ACorrelationLengthGivesItsBellOnAnyAxis) {
  EXPECT_TRUE(rc::check([] {
    const auto size = *rc::gen::resize(100, rc::gen::inRange<std::size_t>(1, 200));
    const double length = 0.05 * std::exp(*rc::gen::resize(100, rc::gen::inRange(0, 90)) / 10.0);
    const bool wraps = *rc::gen::arbitrary<bool>();
    const std::size_t element = *rc::gen::resize(100, rc::gen::inRange<std::size_t>(0, size));
    const auto bell = [&](double cells) {
      double sum = 0;
      for (int turn = wraps ? -8000 : 0; turn <= (wraps ? 8000 : 0); ++turn)
        sum += std::exp(-0.5 * std::pow(0.5 * (cells + turn * static_cast<double>(size)) / length, 2));
      return sum;
    };
    const GridAxis line{"x", 0.5, 0, wraps ? Boundary::wrap : Boundary::zero};
    const std::vector<double> found =
        covariances_with(element, {{size, nullptr, std::make_shared<GridAxis>(line)}}, length);
    for (std::size_t k = 0; k < size; ++k)
      RC_ASSERT(std::abs(found[k] - bell(static_cast<double>(k) - static_cast<double>(element)) / bell(0)) < 1e-6);
  }));
}

TEST(Arrays, OnASphereTheCorrelationFollowsTheDistanceInKilometres) {
  constexpr double radians = std::numbers::pi / 180;
  const Axis longitudes{72, nullptr,
                        std::make_shared<GridAxis>(GridAxis{"lon", 5, 0, Boundary::wrap, GridAxis::Kind::longitude})};
  const Axis latitudes{15, nullptr,
                       std::make_shared<GridAxis>(GridAxis{"lat", 5, 20, Boundary::nearest, GridAxis::Kind::latitude})};
  for (const bool lon_first : {true, false}) {
    const auto place = [&](std::size_t i, std::size_t j) { return lon_first ? i * 15 + j : j * 72 + i; };
    const std::vector<double> found =
        covariances_with(place(0, 7), lon_first ? Axes{longitudes, latitudes} : Axes{latitudes, longitudes}, 600);
    for (std::size_t k = 0; k < found.size(); ++k) {
      const std::size_t j = k % 15;
      const std::size_t i = k / 15;
      const double latitude = radians * latitudes.grid->coordinate(j);
      const double cosine =
          std::sin(55 * radians) * std::sin(latitude) +
          std::cos(55 * radians) * std::cos(latitude) * std::cos(radians * longitudes.grid->coordinate(i));
      EXPECT_NEAR(found[place(i, j)], std::exp(-0.5 * std::pow(6371 * std::acos(std::min(cosine, 1.0)) / 600, 2)), 0.01)
          << i << " " << j;
    }
  }
}

}  // namespace
}  // namespace ipf::impl
