#include "filter/particles/population/tails.hpp"

#include "filter/analysis/review.hpp"
#include "sampling/free_run.hpp"

namespace ipf::impl {
namespace {

constexpr const char* members_name = "tail_members";  // their weights, then each state's values
constexpr std::size_t tail_members = 2048;
constexpr double least_tail_weight = 1e-45;
constexpr double tails_begin = 3;  // standard deviations from the particles' mean

double finite_or_zero(double weight) { return weight > least_tail_weight && weight < infinity ? weight : 0; }

/// Adds to each point's share of the offspring, so that every occupied bin along `places` gets as much.
void share_by_bins(std::span<const double> places, std::span<const double> weights, std::span<double> shares) {
  constexpr std::size_t bins = 16;
  double low = infinity;
  double high = -infinity;
  for (std::size_t k = 0; k < weights.size(); ++k) {
    if (weights[k] > 0) std::tie(low, high) = std::pair(std::min(low, places[k]), std::max(high, places[k]));
  }
  const double scale = high > low ? (bins - 0.5) / (high - low) : 0;
  const auto bin = [&](std::size_t k) { return static_cast<std::size_t>((places[k] - low) * scale); };
  std::array<double, bins> masses{};
  for (std::size_t k = 0; k < weights.size(); ++k) {
    if (weights[k] > 0) masses[bin(k)] += weights[k];
  }
  const auto occupied = static_cast<double>(bins) - static_cast<double>(std::ranges::count(masses, 0));
  for (std::size_t k = 0; k < weights.size(); ++k) {
    if (weights[k] > 0) shares[k] += weights[k] / (masses[bin(k)] * occupied);
  }
}

/// Equal bins keep a far mode well filled, and bins that widen outward keep the near tails.
std::vector<double> even_shares(const Block& distances, std::span<const double> weights) {
  constexpr double wide_beyond = 10;  // standard deviations
  std::vector<double> shares(weights.size());
  for (std::size_t row = 0; row < distances.rows(); ++row) {
    std::vector<double> places(distances.row(row), distances.row(row) + weights.size());
    share_by_bins(places, weights, shares);
    for (double& place : places) place /= wide_beyond + std::abs(place);
    share_by_bins(places, weights, shares);
  }
  return shares;
}

}  // namespace

// With more states the bins are too thinly filled, and with few particles the estimates are too rough to compare.
bool TailEnsemble::suits(const FilterParts& parts) {
  constexpr std::size_t most_states = 8, fewest_particles = 200;
  const StepTraits& traits = parts.stepper.traits();
  return parts.settings.predictions && parts.is_random() && traits.is_in_graph && traits.can_replay &&
         !traits.is_large && parts.model.state_count() <= most_states && parts.settings.particles >= fewest_particles;
}

void TailEnsemble::follow(const Window& window, Report& report) {
  constexpr double most_work = 1e5;                            // some hundredths of a second
  constexpr std::size_t unnoticed_beside = 50 * tail_members;  // particles
  FilterState& state = parts_.state;
  auto memory = state.recall<Memory>();
  const StepCosts costs = parts_.stepper.unrolled().costs();
  for (const Step& step : window.steps) memory.work += costs.of(step);
  memory.work += costs.upkeep;
  if (memory.work < (parts_.settings.particles < unnoticed_beside ? most_work : infinity)) {
    load(window);
    cross(window, state.log_likelihood - std::exchange(memory.log_likelihood, state.log_likelihood));
    Pool pool = pooled(report.estimate);
    if (const auto diagnostic = window.is_observed() ? missed_mode(pool, window, report.estimate) : std::nullopt) {
      report.diagnostics.push_back(*diagnostic);
      memory.work = infinity;
    }
    select(std::move(pool));
  } else {
    state.shared.erase(members_name);
  }
  state.remember(memory);
}

/// There are no members at first if the initial states come from a file, or a checkpoint has none.
void TailEnsemble::load(const Window& window) {
  const std::size_t rows = parts_.model.state_count();
  const std::vector<double>& stored = parts_.state.shared[members_name];
  members_.points = Block(rows, tail_members);
  members_.weights.assign(tail_members, window.steps[0].initial && !parts_.initial ? 1.0 / tail_members : 0);
  if (stored.empty()) return;
  std::copy_n(stored.begin(), tail_members, members_.weights.begin());
  std::copy_n(&stored[tail_members], rows * tail_members, members_.points.row(0));
}

/// Half of the members get a larger noise, so that they make the model's rare leaps.
void TailEnsemble::cross(const Window& window, double log_increment) {
  const RandomStream stream = parts_.stream(Purpose::tails);
  const auto count = static_cast<double>(noise_count(parts_.model, window.steps));
  const double variance = 1 + 8 / std::max(1.0, count);
  std::array<double, tail_members> scales{};
  std::array<double, tail_members> squares{};
  for (std::size_t k = 0; k < tail_members; ++k) scales[k] = stream.uniform(k) < 0.5 ? std::sqrt(variance) : 1;
  next_.reshape(members_.points.rows(), tail_members);
  for (std::size_t number = 0; const Step& step : window.steps) {
    noises_.reshape(parts_.model.noise_count(step.initial), tail_members);
    stream.normals(number++, noises_.rows(), 0, tail_members, noises_.view());
    for (std::size_t row = 0; row < noises_.rows(); ++row) {
      for (std::size_t k = 0; k < tail_members; ++k) {
        const double noise = noises_.row(row)[k] *= scales[k];
        squares[k] += noise * noise;
      }
    }
    parts_.stepper.advance(step, members_.points.view(), noises_.view(), next_.view(), tail_members);
    std::swap(members_.points, next_);
  }
  Block log_factors(1, tail_members, -log_increment);
  if (window.is_observed())
    parts_.stepper.add_log_likelihood(window.observation, members_.points.view(), log_factors.row(0), tail_members);
  const double log_scale = 0.5 * count * apply(Op::log, variance);
  for (std::size_t lane = 0; lane < tail_members; lane += solver_lanes) {
    Lanes wide_over_own;
    Lanes factors;
    for (std::size_t k = 0; k < solver_lanes; ++k) {
      wide_over_own[k] = 0.5 * squares[lane + k] * (1 - 1 / variance) - log_scale;
      factors[k] = log_factors.row(0)[lane + k];
    }
    wide_over_own = each(Op::exp, wide_over_own, solver_lanes);
    factors = each(Op::exp, factors, solver_lanes);
    const View points = members_.points.view(0, lane);
    const Lanes sizes = dot(points, points, members_.points.rows(), solver_lanes);
    for (std::size_t k = 0; k < solver_lanes; ++k) {
      double& weight = members_.weights[lane + k];
      weight = sizes[k] < infinity ? finite_or_zero(weight * factors[k] * 2 / (1 + wide_over_own[k])) : 0;
    }
  }
}

TailEnsemble::Pool TailEnsemble::pooled(const Estimate& estimate) {
  constexpr double rounding = 1e-8, farthest = 1e6;
  const std::size_t rows = parts_.model.state_count();
  const Sample particles = population_.sample(parts_.state.states, rows, tail_members / 2, true);
  const std::size_t size = tail_members + particles.size();
  Pool pool{{Block(rows, size), members_.weights}, Block(rows, size)};
  const double total = sum_of(particles.weights);
  for (const double weight : particles.weights) pool.weights.push_back(weight / total);
  for (std::size_t row = 0; const StateSpec& state : parts_.model.spec().states) {
    for (const std::size_t end = row + state.size(); row < end; ++row) {
      std::copy_n(members_.points.row(row), tail_members, pool.points.row(row));
      std::copy_n(particles.points.row(row), particles.size(), pool.points.row(row) + tail_members);
      const double scale = 1 / std::max({estimate.sd[row], rounding * std::abs(estimate.mean[row]), 1e-100});
      for (std::size_t k = 0; k < size; ++k) {
        const double offset = pool.points.row(row)[k] - estimate.mean[row];
        const double distance = scale * (state.period ? std::remainder(offset, *state.period) : offset);
        pool.distances.row(row)[k] = std::isnan(distance) ? 0 : std::clamp(distance, -farthest, farthest);
      }
    }
  }
  return pool;
}

/// Compares how much of each state's variance the members and the particles find in each tail. The members' weights
/// are unbiased, so they raise no alarm by losing the track.
std::optional<Diagnostic> TailEnsemble::missed_mode(const Pool& pool, const Window& window,
                                                    const Estimate& estimate) const {
  constexpr double too_much = 1;       // times the particles' whole variance
  constexpr double most_square = 300;  // so a mode of under a third of a percent never counts
  constexpr double errors = 1.5;       // of the members' sum, that are allowed for
  for (std::size_t row = 0; row < pool.points.rows(); ++row) {
    for (const double side : {-1, 1}) {
      double mass = 0, place = 0, excess = 0, uncertainty = 0;
      for (std::size_t k = 0; k < pool.size(); ++k) {
        const double distance = side * pool.distances.row(row)[k];
        if (distance < tails_begin || pool.weights[k] == 0) continue;
        const double term = pool.weights[k] * std::min(distance * distance, most_square);
        excess += k < tail_members ? term : -term;
        uncertainty += term * term;
        if (k >= tail_members) continue;
        mass += pool.weights[k];
        place += pool.weights[k] * pool.points.row(row)[k];
      }
      if (excess - errors * std::sqrt(uncertainty) < too_much) continue;
      return diagnostic_at(
          window, "missed mode",
          fmt::format("{} may also be near {:.3g}, with a probability of roughly {:.1g}, but the particles give {:.3g} "
                      "+- {:.2g}; they could not keep so improbable a history, so give the model more noise, or use "
                      "far more particles",
                      parts_.model.state_name(row), place / mass, mass / (1 + mass), estimate.mean[row],
                      estimate.sd[row]),
          Trust::doubtful);
    }
  }
  return std::nullopt;
}

/// The particles know the middle better, so they stand for it. The members stand for the rest.
void TailEnsemble::select(Pool pool) {
  const std::size_t rows = pool.points.rows();
  for (std::size_t k = 0; k < pool.size(); ++k) {
    bool is_in_middle = true;
    for (std::size_t row = 0; row < rows; ++row) is_in_middle &= std::abs(pool.distances.row(row)[k]) < tails_begin;
    if (is_in_middle == (k < tail_members)) pool.weights[k] = 0;
  }
  const std::vector<double> shares = even_shares(pool.distances, pool.weights);
  const double spacing = sum_of(shares) / tail_members;
  std::vector<double>& stored = parts_.state.shared[members_name];
  stored.assign((1 + rows) * tail_members, 0);
  double next = spacing * parts_.stream(Purpose::tails).uniform(tail_members);
  for (std::size_t k = 0, member = 0; k < pool.size(); next -= shares[k++]) {
    for (; next < shares[k] && member < tail_members; next += spacing, ++member) {
      stored[member] = pool.weights[k] * spacing / shares[k];
      for (std::size_t row = 0; row < rows; ++row) stored[(1 + row) * tail_members + member] = pool.points.row(row)[k];
    }
  }
}

}  // namespace ipf::impl
