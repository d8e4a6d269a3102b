#include <cmath>
#include <numbers>

#include "support/models.hpp"

namespace ipf::impl {
namespace {

std::vector<double> stepped(TestModel& model, const std::vector<double>& states, const std::vector<double>& noises,
                            const Step& step) {
  Block from(states.size(), 1);
  Block drawn(noises.size(), 1);
  Block to = from;
  for (std::size_t i = 0; i < states.size(); ++i) *from.row(i) = states[i];
  for (std::size_t i = 0; i < noises.size(); ++i) *drawn.row(i) = noises[i];
  model.stepper.advance(step, from.view(), drawn.view(), to.view(), 1);
  std::vector<double> result;
  for (std::size_t i = 0; i < states.size(); ++i) result.push_back(*to.row(i));
  return result;
}

TEST(Model, SchemesFollowTheirFormulas) {
  const std::string decay = "state.x = {initial = 1, drift = '-2 * x', noise = '3 * x'}";
  const double kick = 3 * std::sqrt(0.1) * 0.5;
  for (const auto& [scheme, expected] : {std::pair("euler", 0.8 + kick),
                                         {"rk4", 1 - 0.2 + 0.02 - 0.008 / 6 + 0.0016 / 24 + kick},
                                         {"balanced", 1 + (-0.2 + kick) / 1.2},
                                         {"stiff", 2 / (1.1 * 1.1) - 1 / 1.2 + kick}}) {
    TestModel model(spec_from(decay, {std::string("time.scheme=") + scheme}));
    EXPECT_NEAR(stepped(model, {1}, {0.5}, {0, 0.1})[0], expected, 1e-15) << scheme;
  }
}

TEST(Model, RungeKuttaSeesTimeAndForcingWithinTheStep) {
  ModelSpec spec = spec_from("state.x = {initial = 0, drift = 't^3 + wind'}", {"time.scheme=rk4"});
  spec.forcings.push_back({"wind", {0, 4}, {0, 8}});
  TestModel model(spec);
  EXPECT_NEAR(stepped(model, {0}, {}, {1, 2})[0], (81.0 - 1) / 4 + (9 - 1), 1e-13);
}

TEST(Model, NextIsTheNewValueAfterNoiseAndFloor) {
  TestModel model(
      spec_from("state.x = {initial = 0, next = 'x + next(u) + 10 * u'}\nstate.u = {initial = 0, next = 'u', noise = "
                "2, min = -1}"));
  EXPECT_EQ(stepped(model, {100, 1}, {0.5}, {0, 1}), (std::vector<double>{112, 2}));
  EXPECT_EQ(stepped(model, {100, 1}, {-5}, {0, 1}), (std::vector<double>{109, -1}));
}

TEST(Model, StatesShareNamedNoiseSources) {
  TestModel model(
      spec_from("state.a = {initial = 0, noise = {a = 1, wind = 2}}\nstate.b = {initial = 0, noise = {wind = -3}}"));
  ASSERT_EQ(model.noise_count(false), 2U);
  EXPECT_EQ(stepped(model, {0, 0}, {1, 10}, {0, 4}), (std::vector<double>{42, -60}));
}

TEST(Model, ArraysWrapAroundAndObservationsStride) {
  TestModel model(
      spec_from("parameters.c = [10, 20, 30, 40]\ndefine.gap = 'x[i+1] - x'\nstate.x = {size = 4, initial = 'i', next "
                "= 'gap[i-1] + c'}\n"
                "observe.y = {distribution = 'normal(x[i], 1)', stride = 2, offset = 1}\nobserve.z.distribution = "
                "'normal(x[0] + gap[1], 1)'"));
  EXPECT_EQ(stepped(model, {1, 2, 4, 8}, {}, {0, 1}), (std::vector<double>{3, 21, 32, 44}));
  std::vector<std::string> names;
  for (std::size_t k = 0; k < model.channel_count(); ++k) names.push_back(model.channel_name(k));
  EXPECT_EQ(names, (std::vector<std::string>{"y[1]", "y[3]", "z"}));
}

TEST(Model, IntervalsAreCutIntoTheFewestEqualSteps) {
  const Model model(spec_from("state.x.initial = 0", {"time.step=0.01"}));
  EXPECT_EQ(model.times().step_count(23.52, 24), 48U);
  EXPECT_EQ(model.times().step_count(0, 0.481), 49U);
  EXPECT_EQ(model.times().step_count(0, 1e-9), 1U);
  EXPECT_EQ(model.times().step_count(3, 3), 0U);
  const Model map(spec_from("state.x = {initial = 0, next = 'x + 1'}"));
  EXPECT_TRUE(refuses([&] { map.times().require_crossing(0, 1.5, {}); }, "needs whole steps"));
}

struct DistributionCase {
  std::string text;
  double low, spacing, mean, variance;
};

// Quadrature of the density, and the draws, must both give the textbook moments.
TEST(Model, DensitiesAreNormalisedAndDrawsMatchThem) {
  const std::vector<DistributionCase> cases{
      {"normal(x, 2)", -30, 0.01, 3, 4},
      {"lognormal(x / 6, 0.5)", 0.005, 0.01, std::exp(0.625), (std::exp(0.25) - 1) * std::exp(1.25)},
      {"student_t(10, x, 2)", -200, 0.02, 3, 5},
      {"poisson(x)", 0, 1, 3, 3},
      {"negative_binomial(x, 2)", 0, 1, 3, 7.5},
      {"log_density(-abs(value - x) - log(2))", -40.0025, 0.005, 3, 2}};
  for (const auto& [text, low, spacing, mean, variance] : cases) {
    SCOPED_TRACE(text);
    TestModel model(spec_from("state.x.initial = 0\nobserve.y.distribution = '" + text + "'"));
    const Block state(1, 1, 3);
    constexpr std::size_t count = 20000;
    std::array<double, 3> integrals{};
    std::array<double, 2> drawn{};
    std::vector<double> arguments;
    for (const Expr argument : model.observed()[0].element.distribution.arguments)
      arguments.push_back(model.stepper.evaluator().evaluate(argument, {}, lane_of(state.view(), 0))[0]);
    for (std::size_t k = 0; k < count; ++k) {
      const double y = low + spacing * static_cast<double>(k);
      Block total(1, 1);
      model.stepper.add_log_likelihood(observation_of(model, 0, {y}), state.view(), total.row(0), 1);
      const double mass = std::exp(*total.row(0)) * spacing;
      integrals = {integrals[0] + mass, integrals[1] + mass * y, integrals[2] + mass * (y - mean) * (y - mean)};
      const double draw = sample(model.observed()[0].family(), arguments, {1, Purpose::measurement, 0}, k);
      drawn = {drawn[0] + draw / count, drawn[1] + (draw - mean) * (draw - mean) / count};
    }
    EXPECT_NEAR(integrals[0], 1, 1e-5);
    EXPECT_NEAR(integrals[1], mean, 1e-4);
    EXPECT_NEAR(integrals[2], variance, 1e-4);
    if (text.starts_with("log_density")) continue;
    EXPECT_NEAR(drawn[0], mean, 4 * std::sqrt(variance / count));
    EXPECT_NEAR(drawn[1], variance, 4 * variance * std::sqrt(8.0 / count));  // no kurtosis here exceeds 9
  }
}

TEST(Model, TheDensitysGradientTakesSpaceInProportionToTheObservations) {
  TestModel model(spec_from("state.x = {size = 4096, initial = 0}\nobserve.y.distribution = 'normal(x, 1)'"));
  // Forward differentiation keeps, for each node, an entry for each state that it depends on.
  const Expr neg_log_density = model.stepper.form().neg_log_density;
  std::vector<std::size_t> depth((*neg_log_density.graph).size());
  for (const std::uint32_t id : (*neg_log_density.graph).reachable({&neg_log_density, 1})) {
    for (const std::uint32_t operand : (*neg_log_density.graph)[id].arguments())
      depth[id] = std::max(depth[id], depth[operand] + 1);
  }
  EXPECT_LT(depth[neg_log_density.id], 25U);
}

TEST(Model, ItCannotChangeOnceBuilt) {
  const Model model(
      spec_from("state.x = {size = 9, initial = 0, drift = 'x[i+1]', min = 0}\nobserve.y.distribution = 'poisson(x)'"));
  const std::size_t size = model.symbols().graph.size();
  const std::unique_ptr<Stepper> stepper = std::make_unique<Stepper>(model);
  Block states(9, 1);
  stepper->advance({0, 1}, Block(9, 1, 2).view(), {}, states.view(), 1);
  EXPECT_EQ(*states.row(4), 4);
  EXPECT_EQ(stepper->unrolled().form().channels.size(), 9U);
  EXPECT_EQ(model.symbols().graph.size(), size);
  EXPECT_THROW(exp(model.observed()[0].neg_log_density), std::logic_error);
}

TEST(Model, AnAnglesResidualIsWrapped) {
  TestModel model(spec_from("state.x.initial = 0\nobserve.y = {distribution = 'normal(x, 0.1)', period = 'pi'}"));
  Block total(1, 1);
  model.stepper.add_log_likelihood(observation_of(model, 0, {1.5 - std::numbers::pi + 0.1}), Block(1, 1, 1.5).view(),
                                   total.row(0), 1);
  EXPECT_NEAR(*total.row(0), -0.5 - std::log(0.1 * std::sqrt(2 * std::numbers::pi)), 1e-12);
}

}  // namespace
}  // namespace ipf::impl
