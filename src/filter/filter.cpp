#include "filter/filter.hpp"

#include <cmath>
#include <utility>

#include "core/stopwatch.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

// Steering costs ten free runs or more, so `auto` steers a large ensemble only where that gains as much: where few
// particles would survive a free run, or where many would be lost and steering is nearly exact.
constexpr double few_survivors = 150;
constexpr double small_share = 0.02;
constexpr double large_share = 0.6;
constexpr double tolerable_roughness = 0.8;
constexpr double tolerable_roughness_with_floors = 0.2;  // the probe's few draws seldom meet a floor's worst effects

constexpr double gross_outlier = 8;  // predicted standard deviations

std::string values_in(const Observation& observation, const Model& model) {
  std::vector<std::string> values;
  for (const Row& row : observation.rows) {
    for (const Channel& channel : model.channels()) {
      if (!std::isnan(row[channel.position]))
        values.push_back(channel.name + " = " + round_trip(row[channel.position]));
    }
  }
  return values.empty() ? "nothing observed" : listed(values);
}

}  // namespace

Filter::Filter(Model& model, const FilterSettings& settings, Communicator& communicator, InitialEnsemble initial)
    : settings_(settings),
      communicator_(communicator),
      initial_(std::move(initial)),
      partition_{settings.particles, communicator.size()},
      first_(partition_.first(communicator.rank())),
      count_(partition_.count(communicator.rank())),
      proposer_(model, settings.map),
      pilot_(proposer_, communicator, settings.particles, first_, count_),
      weights_(communicator),
      resampler_(settings_, communicator, partition_) {
  if (settings.lag > 0 && settings.backward) {
    if (!backward_.emplace(proposer_.problem()).is_possible()) backward_.reset();
  }
  restart(settings.seed);
}

void Filter::restart(std::uint64_t seed) {
  settings_.seed = seed;
  state_ = {.log_total = apply(Op::log, static_cast<double>(settings_.particles))};
  communicator_.collectively([this] {
    state_.states = Block(model().state_count(), count_);
    state_.log_weights = Block(1, count_, -infinity);
    std::fill_n(state_.log_weights.row(0), count_, 0);
    if (initial_) initial_(state_.states, first_, count_, settings_.particles);
  });
}

Report Filter::assimilate(const Observation& observation, bool may_resample) {
  Stopwatch watch;
  Report report = blank_report(observation);
  lay_out_steps(observation);
  std::optional<Observation> kept;
  const bool rejects = settings_.reject_above < infinity;
  if (!observation.rows.empty() && (settings_.predictions || rejects)) {
    pilot_.run(state_, steps_, stream(Purpose::pilot));
    kept = pilot_.judge(observation, rejects ? settings_.reject_above : gross_outlier, rejects, report);
    if (kept) lay_out_steps(*kept);
  }
  const Observation& used = kept ? *kept : observation;
  const Terrain terrain = choose_proposal();

  View noises;
  if (settings_.lag > 0) {
    std::size_t rows = 0;
    for (const Step& step : steps_) rows += model().transition(step.initial).noises.size();
    noises =
        state_.history.emplace_back(PastWindow{state_.time, used, state_.states, Block(rows, count_)}).noises.view();
  }
  const Weighing weighing = propose(terrain, noises);
  times_.solve += watch.lap();

  gather(weighing, used, report.estimate);
  if (may_resample && !used.rows.empty() && resampler_.is_due(weights_, state_))
    report.estimate.distinct = resampler_.run(weights_, state_, times_);
  if (settings_.lag > 0 && !used.rows.empty()) smooth(report);
  state_.time = observation.time;
  ++state_.index;
  return report;
}

Report Filter::blank_report(const Observation& observation) const {
  Report report;
  Estimate& estimate = report.estimate;
  estimate.time = observation.time;
  const std::vector<Channel>& channels = model().channels();
  estimate.observed.assign(channels.size(), not_a_number);
  for (const Row& row : observation.rows) {
    for (std::size_t k = 0; k < channels.size(); ++k) {
      if (std::isnan(estimate.observed[k])) estimate.observed[k] = row[channels[k].position];
    }
  }
  estimate.predicted.assign(channels.size(), not_a_number);
  estimate.predicted_sd = estimate.predicted;
  if (settings_.lag > 0)
    estimate.smoothed_sd = estimate.smoothed_mean = std::vector(model().state_count(), not_a_number);
  return report;
}

void Filter::lay_out_steps(const Observation& observation) {
  steps_.clear();
  model().append_steps(state_.time, observation, steps_);
}

/// Prepares the proposer.
Terrain Filter::choose_proposal() {
  proposer_.prepare({steps_}, most_steered());
  if (settings_.map != MapKind::automatic || proposer_.steered_steps() == 0 || proposer_.problem().is_linear())
    return {};
  const auto particles = static_cast<double>(settings_.particles);
  double share = 0;
  if (!settings_.always_steer && particles > few_survivors) {
    if (!settings_.predictions && settings_.reject_above == infinity)
      pilot_.run(state_, steps_, stream(Purpose::pilot));
    share = pilot_.surviving_share();
  }
  const bool must_steer = share < small_share || share * particles < few_survivors;
  if (must_steer || share < large_share) {
    proposer_.prepare({steps_}, most_steered());
    const ProbeFindings findings = pilot_.probe(state_, stream(Purpose::probe));
    const bool has_floors = model().transition(false).has_bounds;
    if (must_steer || findings.roughness() < (has_floors ? tolerable_roughness_with_floors : tolerable_roughness))
      return std::max(findings.terrain(), has_floors ? Terrain::rough : Terrain::nearly_quadratic);
  }
  proposer_.prepare({steps_}, 0);
  return {};
}

