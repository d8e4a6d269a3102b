#include "filter/particles/rejuvenation/rejuvenation.hpp"

#include <set>

#include "inference/statistics.hpp"
#include "support/models.hpp"

namespace ipf::impl {
namespace {

using Phase = Rejuvenation::Phase;

/// The parts of a particle filter, to be driven by hand.
struct ParticleRig {
  ParticleRig(const std::string& body, const FilterSettings& settings)
      : model(spec_from(body)), parts{model.stepper, settings, alone, {}, model.parameters()} {
    parts.evaluator.enter_parameters(parts.parameters);
    population.start();
  }

  /// Lays out and records the window that ends `gap` steps on.
  void open(double gap, const std::vector<double>& values) {
    window = {observation_of(model, state.time.value_or(0) + gap, values)};
    model.times().append_steps(state.time, window.observation, window.steps);
    rejuvenation.record(window);
  }

  /// One cycle. With `for_good`, it activates the rejuvenation.
  Phase cycle(double gap, const std::vector<double>& values, std::optional<bool> for_good = {}) {
    open(gap, values);
    propagation.aim(window);
    rejuvenation.is_active() ? rejuvenation.cross(window, estimate) : propagation.cross(window, {}, estimate);
    if (for_good)
      rejuvenation.activate(window, *for_good ? Rejuvenation::Cause::selection : Rejuvenation::Cause::shortage,
                            estimate);
    population.summarise(estimate);
    if (rejuvenation.is_active()) rejuvenation.resample_and_move(window, estimate);
    state.time = window.observation.time;
    ++state.index;
    return rejuvenation.phase();
  }

  /// What the diversity count finds when only so many evenly spaced particles have weight.
  std::optional<Diversity::Shortage> shortage_with(std::size_t survivors) {
    open(1, {not_a_number});
    propagation.run_freely(window, {}, estimate);
    for (std::size_t k = 0; k < population.count(); ++k)
      state.log_weights.row(0)[k] = k % (population.count() / survivors) == 0 ? 0 : -500;
    population.take_up_weights();
    population.summarise(estimate);
    return diversity.look(window);
  }

