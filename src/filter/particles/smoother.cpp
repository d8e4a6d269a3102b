#include "filter/particles/smoother.hpp"

namespace ipf::impl {

BackwardSampler::BackwardSampler(PathProblem& problem)
    : problem_(problem),
      minimiser_(problem),
      pins_ends_(problem.model().noise_count(false) == problem.model().state_count() &&
                 Pin::is_possible(problem.model())) {}

BackwardSampler::Tally BackwardSampler::run(FilterState& state, std::uint64_t seed, std::size_t first,
                                            std::size_t count) {
  tally_ = {};
  const std::size_t windows = state.history.size();
  if (windows < 2) return tally_;
  if (!pins_ends_) {
    redraw({0, windows, 0}, state, seed, first, count);
    return tally_;
  }
  for (std::size_t end = windows, random_step = 0; end >= 2; --end, random_step += steps_.size()) {
    redraw({end - 2, end, random_step}, state, seed, first, count);
  }
  return tally_;
}

Lanes BackwardSampler::log_weight(const Path& path) {
  const ProposalDensity density = problem_.density(plan_, path);
  Lanes result;
  for (std::size_t lane = 0; lane < problem_.lanes(); ++lane)
    result[lane] = path.log_likelihood[lane] - density.log_ratio(lane);
  return result;
}

Lanes BackwardSampler::acceptance(const RandomStream& stream, std::size_t first_particle, std::size_t label) {
  const std::size_t lanes = problem_.lanes();
  const Lanes before = log_weight(current_);
  const Lanes after = log_weight(proposed_);
  Lanes accepted;
  for (std::size_t lane = 0; lane < lanes; ++lane) accepted[lane] = stream.uniform(first_particle + lane, label);
  accepted = each(Op::log, accepted, lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    accepted[lane] = accepted[lane] < after[lane] - before[lane] ? plan_.usable[lane] : 0;
    tally_.accepted += accepted[lane];
  }
  std::fill(accepted.begin() + lanes, accepted.end(), 0);
  tally_.proposed += static_cast<double>(lanes);
  return accepted;
}

void BackwardSampler::redraw(const Move& move, FilterState& state, std::uint64_t seed, std::size_t first,
                             std::size_t count) {
  const std::size_t m = problem_.model().state_count();
  const std::size_t last_window = move.end_window - 1;
  steps_.clear();
  window_ends_.clear();
  for (std::size_t w = move.first_window; w < move.end_window; ++w) {
    problem_.model().whole->times().append_steps(state.history[w].previous_time, state.history[w].observation, steps_,
                                                 state.resets());
    // Format version 1 drew an initial Student's t from two noises, so such a window cannot be redrawn.
    if (state.history[w].noises.rows() !=
        noise_count(*problem_.model().whole, std::span(steps_).subspan(window_ends_.empty() ? 0 : window_ends_.back())))
      return;
    window_ends_.push_back(steps_.size());
  }
  problem_.pose({std::span(steps_).first(steps_.size() - (pins_ends_ ? 1 : 0)), pins_ends_ ? &steps_.back() : nullptr});
  if (problem_.unknowns() == 0) return;

  const std::size_t batch_lanes = lanes_for_workspace(problem_.plan_rows());
  for (std::size_t lane = 0; lane < count; lane += batch_lanes) {
    const std::size_t lanes = std::min(batch_lanes, count - lane);
    // Visits each window's stored noises, with their first row and number in the block.
    const auto each_window = [&](auto visit) {
      for (std::size_t w = move.first_window, row = 0; w < move.end_window; row += state.history[w++].noises.rows()) {
        const Block& noises = state.history[w].noises;
        visit(noises.view(0, lane), row, std::min(noises.rows(), problem_.unknowns() - row));
      }
    };
    problem_.load(state.history[move.first_window].start.view(0, lane), lanes,
                  states_after(state, last_window).view(0, lane));
    problem_.begin(current_);
    each_window([&](View stored, std::size_t row, std::size_t rows) {
      copy_rows(stored, current_.noises.view(row), rows, lanes);
    });
    problem_.evaluate(current_);

    SolveNotes unused;
    minimiser_.minimise(plan_, Minimiser::Goal::gaussian, unused);
    problem_.draw_reference({seed, Purpose::backward, state.index}, move.first_random_step, first + lane, reference_);
    problem_.steer(plan_, reference_.view(), Lanes(1), proposed_);
    const Lanes accepted = acceptance({seed, Purpose::accept, state.index}, first + lane, move.first_window);

    each_window([&](View stored, std::size_t row, std::size_t rows) {
      blend(accepted, proposed_.noises.view(row), stored, rows, lanes);
    });
    for (std::size_t w = move.first_window; w < (pins_ends_ ? last_window : move.end_window); ++w) {
      blend(accepted, problem_.state(proposed_, window_ends_[w - move.first_window]),
            states_after(state, w).view(0, lane), m, lanes);
    }
    if (pins_ends_) {
      const Block& stored = state.history[last_window].noises;
      last_noises_.reshape(m, lanes);
      problem_.pin_noises(proposed_, last_noises_.view());
      blend(accepted, last_noises_.view(), stored.view(stored.rows() - m, lane), m, lanes);
    }
  }
}

}  // namespace ipf::impl
