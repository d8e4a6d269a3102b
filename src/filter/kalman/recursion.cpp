#include "filter/kalman/recursion.hpp"

namespace ipf::impl {
namespace {

AffineMap map_of_transition(const Unrolled& model, bool initial) {
  const Transition& transition = model.transition(initial);
  return {*model.graph, transition.next, model.states, transition.noises};
}

AffineMap map_of_channels(const Unrolled& model) {
  Exprs arguments;
  for (const std::size_t which : {0, 1}) {
    for (const Channel& channel : model.channels) arguments.push_back(channel.distribution.arguments[which]);
  }
  for (const Channel& channel : model.channels) {
    if (channel.marginal) arguments.insert(arguments.end(), {channel.marginal->first, sqrt(channel.marginal->second)});
  }
  return {*model.graph, arguments, model.states, {}};
}

}  // namespace

KalmanRecursion::KalmanRecursion(UnrolledStepper& stepper)
    : stepper_(stepper),
      initial_(map_of_transition(form_, true)),
      step_(map_of_transition(form_, false)),
      channels_(map_of_channels(form_)) {
  const std::size_t count = model_.channel_count();
  for (std::size_t k = 0, marginal = 2 * count; k < count; ++k) {
    const bool has_own = form_.channels[k].marginal.has_value();
    predicted_by_.emplace_back(has_own ? marginal : k, has_own ? marginal + 1 : count + k);
    marginal += has_own ? 2 : 0;
  }
}

void KalmanRecursion::cross(const Window& window, bool keep_link) {
  const std::size_t size = model_.state_count();
  keeps_link_ = keep_link;
  if (keeps_link_) {
    link.carried.set_standard(state.root.columns());
    link.forgotten.set_zero(state.root.columns(), 0);
  }
  // Each noise of each step is a new source, and folding sources together is the dear part. So a large model adds up
  // the covariance of a window's noise, which sparsity makes cheap, and factors it once.
  constexpr std::size_t most_small_states = 64;
  const bool gathers = size > most_small_states && window.steps.size() * step_.noise_count() > 2 * size;
  const std::size_t most_sources = size + std::max<std::size_t>(8, size / 2);
  if (gathers) noise_covariance_.set_zero(size, size);
  for (const Step& step : window.steps) {
    const AffineMap& map = enter(step);
    map.forecast(state, step.initial || !gathers, moved_);
    if (gathers && !step.initial) gather_noise(map);
    if (state.root.columns() > most_sources) drop_spare_sources();
  }
  if (gathers) {
    for (std::size_t i = 0; i < size; ++i) {
      if (!std::isfinite(noise_covariance_[i][i])) refuse_overflow(i, window.observation);
    }
    constexpr double rounding = 1e-14;  // of a variance
    const auto entry = [&](std::size_t i, std::size_t j) { return noise_covariance_[j][i]; };
    cholesky(size, entry, Pivoting::by_variance, rounding, moved_);
    state.root.append_columns(moved_);
  }
  if (state.root.columns() > (keeps_link_ ? size : most_sources)) drop_spare_sources();
  if (keeps_link_) link.carried.root.set_columns(state.root.columns());
  require_finite(window.observation);
}

AffineMap& KalmanRecursion::enter(const Step& step) {
  AffineMap& map = step.initial ? initial_ : step_;
  evaluator_.enter_step(step);
  map.evaluate(evaluator_.uniforms(), state.mean);
  // A faulty coefficient shows in the value too, even where it multiplies zero. An overflow is reported later.
  for (std::size_t i = 0; i < state.mean.size(); ++i) {
    if (!std::isfinite(map.value(i)) && std::isfinite(length_of(state.mean))) {
      Block means(state.mean.size(), 1);
      const std::string objection =
          stepper_.objections_to_step(step, means.view(), Block(model_.noise_count(step.initial), 1).view(), 1)[0];
      if (!objection.empty()) throw RunError(fmt::format("at t = {:.10g}, {}", step.time, objection));
      throw RunError(fmt::format(
          "the equation of {} is NaN or infinite at t = {:.10g}; look in its formulas for a division by zero, or for "
          "a log or sqrt of a negative number",
          model_.state_name(i), step.time));
    }
  }
  return map;
}

// For the step x' = A x + B w, the covariance Q becomes [A B] [A Q, B]'.
void KalmanRecursion::gather_noise(const AffineMap& map) {
  const std::size_t size = state.mean.size();
  moved_.set_zero(size, size);
  stacked_.set_zero(size + map.noise_count(), size);
  for (std::size_t i = 0; i < size; ++i) {
    map.add_product(i, noise_covariance_, moved_[i]);
    map.for_each_term(i, [&](std::size_t column, double coefficient) {
      if (column >= size) stacked_[column][i] = coefficient;
    });
  }
  transpose_into(moved_, stacked_);
  for (std::size_t i = 0; i < size; ++i) {
    std::ranges::fill(noise_covariance_[i], 0);
    map.add_product(i, stacked_, noise_covariance_[i]);
  }
}

void KalmanRecursion::drop_spare_sources() {
  Matrix& carried = link.carried.root;
  if (keeps_link_) carried.set_columns(state.root.columns());
  const std::size_t rank = reflections_.concentrate(state.root, keeps_link_ ? &carried : nullptr);
  state.root.set_columns(rank);
  if (!keeps_link_) return;
  link.forgotten.append_columns(carried, rank);
  carried.set_columns(rank);
  if (link.forgotten.columns() > link.forgotten.rows())
    link.forgotten.set_columns(reflections_.concentrate(link.forgotten));
}

void KalmanRecursion::enter(const Observation& observation, const Row& row) {
  evaluator_.enter_row(observation.time, row);
  channels_.evaluate(evaluator_.uniforms(), entered_mean_ = state.mean);
  present_.clear();
  for (std::size_t k = 0; k < model_.channel_count(); ++k) {
    if (std::isnan(row[form_.channels[k].position])) continue;
    require_sound_channel(k, observation);
    present_.push_back(k);
  }
}

void KalmanRecursion::require_sound_channel(std::size_t channel, const Observation& observation) const {
  const double mean = channels_.value(channel);
  const double sd = channels_.value(model_.channel_count() + channel);
  if (std::isfinite(mean) && std::isfinite(sd) && sd >= 0) return;
  throw RunError(fmt::format(
      "at time {} the distribution of {} has the mean {:.6g} and the spread {:.6g}; both must be finite and the spread "
      "not negative, so check its formula and the columns that it uses",
      observation.label, model_.channel_name(channel), mean, sd));
}

void KalmanRecursion::predict(const Observation& observation, Predictions& predictions) {
  const std::size_t count = model_.channel_count();
  for (std::size_t r = 0; r < observation.rows.size(); ++r) {
    enter(observation, observation.rows[r]);
    for (const std::size_t k : present_) {
      expected_.set_zero(1, state.root.columns() + 1);
      const auto [mean, sd] = predicted_by_[k];
      channels_.add_product(mean, state.root, expected_.root[0]);
      expected_.root[0].back() = channels_.value(sd);
      predictions.values[r * count + k] = {channels_.value(mean), length_of(expected_.root[0])};
    }
  }
  predictions.can_judge = true;
}

double KalmanRecursion::observe(const Observation& observation) {
  double log_density = 0;
  for (const Row& row : observation.rows) {
    enter(observation, row);
    for (std::span<const std::size_t> rest = present_; !rest.empty();) {
      const std::size_t count = std::min(rest.size(), Reflections::batch);
      log_density += observe_batch(rest.first(count), row);
      rest = rest.subspan(count);
    }
  }
  for (const std::size_t k : present_) {
    if (std::isfinite(log_density) || channels_.value(model_.channel_count() + k) > 0) continue;
    throw RunError(fmt::format(
        "at time {}, {} has no error, and the model already fixes its value; give it an error, or the states a noise",
        observation.label, model_.channel_name(k)));
  }
  if (!std::isfinite(log_density)) {
    throw RunError(fmt::format(
        "the log-likelihood overflows at time {}: the model cannot produce this observation; check the value and its "
        "distribution, or set filter.reject_above",
        observation.label));
  }
  require_finite(observation);
  return log_density;
}

double KalmanRecursion::observe_batch(std::span<const std::size_t> channels, const Row& row) {
  std::array<double, Reflections::batch> values{};
  std::array<double, Reflections::batch> error_sds{};
  double log_density = 0;
  expected_.set_zero(channels.size(), state.root.columns());
  for (std::size_t i = 0; i < channels.size(); ++i) {
    const Channel& channel = form_.channels[channels[i]];
    values[i] = row[channel.position];
    if (channel.distribution.family == Family::lognormal) {
      values[i] = apply(Op::log, values[i]);
      log_density -= values[i];
    }
    error_sds[i] = channels_.value(model_.channel_count() + channels[i]);
    expected_.mean[i] = channels_.value(channels[i]);
    channels_.for_each_term(channels[i], [&](std::size_t column, double coefficient) {
      expected_.mean[i] += coefficient * (state.mean[column] - entered_mean_[column]);
    });
    channels_.add_product(channels[i], state.root, expected_.root[i]);
  }
  log_density += reflections_.condition(expected_, std::span(values).first(channels.size()), error_sds);
  reflections_.pass_on(state);
  if (keeps_link_) reflections_.pass_on(link.carried);
  return log_density;
}

void KalmanRecursion::require_finite(const Observation& observation) const {
  for (std::size_t i = 0; i < state.mean.size(); ++i) {
    if (!std::isfinite(state.mean[i] + inner_product(state.root[i], state.root[i]))) refuse_overflow(i, observation);
  }
}

void KalmanRecursion::refuse_overflow(std::size_t row, const Observation& observation) const {
  throw RunError(
      fmt::format("the mean or the variance of {} overflows by time {}; check its equation for a division by zero or "
                  "for growth without limit, and if it has a drift try a smaller time.step",
                  model_.state_name(row), observation.label));
}

}  // namespace ipf::impl