Filter::Weighing Filter::propose(Terrain terrain, View noises) {
  const bool steered = proposer_.steered_steps() > 0;
  increments_.reshape(1, proposer_.batch_lanes());
  Weighing weighing;
  for (std::size_t lane = 0; lane < count_; lane += proposer_.batch_lanes()) {
    const Batch batch{state_.states.view(0, lane), first_ + lane, std::min(proposer_.batch_lanes(), count_ - lane)};
    double* log_weights = state_.log_weights.row(0) + lane;
    proposer_.propose(batch, stream(Purpose::reference), terrain, increments_.row(0),
                      noises.data != nullptr ? View{noises.data + lane, noises.pitch} : View{});
    if (steered) weighing.counts.add(proposer_.last_draw().notes, log_weights, batch.lanes);
    const WeighResult result = kernels().weigh(log_weights, increments_.row(0), state_.log_total, batch.states,
                                               state_.states.rows(), padded(batch.lanes));
    weighing.largest = std::max(weighing.largest, result.largest);
    weighing.newly_dead += result.newly_dead;
  }
  return weighing;
}

void Filter::gather(const Weighing& weighing, const Observation& observation, Estimate& estimate) {
  Stopwatch watch;
  const double largest = communicator_.max(weighing.largest);
  times_.wait += watch.lap();
  const SolveCounts& counts = weighing.counts;
  std::array<double, 6> totals{static_cast<double>(weighing.newly_dead),
                               counts.iterations,
                               counts.unconverged,
                               counts.fell_back,
                               counts.diverged,
                               counts.heavy_tailed};
  communicator_.sum(totals);
  if (largest == -infinity) {
    const char* cause = totals[4] > 0   ? "the map diverged; try a smaller time.step, or filter.map = \"auto\""
                        : totals[0] > 0 ? "the model or the likelihood went NaN or infinite; try a smaller time.step, "
                                          "or a `min` on states under log or sqrt"
                                        : "the model cannot produce this observation; check the value and its "
                                          "distribution, or set filter.reject_above";
    throw RunError(fmt::format("all particles have weight zero at time {} ({}): {}", observation.label,
                               values_in(observation, model()), cause));
  }

  weights_.assign(state_.log_weights.row(0), largest, first_, count_, settings_.particles);
  state_.log_total = weights_.log_total();
  if (!observation.rows.empty() || totals[0] > 0)
    state_.log_likelihood += state_.log_total;  // the old weights summed to 1
  weights_.moments(state_.states.view(), state_.states.rows(), moments_);
  if (settings_.quantiles) weights_.quantiles(state_.states.view(), moments_, estimate.quantiles);

  estimate.mean = moments_.mean;
  estimate.sd = moments_.sd;
  estimate.ess = weights_.effective_size();
  estimate.largest_weight = weights_.largest_share();
  estimate.log_likelihood = state_.log_likelihood;
  estimate.assimilated = observation.rows.empty() ? 0 : 1;
  estimate.steered_steps = static_cast<double>(proposer_.steered_steps());
  estimate.nan_particles = totals[0];
  estimate.iterations = totals[1] / static_cast<double>(settings_.particles);
  estimate.unconverged = totals[2];
  estimate.fell_back = totals[3];
  estimate.diverged = totals[4];
  estimate.heavy_tailed = totals[5];
  times_.gather += watch.lap();
}

void Filter::smooth(Report& report) {
  Stopwatch watch;
  if (backward_) {
    const auto [proposed, accepted] = backward_->run(state_, settings_.seed, first_, count_);
    std::array<double, 2> totals{proposed, accepted};
    communicator_.sum(totals);
    if (totals[0] > 0) report.estimate.backward_acceptance = totals[1] / totals[0];
  }
  times_.solve += watch.lap();
  std::deque<PastWindow>& history = state_.history;
  const auto is_observed = [](const PastWindow& window) { return !window.observation.rows.empty(); };
  while (static_cast<std::size_t>(std::count_if(history.begin() + 1, history.end(), is_observed)) >= settings_.lag) {
    report.settled.push_back(smoothed(0));
    report.settled.back().index = state_.index + 1 - history.size();
    history.pop_front();
  }
  times_.gather += watch.lap();
}

Smoothed Filter::smoothed(std::size_t window) {
  Moments result = moments(states_after(state_, window));
  return {state_.index - state_.history.size() + window, std::move(result.mean), std::move(result.sd)};
}

std::vector<Smoothed> Filter::unsettled() {
  std::vector<Smoothed> result;
  for (std::size_t window = 0; window < state_.history.size(); ++window) result.push_back(smoothed(window));
  return result;
}

Moments Filter::moments(const Block& values, bool weighted) {
  Block log_weights = state_.log_weights;
  double largest = -infinity;
  for (double& log_weight : std::span(log_weights.row(0), count_)) {
    if (!weighted && log_weight > -infinity) log_weight = 0;
    largest = std::max(largest, log_weight);
  }
  weights_.assign(log_weights.row(0), communicator_.max(largest), first_, count_, settings_.particles);
  Moments result;
  weights_.moments(values.view(), values.rows(), result);
  return result;
}

std::vector<Estimate> Filter::forecast(std::span<const Observation> times) {
  std::vector<Estimate> estimates;
  if (times.empty()) return estimates;
  std::deque<PastWindow> history = std::exchange(state_.history, {});
  FilterState saved = state_;
  saved.history = std::move(history);
  const std::size_t lag = std::exchange(settings_.lag, 0);
  try {
    for (const Observation& time : times) estimates.push_back(assimilate(time).estimate);
  } catch (const RunError&) {
    // A forecast that blows up ends early; the filtered results stand.
  }
  settings_.lag = lag;
  state_ = std::move(saved);
  return estimates;
}

}  // namespace ipf::impl
