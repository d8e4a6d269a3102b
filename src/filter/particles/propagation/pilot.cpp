#include "filter/particles/propagation/pilot.hpp"

#include "filter/particles/population/population.hpp"

namespace ipf::impl {

// The trials take one particle in so many, so that they cost a small share of a window.
constexpr std::size_t particles_per_runner = 16, fewest_runners = 64, most_runners = 1024, particles_per_probe = 10;
constexpr double fewest_to_judge_by = 5;     // effective runners
constexpr std::size_t scoring_runners = 32;  // each of which integrates a density

Pilot::Subsample::Subsample(std::size_t wanted, std::size_t particles, std::size_t first_particle,
                            std::size_t particle_count)
    : total(std::min(wanted, particles)), stride(particles / total) {
  const auto members_before = [this](std::size_t particle) {
    return std::min(total, (particle + stride - 1) / stride);
  };
  first = members_before(first_particle);
  count = members_before(first_particle + particle_count) - first;
  first_lane = first * stride - first_particle;
}

void Pilot::Subsample::copy(const Block& from, Block& to, double padding) const {
  to.reshape(from.rows(), count);
  for (std::size_t row = 0; row < from.rows(); ++row) {
    for (std::size_t k = 0; k < count; ++k) to.row(row)[k] = from.row(row)[first_lane + k * stride];
    std::fill(to.row(row) + count, to.row(row) + padded(count), padding);
  }
}

Pilot::Pilot(FilterParts& parts, std::size_t first, std::size_t count)
    : parts_(parts),
      free_run_(parts.stepper),
      runners_(std::clamp(parts.settings.particles / particles_per_runner, fewest_runners, most_runners),
               parts.settings.particles, first, count),
      probes_(std::clamp<std::size_t>(parts.settings.particles / particles_per_probe, 1, most_probed),
              parts.settings.particles, first, count),
      scorers_(scoring_runners, runners_.total, runners_.first, runners_.count),
      weights_(parts.communicator) {}

void Pilot::aim(std::span<const Step> steps) {
  steps_ = steps;
  alive_.reset();
  outcomes_.reshape(0, runners_.count);
  extremes_ = {-infinity, 0};
}

void Pilot::follow_ensemble(Weights& weights) {
  ensemble_weights_ = &weights;
  alive_ = true;
}

const double* Pilot::run(const RandomStream& stream) {
  runners_.copy(parts_.state.states, states_, 0);
  runners_.copy(parts_.state.log_weights, log_weights_, -infinity);
  increments_.reshape(2, runners_.count);
  increments_.fill(0);
  const std::size_t lanes = free_run_.batch_lanes();
  for (std::size_t lane = 0; lane < runners_.count; lane += lanes) {
    const Batch batch{states_.view(0, lane), runners_.first + lane, std::min(lanes, runners_.count - lane)};
    free_run_.propose(steps_, batch, stream, increments_.row(1) + lane);
  }
  return increments_.row(1);
}

bool Pilot::cross_window() {
  if (alive_) return *alive_;
  run(parts_.stream(Purpose::pilot));
  const WeighResult local = kernels().weigh(log_weights_.row(0), increments_.row(0), 0, states_.view(), states_.rows(),
                                            padded(runners_.count));
  extremes_[1] = local.newly_dead > 0 ? 1 : 0;
  const double largest = parts_.communicator.max(local.largest);
  if (largest > -infinity)
    weights_.assign(log_weights_.row(0), largest, runners_.first, runners_.count, runners_.total);
  return *(alive_ = largest > -infinity);
}

Predictions::Value Pilot::circular_moments(std::size_t row, double period) {
  const std::size_t count = predicting_weights().local().size();
  const double direction = mean_direction(predicting_weights(), moments_.row(row), period);
  Block offsets(1, count);
  for (std::size_t k = 0; k < count; ++k) offsets.row(0)[k] = std::remainder(moments_.row(row)[k] - direction, period);
  Moments found;
  predicting_weights().moments(offsets.view(), 1, found);
  return {direction + found.mean[0], found.sd[0]};
}

void Pilot::predict(const Observation& observation, Predictions& predictions) {
  if (!cross_window()) return;
  predictions.can_judge = predicting_weights().effective_size() >= fewest_to_judge_by;
  const Model& model = parts_.model;
  const std::size_t channels = model.channel_count();
  const std::size_t at_once = parts_.stepper.channels_at_once();
  const std::vector<double> periods = parts_.evaluator.periods();
  for (std::size_t r = 0; r < observation.rows.size(); ++r) {
    for (std::size_t first = 0; first < channels; first += at_once) {
      const std::size_t count = std::min(at_once, channels - first);
      moments_.reshape(2 * count, predicting_weights().local().size());
      parts_.stepper.predict(observation.time, observation.rows[r],
                             (ensemble_weights_ != nullptr ? parts_.state.states : states_).view(), moments_.view(),
                             predicting_weights().local().size(), first, count);
      predicting_weights().moments(moments_.view(), moments_.rows(), summary_);
      for (std::size_t k = 0; k < count; ++k) {
        predictions.values[r * channels + first + k] =
            prediction(k, periods[first + k], observation.rows[r][model.positions()[first + k]]);
      }
    }
  }
  if (ensemble_weights_ == nullptr && !parts_.stepper.traits().is_large) score_densities(observation, predictions);
}

// If the scores given the states are normal, with mean m and variance v, the value's own is m / sqrt(1 + v).
void Pilot::score_densities(const Observation& observation, Predictions& predictions) {
  constexpr double farthest = 1000;
  const Model& model = parts_.model;
  for (const Observed& observed : model.observed()) {
    if (observed.family() != Family::log_density) continue;
    Block states, log_weights, scores(1, scorers_.count);
    scorers_.copy(states_, states, 0);
    for (std::size_t k = 0; k < observation.rows.size() * observed.size(); ++k) {
      const std::size_t r = k / observed.size();
      const std::size_t channel = observed.first + k % observed.size();
      const double value = observation.rows[r][model.positions()[channel]];
      if (std::isnan(value)) continue;
      parts_.evaluator.enter_row(observation.time, observation.rows[r]);
      densities_.try_emplace(channel, parts_.stepper.unrolled(), channel)
          .first->second.find(value, states.view(), scorers_.count, scores.row(0));
      scorers_.copy(log_weights_, log_weights, -infinity);
      double largest = -infinity;
      for (std::size_t lane = 0; lane < scorers_.count; ++lane) {
        double& score = scores.row(0)[lane];
        if (std::isnan(score)) log_weights.row(0)[lane] = -infinity;
        score = std::isnan(score) ? 0 : std::clamp(score, -farthest, farthest);
        largest = std::max(largest, log_weights.row(0)[lane]);
      }
      if ((largest = parts_.communicator.max(largest)) == -infinity) continue;
      Weights weights(parts_.communicator);
      weights.assign(log_weights.row(0), largest, scorers_.first, scorers_.count, scorers_.total);
      if (weights.effective_size() < fewest_to_judge_by) continue;
      weights.moments(scores.view(), 1, summary_);
      predictions.values[r * model.channel_count() + channel].score =
          summary_.mean[0] / std::sqrt(1 + summary_.sd[0] * summary_.sd[0]);
    }
  }
}

Predictions::Value Pilot::prediction(std::size_t row, double period, double value) {
  const double range = summary_.highest[row] - summary_.lowest[row];
  if (!std::isfinite(range)) return {};
  Predictions::Value centre =
      range > period / 2 ? circular_moments(row, period) : Predictions::Value{summary_.mean[row], summary_.sd[row]};
  const double turns = std::round((value - centre.mean) / period);
  if (period < infinity && std::isfinite(turns)) centre.mean += turns * period;
  return {centre.mean, std::sqrt(centre.sd * centre.sd + summary_.mean[moments_.rows() / 2 + row])};
}

void Pilot::keep_outcome(const double* increments) {
  outcomes_.reshape(outcomes_.rows() + 1, runners_.count);
  const View outcome = outcomes_.view(outcomes_.rows() - 1);
  copy_rows(log_weights_.view(), outcome, 1, runners_.count);
  const WeighResult local =
      kernels().weigh(outcome.data, increments, 0, states_.view(), states_.rows(), padded(runners_.count));
  extremes_ = {std::max(extremes_[0], local.largest), local.newly_dead > 0 ? 1 : extremes_[1]};
}

Survival Pilot::survival() {
  const bool is_alive = cross_window();
  const std::size_t repeats = std::max<std::size_t>(1, 2 * outcomes_.rows());
  if (repeats == 1) keep_outcome(increments_.row(1));
  while (outcomes_.rows() < repeats)
    keep_outcome(run({parts_.stream(Purpose::pilot).bits(outcomes_.rows(), 1), Purpose::pilot, 0}));
  parts_.communicator.max(extremes_);
  if (!has_heavy_tails_)
    has_heavy_tails_ = std::ranges::any_of(parts_.stepper.unrolled().form().channels,
                                           [](const Channel& channel) { return normal_at_peak(channel).has_value(); });
  Survival found{.runs = static_cast<double>(repeats * runners_.total),
                 .has_nan = extremes_[1] > 0,
                 .may_mislead = has_heavy_tails_.value_or(false)};
  if (!is_alive || extremes_[0] == -infinity) return found;

  const auto on_grid = [](double term) { return (term + 0x1.8p26) - 0x1.8p26; };  // so that the sums are exact
  relative_.reshape(repeats, runners_.count);
  std::array<double, 4> unused{};
  kernels().exponentiate(outcomes_.row(0), extremes_[0], {}, relative_.row(0), repeats * padded(runners_.count),
                         unused.data());
  std::array<double, 3> sums{};
  for (std::size_t lane = 0; lane < runners_.count; ++lane) {
    double sum = 0;
    double squares = 0;
    for (std::size_t row = 0; row < repeats; ++row) {
      sum += relative_.row(row)[lane];
      squares += relative_.row(row)[lane] * relative_.row(row)[lane];
    }
    sums = {sums[0] + on_grid(sum), sums[1] + on_grid(squares), sums[2] + on_grid(sum * sum - squares)};
  }
  parts_.communicator.sum(sums);
  const auto [total, squares, products] = sums;  // the last are of different runs from one start
  const auto count = static_cast<double>(repeats);
  found.survivors = total * total / squares;
  constexpr double least_evidence = 0.25;  // in effective runs beyond the one that any weights leave
  const double moment = (count * weights_.effective_size() - 1) / std::max(found.survivors - 1, least_evidence);
  found.variance = std::max(0.0, moment - 1);
  if (repeats > 1) found.from_starts = std::max(0.0, moment * products / (squares * (count - 1)) - 1);
  found.log_likelihood = extremes_[0] + apply(Op::log, total / count) - weights_.log_total();
  return found;
}

std::optional<GuideFindings> Pilot::try_guide(Guide& guide) {
  if (!cross_window()) return std::nullopt;
  runners_.copy(parts_.state.states, states_, 0);
  weights_.moments(states_.view(), states_.rows(), summary_);
  if (!guide.plan(summary_.mean)) return std::nullopt;
  const GuideFindings own =
      runners_.count > 0 ? guide.trial({states_.view(), runners_.first, runners_.count}, parts_.stream(Purpose::pilot))
                         : GuideFindings{};
  std::array sums{own.particles, own.strays, own.squared_errors};
  parts_.communicator.sum(sums);
  return GuideFindings{sums[0], sums[1], sums[2]};
}

ProbeFindings Pilot::probe(Proposer& proposer) {
  probes_.copy(parts_.state.states, states_, 0);
  const ProbeFindings local =
      probes_.count > 0 ? proposer.probe({states_.view(), probes_.first, probes_.count}, parts_.stream(Purpose::probe))
                        : ProbeFindings{};
  std::vector sums{local.other_minima, local.draws, local.squared_errors, local.rarity};
  sums.insert(sums.end(), local.log_masses.begin(), local.log_masses.end());
  parts_.communicator.sum(sums);
  ProbeFindings all{sums[0], sums[1], sums[2], sums[3] / static_cast<double>(probes_.total), {}, probes_.total};
  std::copy_n(&sums[4], most_probed, all.log_masses.begin());
  return all;
}

}  // namespace ipf::impl
