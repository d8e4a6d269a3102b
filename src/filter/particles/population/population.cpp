#include "filter/particles/population/population.hpp"

#include <cmath>
#include <numbers>

#include "core/stopwatch.hpp"

namespace ipf::impl {

double mean_direction(Weights& weights, const double* angles, double period) {
  const double radians = 2 * std::numbers::pi / period;
  const std::size_t count = weights.local().size();
  Block direction(2, count);
  for (std::size_t lane = 0; lane < count; lane += solver_lanes) {
    const std::size_t lanes = std::min(solver_lanes, count - lane);
    Lanes turned;
    for (std::size_t k = 0; k < lanes; ++k) turned[k] = radians * angles[lane + k];
    std::copy_n(each(Op::sin, turned, lanes).begin(), lanes, direction.row(0) + lane);
    std::copy_n(each(Op::cos, turned, lanes).begin(), lanes, direction.row(1) + lane);
  }
  Moments moments;
  weights.moments(direction.view(), 2, moments);
  return apply(Op::atan2, moments.mean[0], moments.mean[1]) / radians;
}

Population::Population(FilterParts& parts)
    : parts_(parts),
      state_(parts.state),
      partition_{parts.settings.particles, parts.communicator.size()},
      first_(partition_.first(parts.communicator.rank())),
      count_(partition_.count(parts.communicator.rank())),
      weights_(parts.communicator),
      resampler_(parts.settings, parts.communicator, partition_),
      errors_(parts, partition_) {}

void Population::start(double variance) {
  parts_.communicator.collectively([&] {
    state_.states = Block(parts_.model.state_count(), count_);
    if (parts_.initial) parts_.initial(state_.states, first_, count_, partition_.total);
    start_equal(variance);
  });
}

void Population::start_equal(double variance) {
  state_.log_total = apply(Op::log, static_cast<double>(partition_.total));
  state_.log_weights = Block(1, count_, -infinity);
  std::fill_n(state_.log_weights.row(0), count_, 0);
  errors_.start(variance);
}

void Population::take_up_new_weights(double largest, bool counts) {
  weights_.assign(state_.log_weights.row(0), largest, first_, count_, partition_.total);
  state_.log_total = weights_.log_total();
  if (counts) state_.log_likelihood += state_.log_total;  // the old weights summed to 1
}

/// Each angle moves by whole periods, to within half a period of the particles' mean direction.
View Population::with_angles_unwrapped(const Block& states) {
  const std::vector<StateSpec>& specs = parts_.model.spec().states;
  if (std::ranges::none_of(specs, [](const StateSpec& spec) { return spec.period.has_value(); })) return states.view();
  unwrapped_ = states;
  for (std::size_t first_row = 0; const StateSpec& spec : specs) {
    for (std::size_t row = first_row; spec.period && row < first_row + spec.size(); ++row) {
      double* values = unwrapped_.row(row);
      const double centre = mean_direction(weights_, values, *spec.period);
      for (std::size_t k = 0; k < count_; ++k)
        values[k] -= *spec.period * std::round((values[k] - centre) / *spec.period);
    }
    first_row += spec.size();
  }
  return unwrapped_.view();
}

void Population::summarise(Estimate& estimate) {
  const Stopwatch watch;
  const View values = with_angles_unwrapped(state_.states);
  weights_.moments(values, state_.states.rows(), moments_);
  if (parts_.settings.quantiles) weights_.quantiles(values, moments_, estimate.quantiles);
  errors_.measure(weights_, values, moments_, &estimate.mean_se);
  estimate.mean = moments_.mean;
  estimate.sd = moments_.sd;
  estimate.ess = weights_.effective_size();
  estimate.set(output::largest_weight, weights_.largest_share());
  estimate.log_likelihood = state_.log_likelihood;
  estimate.log_likelihood_se = std::sqrt(errors_.variance());
  if (partition_.total == 1 && parts_.is_random()) {
    estimate.log_likelihood_se = not_a_number;
    std::ranges::fill(estimate.mean_se, not_a_number);
  }
  parts_.times.gather += watch.seconds();
}

/// The effective number of different paths across a window. Equal paths fall into the same one of a few hundred bins.
double Population::distinct_particles(const PastWindow& window) {
  if (!parts_.is_random() || (!window.previous_time && window.noises.rows() == 0)) return infinity;
  constexpr std::size_t bins = 256;
  constexpr std::size_t most_rows = 4;
  std::array<double, bins> shares{};
  for (std::size_t k = 0; k < count_; ++k) {
    Digest digest;
    for (const Block* block : {&window.start, &window.noises}) {
      for (std::size_t row = 0; row < block->rows(); row += 1 + block->rows() / most_rows)
        digest.add(block->row(row)[k]);
    }
    shares[digest.value() % bins] += weights_.coarse(weights_.local()[k]);
  }
  parts_.communicator.sum(shares);
  const double together =
      dot_product(shares.data(), shares.data(), bins) / (weights_.coarse_total() * weights_.coarse_total());
  constexpr double least_resolved = 1e-3;  // so few bins cannot tell more than a thousand paths apart
  return 1 / std::max(together - 1.0 / bins, least_resolved);
}

Smoothed Population::summarise_past(std::size_t window) {
  const View values = with_angles_unwrapped(states_after(state_, window));
  weights_.moments(values, state_.states.rows(), moments_);
  return {.mean = moments_.mean, .sd = moments_.sd, .distinct = distinct_particles(state_.history[window])};
}

double Population::resample(const RandomStream& stream) {
  const double distinct = resampler_.run(weights_, stream, state_, parts_.times);
  errors_.follow(resampler_.bounds(), distinct);
  return distinct;
}

std::vector<std::size_t> Population::ancestors() {
  const std::vector<double> own(resampler_.bounds().begin() + 1, resampler_.bounds().end());
  std::vector<std::size_t> result;
  for (std::size_t ancestor = 0; const double end : parts_.communicator.gather_everywhere(own))
    result.resize(static_cast<std::size_t>(end), ancestor++);
  return result;
}

Sample Population::sample(const Block& values, std::size_t rows, std::size_t wanted, bool weighted) {
  const std::size_t stride = (partition_.total + wanted - 1) / wanted;
  std::vector<double> local;
  local.reserve((count_ / stride + 1) * (rows + 2));
  for (std::size_t k = 0; k < count_; ++k) {
    const double weight = weighted ? weights_.local()[k] : (state_.log_weights.row(0)[k] > -infinity ? 1 : 0);
    const bool chosen = (first_ + k) % stride == 0;
    if (weight == 0 || !chosen) continue;
    local.insert(local.end(), {weight, static_cast<double>(first_ + k)});
    for (std::size_t row = 0; row < rows; ++row) local.push_back(values.row(row)[k]);
  }
  const std::vector<double> all = parts_.communicator.gather_everywhere(local);
  if (all.empty() && stride > 1) return sample(values, rows, 16 * wanted, weighted);

  std::vector<const double*> points;
  Sample result;
  const auto reserve = [&](auto&... lists) { (lists.reserve(all.size() / (rows + 2)), ...); };
  reserve(points, result.weights, result.particles);
  for (const double* entry = all.data(); entry < all.data() + all.size(); entry += rows + 2) {
    if (weighted && rows > 0 && !points.empty() && std::equal(entry + 2, entry + 2 + rows, points.back())) {
      result.weights.back() += entry[0];
      continue;
    }
    result.weights.push_back(entry[0]);
    result.particles.push_back(static_cast<std::size_t>(entry[1]));
    points.push_back(entry + 2);
  }
  result.points = Block(rows, points.size());
  for (std::size_t k = 0; k < points.size(); ++k) {
    for (std::size_t row = 0; row < rows; ++row) result.points.row(row)[k] = points[k][row];
  }
  return result;
}

Block Population::particles(const Block& values, const std::vector<std::size_t>& indices) {
  Block result(values.rows(), indices.size());
  for (std::size_t k = 0; k < indices.size(); ++k) {
    if (partition_.owner(indices[k]) != parts_.communicator.rank()) continue;
    for (std::size_t row = 0; row < values.rows(); ++row)
      result.row(row)[k] = values.row(row)[indices[k] - first_] + 0.0;
  }
  parts_.communicator.sum({result.row(0), values.rows() * padded(indices.size())});
  return result;
}

}  // namespace ipf::impl
