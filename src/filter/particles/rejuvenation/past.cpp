#include "filter/particles/rejuvenation/past.hpp"

#include "core/numbers.hpp"

namespace ipf::impl {

void Past::record(FilterState& state, const Model& model, const Window& window) {
  std::vector<double>& data = state.shared[data_name];
  data.insert(data.end(), {window.observation.time, static_cast<double>(window.observation.rows.size())});
  for (const Row& row : window.observation.rows) data.insert(data.end(), row.begin(), row.end());
  auto extent = state.recall<Extent>();
  extent.steps += static_cast<double>(window.steps.size());
  extent.noises += static_cast<double>(noise_count(model, window.steps));
  extent.rows += static_cast<double>(window.observation.rows.size());
  state.remember(extent);
}

Past::Past(FilterParts& parts, std::size_t last_index) : prior(parts.state.shared[prior_name]), parts_(parts) {
  const auto extent = parts.state.recall<Extent>();
  std::span<const double> data = parts.state.shared[data_name];
  observations_.resize(last_index + 1 - extent.first_index);
  std::optional<double> previous = std::isnan(extent.time_before) ? std::nullopt : std::optional(extent.time_before);
  for (Observation& observation : observations_) {
    const std::vector<double> head = take_numbers(data, 2);
    observation.time = head[0];
    observation.rows.resize(static_cast<std::size_t>(head[1]));
    for (Row& row : observation.rows) row = Row(take_numbers(data, parts.model.row_size()));
    parts.model.times().append_steps(std::exchange(previous, observation.time), observation, steps_,
                                     parts.state.resets());
    window_ends_.push_back(steps_.size());
  }
}

Past::Extent Past::size() const {
  Extent extent{.steps = static_cast<double>(steps_.size()),
                .noises = static_cast<double>(noise_count(parts_.model, steps_))};
  for (const Observation& observation : observations_) extent.rows += static_cast<double>(observation.rows.size());
  return extent;
}

std::span<const Step> Past::steps_of(std::size_t window) const {
  return std::span(steps_).first(window_ends_[window]).subspan(window == 0 ? 0 : window_ends_[window - 1]);
}

void Past::copy_window(std::size_t index, Window& window) const {
  window.observation = observations_[index];
  window.steps.assign(steps_of(index).begin(), steps_of(index).end());
  if (window.is_observed()) window.steps.back().observed = &window.observation;
}

std::size_t Past::origin_rows() const {
  return prior.dimensions() + (initial_step() != nullptr ? parts_.model.noise_count(true) : 0);
}

View Past::replay(std::span<const Step> steps, View noises, Block& states, Block& scratch, std::size_t lanes,
                  double* log_likelihoods) const {
  for (const Step& step : steps) {
    parts_.stepper.advance(step, states.view(), noises, scratch.view(), lanes);
    noises = noises.from_row(parts_.model.noise_count(step.initial));
    std::swap(states, scratch);
    if (log_likelihoods != nullptr && step.observed != nullptr)
      parts_.stepper.add_log_likelihood(*step.observed, states.view(), log_likelihoods, lanes);
  }
  return noises;
}

void Past::retrace(const Population& population, const Visitor& visit) const {
  Block states(parts_.model.state_count(), solver_lanes);
  Block scratch = states;
  population.for_each_batch([&](std::size_t lane, std::size_t lanes) {
    copy_rows(parts_.state.blocks.at(start_name).view(0, lane), states.view(), states.rows(), lanes);
    View noises = parts_.state.blocks.at(unknowns_name).view(prior.dimensions(), lane);
    for (std::size_t window = 0; window < windows(); ++window) {
      visit(window, lane, lanes, states.view(), noises);
      noises = replay(steps_of(window), noises, states, scratch, lanes);
    }
    visit(windows(), lane, lanes, states.view(), {});
  });
}

void Past::cut(Extent extent, std::vector<double> stored_prior, const Population& population) {
  FilterState& state = parts_.state;
  const std::size_t dropped = extent.first_index - state.recall<Extent>().first_index;
  if (state.blocks.contains(unknowns_name)) {
    FittedPrior next(stored_prior);
    const std::size_t particles = population.count();
    const std::size_t kept_rows = noise_count(parts_.model, std::span(steps_).subspan(window_ends_[dropped - 1]));
    const Block& old = state.blocks[unknowns_name];
    Block start(parts_.model.state_count(), particles);
    Block unknowns(next.dimensions() + kept_rows, particles);
    retrace(population, [&](std::size_t window, std::size_t lane, std::size_t lanes, View before, View /*noises*/) {
      if (window != dropped) return;
      copy_rows(before, start.view(0, lane), start.rows(), lanes);
      next.locate(before, unknowns.view(0, lane), lanes);
    });
    copy_rows(old.view(old.rows() - kept_rows), unknowns.view(next.dimensions()), kept_rows, particles);
    state.blocks[start_name] = std::move(start);
    state.blocks[unknowns_name] = std::move(unknowns);
  }
  state.shared[prior_name] = std::move(stored_prior);
  state.shared[data_name].clear();
  extent.steps = extent.noises = extent.rows = 0;
  state.remember(extent);
  Window window;
  for (std::size_t k = dropped; k < windows(); ++k) {
    copy_window(k, window);
    record(state, parts_.model, window);
  }
}

}  // namespace ipf::impl
