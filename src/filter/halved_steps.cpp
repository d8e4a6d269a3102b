#include "filter/halved_steps.hpp"

#include <cmath>
#include <numbers>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

/// A small bootstrap filter keeps the pairs near the data.
class PairedRuns {
 public:
  /// The largest difference so far, in spreads of a prediction.
  struct Gap {
    double size = 0, whole = 0, halved = 0;
    std::size_t channel = 0;
    const Observation* observation = nullptr;
    bool is_in_spread = false;
  };

  PairedRuns(Stepper& stepper, std::size_t lanes, const InitialEnsemble& initial)
      : stepper_(stepper), lanes_(lanes), whole_(model_.state_count(), lanes), halved_(whole_), next_(whole_) {
    if (initial) initial(whole_, 0, lanes, lanes);
  }

  void cross(std::span<const Step> steps, const RandomStream& stream) {
    for (std::size_t number = 0; const Step& step : steps) {
      const std::size_t rows = model_.noise_count(step.initial);
      noises_.reshape(2 * rows, lanes_);
      stream.normals(number++, 2 * rows, 0, lanes_, noises_.view());
      if (!step.initial) {
        Step half = step;
        half.length /= 2;
        advance(half, noises_.view(), halved_);
        advance({step.time + half.length, half.length}, noises_.view(rows), halved_);
      }
      for (std::size_t row = 0; row < rows; ++row) {
        for (std::size_t k = 0; k < lanes_; ++k)
          noises_.row(row)[k] = (noises_.row(row)[k] + noises_.row(rows + row)[k]) / std::numbers::sqrt2;
      }
      advance(step, noises_.view(), whole_);
      if (step.initial) halved_ = whole_;
    }
  }

  /// Returns whether the model's noise has blurred the predictions, so that a filter would forget the difference.
  bool compare(const Observation& observation) {
    bool is_blurred = false;
    const std::size_t count = std::min(model_.channel_count(), stepper_.channels_at_once());
    std::array moments{Block(2 * count, lanes_), Block(2 * count, lanes_)};
    for (const Row& row : observation.rows) {
      stepper_.predict(observation.time, row, whole_.view(), moments[0].view(), lanes_, 0, count);
      stepper_.predict(observation.time, row, halved_.view(), moments[1].view(), lanes_, 0, count);
      for (std::size_t channel = 0; channel < count; ++channel) {
        if (!std::isnan(row[model_.positions()[channel]])) is_blurred |= compare(moments, channel, observation);
      }
    }
    return is_blurred && model_.noise_count(false) > 0;
  }

  /// Returns whether any particle is left.
  bool resample(const Observation& observation, bool forgets, double offset) {
    Block weights(1, lanes_);
    stepper_.add_log_likelihood(observation, whole_.view(), weights.row(0), lanes_);
    const std::span<double> values(weights.row(0), lanes_);
    double largest = -infinity, total = 0;
    for (const double value : values) largest = std::fmax(largest, value);
    if (!std::isfinite(largest)) return false;
    for (double& value : values) value = total += std::isnan(value) ? 0 : apply(Op::exp, value - largest);
    for (Block* states : {&whole_, &halved_}) {
      for (std::size_t k = 0; k < lanes_; ++k) {
        const double point = (static_cast<double>(k) + offset) / static_cast<double>(lanes_) * total;
        const auto parent = static_cast<std::size_t>(std::ranges::lower_bound(values, point) - values.begin());
        for (std::size_t row = 0; row < next_.rows(); ++row) next_.row(row)[k] = states->row(row)[parent];
      }
      std::swap(*states, next_);
    }
    if (forgets) halved_ = whole_;
    return true;
  }

  Gap worst;

 private:
  void advance(const Step& step, View noises, Block& states) {
    stepper_.advance(step, states.view(), noises, next_.view(), lanes_);
    std::swap(states, next_);
  }

  bool compare(const std::array<Block, 2>& moments, std::size_t channel, const Observation& observation) {
    constexpr double chance = 3;  // standard errors that are allowed for
    std::array<std::vector<double>, 2> means;
    double error = 0;
    for (std::size_t k = 0; k < lanes_; ++k) {
      const double variance = moments[1].row(moments[1].rows() / 2 + channel)[k];
      if (!std::isfinite(moments[0].row(channel)[k] + moments[1].row(channel)[k] + variance)) continue;
      for (const std::size_t which : {0, 1}) means.at(which).push_back(moments.at(which).row(channel)[k]);
      error += variance;
    }
    const auto count = static_cast<double>(means[0].size());
    if (2 * means[0].size() < lanes_) return true;
    const auto mean_and_sd = [&](const std::vector<double>& values) {
      double mean = 0, variance = 0;
      for (const double value : values) mean += value / count;
      for (const double value : values) variance += (value - mean) * (value - mean) / count;
      return std::pair(mean, std::sqrt(variance));
    };
    const auto [whole, whole_sd] = mean_and_sd(means[0]);
    const auto [halved, halved_sd] = mean_and_sd(means[1]);
    std::ranges::transform(means[0], means[1], means[1].begin(), std::minus<>());
    const double allowance = chance * mean_and_sd(means[1]).second / std::sqrt(count);
    const double spread = std::sqrt(error / count + std::min(whole_sd, halved_sd) * std::min(whole_sd, halved_sd));
    const double rounding = 1e-9 * std::abs(whole);
    const auto consider = [&](double first, double second, bool is_in_spread) {
      const double size = (std::abs(first - second) - allowance - rounding) / spread;
      if (size > worst.size) worst = {size, first, second, channel, &observation, is_in_spread};
    };
    consider(whole, halved, false);
    const std::array spreads{std::sqrt(error / count + whole_sd * whole_sd),
                             std::sqrt(error / count + halved_sd * halved_sd)};
    consider(spreads[0], spreads[1], true);
    // A smaller change of the spread matters if it comes at every time, since a fit takes it for noise.
    constexpr double weight_of_steady = 3.5, fewest_times = 8;
    auto& [times, sum, squares] = log_ratios_[channel];
    const double ratio = apply(Op::log, spreads[0] / spreads[1]);
    std::tie(times, sum, squares) = std::tuple(times + 1, sum + ratio, squares + ratio * ratio);
    const double steady =
        weight_of_steady * (std::abs(sum) - chance * std::sqrt(std::max(0.0, squares - sum * sum / times))) / times;
    if (times >= fewest_times && std::min(steady, 1.0) > worst.size)
      worst = {std::min(steady, 1.0), spreads[0], spreads[1], channel, &observation, true};
    return whole_sd * whole_sd > 0.1 * error / count;
  }

