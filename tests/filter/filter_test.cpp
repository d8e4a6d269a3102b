#include "filter/filter.hpp"

#include <set>

#include "inference/statistics.hpp"
#include "support/models.hpp"

namespace {
std::size_t allocations = 0;
}

// Blocks, which hold everything that grows with the ensemble, use the aligned forms.
void* operator new(std::size_t bytes) {
  ++allocations;
  return std::malloc(bytes);
}
void* operator new(std::size_t bytes, std::align_val_t alignment) {
  ++allocations;
  return std::aligned_alloc(static_cast<std::size_t>(alignment), (bytes + 63) / 64 * 64);
}
[[gnu::noinline]] void operator delete(void* memory) noexcept { std::free(memory); }
[[gnu::noinline]] void operator delete(void* memory, std::size_t /*bytes*/) noexcept { std::free(memory); }

namespace ipf::impl {
namespace {

const char* const pendulum =
    "state.x = {initial = 'normal(0, 1)', drift = '-0.3 * sin(x)', noise = 0.3}\nobserve.y.distribution = 'normal(x, "
    "0.3)'";

TEST(Filter, AllocationsDoNotGrowWithTheParticles) {
  for (const Method method : {Method::implicit, Method::bootstrap}) {
    const auto allocations_in_a_cycle = [&](std::size_t particles) {
      TestModel model(spec_from(pendulum));
      Communicator alone;
      Filter filter(model.stepper,
                    {.method = method, .always_steer = true, .particles = particles, .resample_below = 1}, alone);
      for (const double time : {3, 6, 9}) filter.assimilate(observation_of(model, time, {0.5}));
      std::size_t fewest = FilterSettings::unlimited;  // now and then a cycle also looks at the diversity
      for (const double time : {12, 15, 18}) {
        const std::size_t before = allocations;
        filter.assimilate(observation_of(model, time, {0.5}));
        fewest = std::min(fewest, allocations - before);
      }
      return fewest;
    };
    EXPECT_LE(allocations_in_a_cycle(20000), allocations_in_a_cycle(200));
  }
}

TEST(Filter, BackwardSamplingLeavesMoreDistinctPastStates) {
  const auto distinct_oldest_states = [](bool backward) {
    TestModel model(spec_from(pendulum));
    Communicator alone;
    Filter filter(
        model.stepper,
        {.particles = 500, .resample = Resampling::multinomial, .resample_below = 1, .lag = 10, .backward = backward},
        alone);
    for (int time = 1; time <= 30; ++time) filter.assimilate(observation_of(model, time, {std::sin(time)}));
    const double* oldest = states_after(filter.state(), 0).row(0);
    return std::set<double>(oldest, oldest + 500).size();
  };
  EXPECT_LT(distinct_oldest_states(false), 100U);
  EXPECT_GT(distinct_oldest_states(true), 450U);
}

TEST(Filter, SubsetsKeepTheirTotalWeightAndTheirOwnParticles) {
  TestModel model(spec_from(pendulum));
  Communicator alone;
  Filter resampled(model.stepper, {.particles = 23, .resample_below = 1, .subset = 5}, alone);
  Filter plain(model.stepper, {.particles = 23, .resample_below = 0}, alone);
  for (Filter* filter : {&resampled, &plain}) filter->assimilate(observation_of(model, 1, {2}));
  for (std::size_t first = 0; first < 23; first += 5) {
    const std::size_t end = std::min<std::size_t>(first + 5, 23);
    const std::set<double> ancestors(plain.state().states.row(0) + first, plain.state().states.row(0) + end);
    double difference = 0;
    for (std::size_t i = first; i < end; ++i) {
      difference += std::exp(resampled.state().log_weights.row(0)[i]) - std::exp(plain.state().log_weights.row(0)[i]);
      EXPECT_EQ(resampled.state().log_weights.row(0)[i], resampled.state().log_weights.row(0)[first]);
      EXPECT_TRUE(ancestors.contains(resampled.state().states.row(0)[i]));
    }
    EXPECT_NEAR(difference, 0, 1e-15);
  }
}

TEST(Filter, TheRatioTriggerFiresJustWhenTheWeightsDifferByMore) {
  TestModel model(spec_from(pendulum));
  Communicator alone;
  const auto resamples = [&](double ratio, double* found_ratio) {
    Filter filter(model.stepper,
                  {.method = Method::bootstrap, .particles = 8, .resample_below = 0, .resample_ratio = ratio}, alone);
    const bool resampled = filter.assimilate(observation_of(model, 1, {0})).estimate[output::distinct] > 0;
    const auto [low, high] = std::ranges::minmax(std::span(filter.state().log_weights.row(0), 8));
    if (found_ratio != nullptr) *found_ratio = std::exp(high - low);
    return resampled;
  };
  double ratio = 0;
  EXPECT_FALSE(resamples(infinity, &ratio));
  EXPECT_TRUE(resamples(0.99 * ratio, nullptr));
  EXPECT_FALSE(resamples(1.01 * ratio, nullptr));
}

// Unbiasedness is what the pilot's choices, the mixture and the fallbacks must all preserve.
TEST(Filter, TheLikelihoodIsUnbiasedWithFewParticles) {
  TestModel model(
      spec_from("state.x = {initial = 'normal(0, 1)', next = '0.5 * x', noise = 1, min = -0.5}\nobserve.y.distribution "
                "= 'normal(x^2, 0.5)'"));
  Communicator alone;
  const auto likelihood = [&](const FilterSettings& settings, std::uint64_t repeats) {
    Filter filter(model.stepper, settings, alone);
    RunningMoments moments;
    for (std::uint64_t seed = 0; seed < repeats; ++seed) {
      filter.restart(seed);
      for (const auto& [time, value] : {std::pair(2.0, 1.0), {3, 0.2}, {5, 3}})
        filter.assimilate(observation_of(model, time, {value}));
      moments.add(std::exp(filter.state().log_likelihood));
    }
    return moments;
  };
  const RunningMoments reference = likelihood({.method = Method::bootstrap, .particles = 100000}, 20);
  for (const std::size_t particles : {3U, 400U}) {
    const RunningMoments found = likelihood({.particles = particles}, 12000 / (particles == 3 ? 3 : 40));
    EXPECT_NEAR(found.mean(), reference.mean(), 4 * std::hypot(found.standard_error(), reference.standard_error()))
        << particles;
    EXPECT_LT(found.standard_error(), 0.03 * reference.mean());
  }
}

}  // namespace
}  // namespace ipf::impl