  TestModel model;
  Communicator alone;
  FilterParts parts;
  FilterState& state = parts.state;
  Population population{parts};
  Propagation propagation{parts, population};
  Diversity diversity{parts, population};
  Rejuvenation rejuvenation{parts, population, propagation, diversity};
  Moves moves{parts, population, propagation.problem()};
  Budget budget{parts, moves};
  Window window;
  Estimate estimate;
};

std::string walk_with(const std::string& keys) {
  return "state.x = {initial = 'normal(0, 1)', next = 'x'" + keys + "}\nobserve.y.distribution = 'normal(x, 1)'\n";
}

// x0 and w are standard normals, and y = 3 is x0 + w plus a third. The likelihood to an exponent is still normal.
TEST(Moves, TheyKeepAConjugatePosteriorAndMakeCopiesDiffer) {
  constexpr std::size_t particles = 4000, copies = 4;
  for (const double exponent : {1.0, 0.25}) {
    const double variance = 1 / (0.5 + exponent);
    const double mean = variance * exponent * 3;
    ParticleRig rig(walk_with(", noise = 1"), {.particles = particles});
    rig.open(1, {3});
    Block& unknowns = rig.state.blocks[Past::unknowns_name] = Block(2, particles);
    rig.state.blocks[Past::start_name] = rig.state.states;
    const RandomStream exact(1, Purpose::truth, 0);
    for (std::size_t k = 0; k < particles; ++k) {
      const double end = rig.state.states.row(0)[k] = mean + std::sqrt(variance) * exact.normal(k / copies);
      unknowns.row(0)[k] = end / 2 + std::sqrt(0.5) * exact.normal(k / copies, 1);
      unknowns.row(1)[k] = end - unknowns.row(0)[k];
    }
    Past past(rig.parts, 0);
    const Moves::Outcome outcome =
        rig.moves.run(past, exponent, {.correlation = 0, .margin = 40, .most_sweeps = 40}, {2, Purpose::refresh, 0});

    const double* ends = rig.state.states.row(0);
    RunningMoments end, start, apart;
    for (std::size_t k = 0; k < particles; ++k) {
      end.add(ends[k]);
      start.add(unknowns.row(0)[k]);
      if (k % 2 == 0) apart.add(ends[k] - ends[k + 1]);
      ASSERT_NEAR(ends[k], unknowns.row(0)[k] + unknowns.row(1)[k], 1e-12);
    }
    // Four standard errors of independent draws from the true distribution.
    const auto expect_normal = [&](const RunningMoments& found, double true_mean, double true_variance) {
      const double sd = std::sqrt(true_variance);
      EXPECT_NEAR(found.mean(), true_mean, 4 * sd / std::sqrt(found.count)) << exponent;
      EXPECT_NEAR(found.sd(), sd, 4 * sd / std::sqrt(2 * found.count)) << exponent;
    };
    expect_normal(end, mean, variance);
    expect_normal(start, mean / 2, variance / 4 + 0.5);
    expect_normal(apart, 0, 2 * variance);
    EXPECT_EQ(std::set<double>(ends, ends + particles).size(), particles);
    EXPECT_LT(outcome.correlation, 4 / std::sqrt(particles));
    EXPECT_EQ(std::count(rig.state.log_weights.row(0), rig.state.log_weights.row(0) + particles, 0), particles);
  }
}

TEST(Budget, ThePastIsFullAtTheDocumentedNumberOfNoises) {
  const auto fullness = [](const FilterSettings& settings) {
    return ParticleRig(walk_with(", noise = 1"), settings).budget.fullness({.steps = 1024, .noises = 1024});
  };
  EXPECT_EQ(fullness({.particles = 100}), 0.5);
  EXPECT_EQ(fullness({.particles = 65536}), 2);  // a large ensemble has room for fewer
  EXPECT_EQ(fullness({.particles = 100, .refresh = Refresh::exact}), 0);
}

TEST(Budget, SpentWorkShortensThePastAndTheMovesUnlessTheyMustBeExact) {
  for (const Refresh refresh : {Refresh::automatic, Refresh::exact}) {
    ParticleRig rig(walk_with(", noise = 1"), {.particles = 100, .refresh = refresh});
    rig.open(1000, {0});
    const Past past(rig.parts, 0);
    const double fullness = rig.budget.fullness(past.size());
    const std::size_t sweeps = rig.budget.effort_for(past, 1).most_sweeps;
    EXPECT_FALSE(rig.budget.is_thrifty());
    rig.state.remember(RejuvenationState{.work = 1e9});
    EXPECT_EQ(rig.budget.is_thrifty(), refresh == Refresh::automatic);
    EXPECT_EQ(rig.budget.fullness(past.size()) > fullness, refresh == Refresh::automatic);
    EXPECT_EQ(rig.budget.effort_for(past, 1).most_sweeps < sweeps, refresh == Refresh::automatic);
  }
}

TEST(Budget, ANoisyModelWithBoundsIsMovedOnlyIfMoreParticlesWouldNotServe) {
  const ParticleRig smooth(walk_with(", noise = 1"), {});
  const ParticleRig bounded(walk_with(", noise = 1, min = 0"), {});
  const Diversity::Shortage mild{.row = 0, .families = 50, .has_noise = true};
  EXPECT_FALSE(smooth.budget.is_worth_beginning({}, false));
  EXPECT_TRUE(smooth.budget.is_worth_beginning({}, true));
  EXPECT_TRUE(smooth.budget.is_worth_beginning(mild, false));
  EXPECT_FALSE(bounded.budget.is_worth_beginning(mild, true));
  EXPECT_TRUE(bounded.budget.is_worth_beginning(Diversity::Shortage{0, 50, false}, false));
  EXPECT_TRUE(bounded.budget.is_worth_beginning(Diversity::Shortage{0, 14, true}, false));
  EXPECT_FALSE(bounded.budget.is_worth_beginning(Diversity::Shortage{0, 14, true, true}, false));
}

TEST(Diversity, ItCountsTheSurvivingValuesOfAStaticStateAndWhatMovesGiveBack) {
  for (const std::size_t survivors : {10U, 20U}) {
    ParticleRig rig(walk_with(""), {.particles = 2000});
    const Diversity::Shortage shortage = rig.shortage_with(survivors).value();
    EXPECT_NEAR(shortage.families, static_cast<double>(survivors), 0.5);  // the count is -1 / log(1 - 1 / survivors)
    EXPECT_FALSE(shortage.has_noise);
    EXPECT_EQ(shortage.is_severe(2000), survivors == 10);
    rig.diversity.moved(0.5);
    EXPECT_DOUBLE_EQ(rig.diversity.shortage_after_moves().value().families, 4 * shortage.families);
    rig.diversity.restart();
    EXPECT_EQ(rig.diversity.loss(), 0);
  }
}

TEST(Diversity, NothingIsShortAfterLittleSelectionOrWithEnoughNoise) {
  EXPECT_FALSE(ParticleRig(walk_with(""), {.particles = 2000}).shortage_with(1000));
  EXPECT_FALSE(ParticleRig(walk_with(", noise = 1"), {.particles = 2000}).shortage_with(10));
  EXPECT_TRUE(ParticleRig(walk_with(", noise = 0.01"), {.particles = 2000}).shortage_with(10).value().has_noise);
}

TEST(Diversity, ItFindsAStaticDifferenceOfTwoNoisyStates) {
  ParticleRig rig(
      "draw.w = 'normal(0, 1)'\nstate.x = {initial = 'normal(0, 1)', next = 'x + w'}\n"
      "state.z = {initial = 'normal(0, 1)', next = 'z + w'}\nobserve.y.distribution = 'normal(x, 1)'",
      {.particles = 2000});
  EXPECT_EQ(rig.shortage_with(10).value().row, 1U);
}

constexpr double past_filling_gap = 2100;  // steps

TEST(Rejuvenation, MovingEndsWhenTheNoiseIsEnoughUnlessItIsForGood) {
  for (const bool for_good : {false, true}) {
    ParticleRig rig(walk_with(", noise = 0.02"), {.particles = 200});
    EXPECT_EQ(rig.cycle(1, {0}), Phase::recording);
    EXPECT_EQ(rig.cycle(past_filling_gap, {0}, for_good), Phase::moving);
    EXPECT_EQ(rig.cycle(1000, {0}), for_good ? Phase::assumed_density : Phase::recording);
    EXPECT_EQ(rig.rejuvenation.is_approximate(), for_good);
  }
}

TEST(Rejuvenation, MovingEndsAtAWindowThatIsTooLongOrAfterUselessMoves) {
  ParticleRig too_long(walk_with(", noise = 0.02"), {.particles = 50});
  EXPECT_EQ(too_long.cycle(1, {0}, true), Phase::moving);
  EXPECT_EQ(too_long.cycle(2 * past_filling_gap, {0}), Phase::recording);

  ParticleRig useless(walk_with(", noise = 0.02"), {.particles = 50});
  EXPECT_EQ(useless.cycle(1, {0}, true), Phase::moving);
  useless.state.revise<RejuvenationState>([](auto& kept) { kept.failures = 5; });
  EXPECT_EQ(useless.cycle(1, {0}), Phase::recording);
  EXPECT_EQ(useless.cycle(1, {0}, true), Phase::recording);
}

// Before each window the state is copied into a new filter, as a checkpoint would be, and both must go on alike.
TEST(Rejuvenation, EveryPhaseSurvivesACopyOfTheStateAndTwoModesEndTheAssumedDensity) {
  const std::string body = walk_with(", noise = 0.02") + "observe.z.distribution = 'normal(x^2, 0.1)'";
  ParticleRig rig(body, {.particles = 200});
  const auto cycle_both = [&](double gap, const std::vector<double>& values, std::optional<bool> for_good = {}) {
    ParticleRig copy(body, rig.parts.settings);
    copy.state = rig.state;
    EXPECT_EQ(copy.rejuvenation.phase(), rig.rejuvenation.phase());
    EXPECT_EQ(copy.cycle(gap, values, for_good), rig.cycle(gap, values, for_good));
    EXPECT_EQ(copy.estimate.mean, rig.estimate.mean);
    EXPECT_EQ(copy.state.log_likelihood, rig.state.log_likelihood);
    return rig.rejuvenation.phase();
  };
  EXPECT_EQ(cycle_both(1, {0, not_a_number}), Phase::recording);
  EXPECT_EQ(cycle_both(past_filling_gap, {0, not_a_number}, true), Phase::moving);
  EXPECT_EQ(cycle_both(1, {0, not_a_number}), Phase::assumed_density);
  EXPECT_EQ(cycle_both(1, {0, not_a_number}), Phase::assumed_density);
  EXPECT_EQ(cycle_both(1, {0, 1}), Phase::moving);
  EXPECT_EQ(cycle_both(1, {0, 1}), Phase::moving);
}

}  // namespace
}  // namespace ipf::impl