  Stepper& stepper_;
  const Model& model_ = stepper_.model();
  std::size_t lanes_;
  Block whole_, halved_, next_, noises_;
  std::map<std::size_t, std::array<double, 3>>
      log_ratios_;  ///< of the spreads, by channel: their count, sum and squares
};

const char* mend_for(const ModelSpec& spec) {
  if (std::ranges::none_of(spec.states, [](const StateSpec& state) { return static_cast<bool>(state.drift); }) ||
      spec.scheme == Scheme::stiff)
    return "shorten time.step";
  return spec.scheme == Scheme::euler
             ? R"(shorten time.step, or set time.scheme to "rk4", or to "stiff" if some rates are fast)"
             : R"(shorten time.step, or set time.scheme = "stiff" if some rates are fast)";
}

}  // namespace

Diagnostic compare_with_halved_steps(Stepper& stepper, const FilterSettings& settings,
                                     std::span<const Observation> observations, const InitialEnsemble& initial) {
  constexpr double matters = 0.5, is_grave = 3;           // spreads
  constexpr double free_work = 1e8, share_of_run = 0.03;  // instructions
  const Model& model = stepper.model();
  const ModelSpec& spec = model.spec();
  const auto has_equation = [](const StateSpec& state) { return state.drift || state.next; };
  if (observations.empty() || model.times().needs_whole_steps() || spec.program ||
      std::ranges::none_of(spec.states, has_equation))
    return {};
  const bool is_random = model.noise_count(false) + model.noise_count(true) > 0 || initial;
  const std::size_t lanes = !is_random ? 1 : (stepper.traits().is_large ? lane_multiple : 64);
  constexpr double stiff_tries = 20;  // a guess at how often its step is divided
  const bool is_searched = !model.dynamics(false).stiff.empty() && !stepper.traits().is_in_graph;
  const double work = stepper.traits().is_large
                          ? model.unrolled_size()
                          : std::max(model.unrolled_size(), stepper.unrolled().costs().step.instructions);
  const double each = 300 + (is_searched ? stiff_tries : 1) * work + 35 * static_cast<double>(model.noise_count(false));
  const double run_steps =
      (observations.back().time - spec.start) / spec.step + static_cast<double>(observations.size());
  const double run_work = settings.traits().is_exact() ? 0 : run_steps * static_cast<double>(settings.particles);
  double steps_left = std::max(free_work / each, share_of_run * run_work) / (3 * static_cast<double>(lanes));

  std::optional<PairedRuns> runs;
  std::vector<Step> steps;
  std::vector<double> resets;
  std::optional<double> previous;
  for (std::size_t index = 0; const Observation& observation : observations) {
    steps.clear();
    observation.log_resets(resets);
    model.times().append_steps(std::exchange(previous, observation.time), observation, steps, resets);
    if ((steps_left -= static_cast<double>(steps.size() + observation.rows.size())) < 0) break;
    if (!runs) runs.emplace(stepper, lanes, initial);
    const RandomStream stream(1, Purpose::truth,
                              index++);  // the same for every seed, as the verdict on a step should be
    runs->cross(steps, stream);
    if (!observation.rows.empty() && !runs->resample(observation, runs->compare(observation), stream.uniform(0))) break;
  }
  if (!runs || runs->worst.size < matters) return {};
  const auto& [size, whole, halved, channel, observation, is_in_spread] = runs->worst;
  const bool in_logs = model.observed_at(channel).family() == Family::lognormal;
  return {
      "long step",
      fmt::format("long step: with half of time.step, the {} of {}{} at time {} is {:.4g} in place of {:.4g}, which "
                  "matters beside its error; {}. This concerns the log-likelihood and all the states",
                  is_in_spread ? "predicted spread" : "prediction", in_logs ? "log " : "", model.channel_name(channel),
                  observation->label, halved, whole, mend_for(spec)),
      size > is_grave ? Trust::doubtful : Trust::good};
}

}  // namespace ipf::impl
