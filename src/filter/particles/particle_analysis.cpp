#include "filter/particles/particle_analysis.hpp"

#include <cmath>

#include "core/stopwatch.hpp"
#include "core/text.hpp"
#include "filter/particles/pilot.hpp"
#include "filter/particles/resampler.hpp"
#include "filter/particles/smoother.hpp"
#include "filter/particles/steering.hpp"

namespace ipf::impl {
namespace {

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

class ParticleAnalysis : public Analysis {
 public:
  explicit ParticleAnalysis(FilterParts& parts)
      : parts_(parts),
        model_(parts.model),
        settings_(parts.settings),
        state_(parts.state),
        communicator_(parts.communicator),
        partition_{settings_.particles, communicator_.size()},
        first_(partition_.first(communicator_.rank())),
        count_(partition_.count(communicator_.rank())),
        proposer_(model_, settings_.map),
        pilot_(parts, first_, count_),
        weights_(communicator_),
        resampler_(settings_, communicator_, partition_) {
    if (settings_.lag > 0 && settings_.backward) {
      if (!backward_.emplace(proposer_.problem()).is_possible()) backward_.reset();
    }
  }

  void start() override {
    state_.log_total = apply(Op::log, static_cast<double>(settings_.particles));
    communicator_.collectively([this] {
      state_.states = Block(model_.state_count(), count_);
      state_.log_weights = Block(1, count_, -infinity);
      std::fill_n(state_.log_weights.row(0), count_, 0);
      if (parts_.initial) parts_.initial(state_.states, first_, count_, settings_.particles);
    });
  }

  // The particles wait for the data, which steer them.
  void forecast(const Window& window) override { pilot_.aim(window.steps); }

  void predict(const Window& window, Predictions& predictions) override {
    pilot_.predict(window.observation, predictions);
  }

  void update(const Window& window, Report& report) override {
    const Stopwatch watch;
    const Terrain terrain = prepare_proposer(window);
    const Weighing weighing = propose(terrain, settings_.lag > 0 ? start_past_window(window) : View{});
    parts_.times.solve += watch.seconds();
    gather(weighing, window.observation, report.estimate);
  }

  void renew(const Window& /*window*/, Report& report) override {
    if (resampler_.is_due(weights_, state_)) report.estimate.distinct = resampler_.run(weights_, state_, parts_.times);
  }

  void revise_past(Report& report) override {
    if (!backward_) return;
    const Stopwatch watch;
    const auto [proposed, accepted] = backward_->run(state_, settings_.seed, first_, count_);
    std::array<double, 2> totals{proposed, accepted};
    communicator_.sum(totals);
    if (totals[0] > 0) report.estimate.backward_acceptance = totals[1] / totals[0];
    parts_.times.solve += watch.seconds();
  }

  std::vector<Smoothed> smoothed(std::size_t count) override {
    weights_.assign(state_.log_weights.row(0), partition_);
    std::vector<Smoothed> result;
    for (std::size_t window = 0; window < count; ++window) {
      weights_.moments(states_after(state_, window).view(), model_.state_count(), moments_);
      result.push_back({.mean = moments_.mean, .sd = moments_.sd});
    }
    return result;
  }

  Particles particles() override { return {state_.states, state_.log_weights}; }

 private:
  struct Weighing {
    double largest = -infinity;
    std::size_t newly_dead = 0;
    SolveCounts counts;
  };

  Terrain prepare_proposer(const Window& window) {
    proposer_.prepare({window.steps}, settings_.most_steered());
    if (settings_.map != MapKind::automatic || proposer_.steered_steps() == 0 || proposer_.problem().is_linear())
      return {};
    const std::optional<Terrain> terrain =
        choose_steering(settings_, model_.transition(false).has_bounds,
                        {[this] { return pilot_.surviving_share(); }, [this] { return pilot_.probe(proposer_); }});
    if (!terrain) proposer_.steer_none();
    return terrain.value_or(Terrain{});
  }

  /// Returns where the window's noises are to be kept.
  View start_past_window(const Window& window) {
    std::size_t rows = 0;
    for (const Step& step : window.steps) rows += model_.transition(step.initial).noises.size();
    PastWindow& past = state_.history.back();
    past.start = state_.states;
    past.noises = Block(rows, count_);
    return past.noises.view();
  }

