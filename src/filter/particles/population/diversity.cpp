#include "filter/particles/population/diversity.hpp"

namespace ipf::impl {
namespace {

// Shares of the variance that new noise accounts for.
constexpr double ample_noise = 0.5;
constexpr double scant_noise = 0.3;
constexpr double hardly_any_noise = 0.1;

constexpr double diverged = 1e100;  // a run that gets so far is left out, before its square overflows
constexpr std::size_t most_states_together = 100;
constexpr std::size_t most_states_to_look_at = 50'000;  // a look takes about a hundred particles' memory on every rank

/// Pairs of runs from equal starts: half their sums and half their differences.
struct Twins {
  Block sums, differences;
  std::vector<double> usable;

  Twins(const Block& states, std::size_t pairs)
      : sums(states.rows(), pairs), differences(states.rows(), pairs), usable(pairs, 1) {
    for (std::size_t k = 0; k < pairs; ++k) {
      for (std::size_t i = 0; i < states.rows(); ++i) {
        if (!(std::abs(states.row(i)[2 * k]) + std::abs(states.row(i)[2 * k + 1]) < diverged)) usable[k] = 0;
      }
      for (std::size_t i = 0; i < states.rows() && usable[k] != 0; ++i) {
        sums.row(i)[k] = (states.row(i)[2 * k] + states.row(i)[2 * k + 1]) / 2;
        differences.row(i)[k] = (states.row(i)[2 * k] - states.row(i)[2 * k + 1]) / 2;
      }
    }
  }
};

/// The share of the variance that is noise, where a twin's half difference has half of the noise's variance.
double noise_share(double sum_sd, double difference_sd) {
  if (sum_sd == 0) return 1;
  return std::min(1.0, 2 * difference_sd * difference_sd / (sum_sd * sum_sd + difference_sd * difference_sd));
}

}  // namespace

/// Runs pairs of copies of some particles on through windows like this one, and sees how far they part. Each state is
/// judged by itself, and then given those before it, which finds slow combinations of fast states. All ranks do the
/// same.
Diversity::NoiseShare Diversity::least_noise_share(const Window& window, double windows) {
  const Model& model = parts_.model;
  const std::size_t m = model.state_count();
  const bool together = m <= most_states_together;
  constexpr std::size_t fewest_pairs = 48, most_windows = 32;  // more of both for states that are judged together
  const std::size_t pairs = together ? padded(2 * fewest_pairs + 4 * m) : fewest_pairs;
  const Sample starts = population_.sample(parts_.state.states, m, pairs, false);
  Block states(m, 2 * pairs);
  for (std::size_t i = 0; i < m; ++i) {
    for (std::size_t k = 0; k < 2 * pairs; ++k) states.row(i)[k] = starts.points.row(i)[k / 2 % starts.size()];
  }
  std::vector<Step> steps;
  std::ranges::copy_if(window.steps, std::back_inserter(steps), [](const Step& step) { return !step.initial; });
  if (steps.empty()) steps.push_back({window.observation.time, model.spec().step});

  const bool has_noise = model.noise_count(false) > 0;
  const double longest = has_noise ? std::min(windows, static_cast<double>(most_windows + (together ? m : 0))) : 1;
  NoiseShare slowest;
  for (std::size_t done = 1, next_look = 1;; ++done) {
    View no_noises;
    const RandomStream stream(parts_.stream(Purpose::renewal).bits(done), Purpose::renewal, 0);
    if (has_noise)
      copy_rows(free_run_.run(steps, {states.view(), 0, 2 * pairs}, stream, no_noises), states.view(), m, 2 * pairs);
    const bool last = static_cast<double>(done) >= longest;
    if (done < next_look && !last) continue;
    next_look *= 2;

    const Twins twins(states, pairs);
    if (std::ranges::count(twins.usable, 1) < static_cast<long>(pairs / 2)) return slowest;
    slowest = {};
    const auto consider = [&](std::size_t row, double share) {
      if (share < slowest.share) slowest = {share, row};
    };
    const auto sd_of = [&](const Block& points, std::size_t row) {
      return Gaussian::fit(points.view(row), 1, twins.usable).root[0][0];
    };
    for (std::size_t i = 0; i < m; ++i) consider(i, noise_share(sd_of(twins.sums, i), sd_of(twins.differences, i)));
    if (together && m > 1 && (last || slowest.share >= ample_noise)) {
      const Gaussian sums = Gaussian::fit(twins.sums.view(), m, twins.usable);
      const Gaussian differences = Gaussian::fit(twins.differences.view(), m, twins.usable);
      for (std::size_t i = 1; i < m; ++i) consider(i, noise_share(sums.root[i][i], differences.root[i][i]));
    }
    if (slowest.share >= ample_noise) return slowest;
    if (!last) continue;
    const double odds = slowest.share / (1 - slowest.share) * windows / longest;  // noise adds up as a random walk does
    return {odds / (1 + odds), slowest.row};
  }
}

double Diversity::lost_since(const Memory& memory) const {
  return std::max(0.0, population_.errors().selection() - memory.selection);
}

double Diversity::loss() const {
  const auto memory = recalled();
  return memory.loss + lost_since(memory);
}

void Diversity::mark(Memory memory, double loss) {
  memory.loss = loss;
  memory.selection = population_.errors().selection();
  memory.index = static_cast<double>(parts_.state.index);
  parts_.state.remember(memory);
}

std::optional<Diversity::Shortage> Diversity::look(const Window& window) {
  if (parts_.model.state_count() > most_states_to_look_at) return std::nullopt;
  auto memory = recalled();
  const auto particles = static_cast<double>(parts_.settings.particles);
  const double enough_families = std::min(particles / 8, 4 * std::sqrt(particles));
  const double windows = static_cast<double>(parts_.state.index) - memory.index;
  constexpr double longest_pause = 32;  // windows, after looks that found nothing
  const double pause = std::min(memory.quiet_looks * memory.quiet_looks, longest_pause);
  if (memory.loss >= 1 || lost_since(memory) * enough_families < 1 || windows < pause) return std::nullopt;

  const NoiseShare noise = least_noise_share(window, std::max(windows, few_windows()));
  const bool slow = noise.share < ample_noise;
  memory.quiet_looks = slow ? 0 : memory.quiet_looks + 1;
  memory.row = noise.row;
  if (noise.share >= hardly_any_noise) memory.has_had_enough = true;
  mark(memory, slow ? loss() * (1 - noise.share) : 0);
  // Data that pull a slow state far can select faster than a noise that would otherwise do. Across floors, moves cost
  // far more than they would gain here.
  const bool is_outrun =
      noise.share < scant_noise && windows <= few_windows() && parts_.model.dynamics(false).is_smooth();
  if (noise.share >= hardly_any_noise && !is_outrun) return std::nullopt;
  return Shortage{noise.row, 1 / recalled().loss, noise.share > 0, memory.has_had_enough};
}

Diversity::RecentAncestors Diversity::recent_ancestors(bool is_rejuvenating) {
  constexpr double fading = 0.8;  // which remembers about five observations
  // Limits on the variance, which is one over the ancestors. Ordinary selection adds about 5 over the particles.
  constexpr double lagging = 0.003, thin = 0.02, few = 0.2, ordinary = 15;
  const auto before = parts_.state.recall<Ancestry>();
  const double variance = population_.errors().variance();
  const double recent = is_rejuvenating ? 0 : fading * before.recent + variance - before.variance;
  const double excess = recent - ordinary / static_cast<double>(parts_.settings.particles);
  parts_.state.remember(Ancestry{variance, excess > few ? 0 : recent});
  return {std::max(1.0, 1 / recent), excess > lagging, excess > thin, excess > few};
}

// A loss that the noise makes good within so many windows is a passing one. Noise may take a step to reach each state.
double Diversity::few_windows() const {
  constexpr std::size_t fewest = 16;
  return static_cast<double>(std::clamp(parts_.model.state_count(), fewest, most_states_together));
}

bool Diversity::is_fast(const Window& window) { return least_noise_share(window, few_windows()).share >= scant_noise; }

bool Diversity::is_slow_since_last_move(const Window& window) {
  auto memory = recalled();
  const NoiseShare noise =
      least_noise_share(window, std::max(1.0, static_cast<double>(parts_.state.index) - memory.index));
  const bool slow = noise.share < ample_noise;
  if (slow) memory.row = noise.row;
  mark(memory, slow ? loss() * (1 - noise.share) : 0);
  return slow;
}

std::optional<Diversity::Shortage> Diversity::shortage_after_moves() {
  const auto memory = recalled();
  return memory.loss > 0 ? std::optional(Shortage{memory.row, 1 / memory.loss}) : std::nullopt;
}

}  // namespace ipf::impl