  Weighing propose(Terrain terrain, View noises) {
    const bool steered = proposer_.steered_steps() > 0;
    increments_.reshape(1, proposer_.batch_lanes());
    Weighing weighing;
    for (std::size_t lane = 0; lane < count_; lane += proposer_.batch_lanes()) {
      const Batch batch{state_.states.view(0, lane), first_ + lane, std::min(proposer_.batch_lanes(), count_ - lane)};
      double* log_weights = state_.log_weights.row(0) + lane;
      proposer_.propose(batch, parts_.stream(Purpose::reference), terrain, increments_.row(0),
                        noises.data != nullptr ? View{noises.data + lane, noises.pitch} : View{});
      if (steered) weighing.counts.add(proposer_.last_draw().notes, log_weights, batch.lanes);
      const WeighResult result = kernels().weigh(log_weights, increments_.row(0), state_.log_total, batch.states,
                                                 state_.states.rows(), padded(batch.lanes));
      weighing.largest = std::max(weighing.largest, result.largest);
      weighing.newly_dead += result.newly_dead;
    }
    return weighing;
  }

  void gather(const Weighing& weighing, const Observation& observation, Estimate& estimate) {
    Stopwatch watch;
    const double largest = communicator_.max(weighing.largest);
    parts_.times.wait += watch.lap();
    const SolveCounts& counts = weighing.counts;
    std::array<double, 6> totals{static_cast<double>(weighing.newly_dead),
                                 counts.iterations,
                                 counts.unconverged,
                                 counts.fell_back,
                                 counts.diverged,
                                 counts.heavy_tailed};
    communicator_.sum(totals);
    estimate.steered_steps = static_cast<double>(proposer_.steered_steps());
    estimate.nan_particles = totals[0];
    estimate.iterations = totals[1] / static_cast<double>(settings_.particles);
    estimate.unconverged = totals[2];
    estimate.fell_back = totals[3];
    estimate.diverged = totals[4];
    estimate.heavy_tailed = totals[5];
    if (largest == -infinity) refuse_dead_ensemble(observation, estimate);

    weights_.assign(state_.log_weights.row(0), largest, first_, count_, settings_.particles);
    state_.log_total = weights_.log_total();
    if (!observation.rows.empty() || estimate.nan_particles > 0)
      state_.log_likelihood += state_.log_total;  // the old weights summed to 1
    weights_.moments(state_.states.view(), state_.states.rows(), moments_);
    if (settings_.quantiles) weights_.quantiles(state_.states.view(), moments_, estimate.quantiles);
    estimate.mean = moments_.mean;
    estimate.sd = moments_.sd;
    estimate.mean_se.assign(estimate.mean.size(), not_a_number);
    estimate.ess = weights_.effective_size();
    estimate.largest_weight = weights_.largest_share();
    estimate.log_likelihood = state_.log_likelihood;
    parts_.times.gather += watch.lap();
  }

  [[noreturn]] void refuse_dead_ensemble(const Observation& observation, const Estimate& estimate) const {
    const char* cause = estimate.diverged > 0 ? "the map diverged; try a smaller time.step, or filter.map = \"auto\""
                        : estimate.nan_particles > 0
                            ? "the model or the likelihood went NaN or infinite; try a smaller time.step, "
                              "or a `min` on states under log or sqrt"
                            : "the model cannot produce this observation; check the value and its "
                              "distribution, or set filter.reject_above";
    throw RunError(fmt::format("all particles have weight zero at time {} ({}): {}", observation.label,
                               values_in(observation, model_), cause));
  }

  FilterParts& parts_;
  Model& model_;
  const FilterSettings& settings_;
  FilterState& state_;
  Communicator& communicator_;
  Partition partition_;
  std::size_t first_, count_;
  Proposer proposer_;
  Pilot pilot_;
  Weights weights_;
  Resampler resampler_;
  std::optional<BackwardSampler> backward_;
  Block increments_;
  Moments moments_;
};

}  // namespace

std::unique_ptr<Analysis> make_particle_analysis(FilterParts& parts) {
  return std::make_unique<ParticleAnalysis>(parts);
}

}  // namespace ipf::impl
