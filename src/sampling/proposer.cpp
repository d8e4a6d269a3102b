#include "sampling/proposer.hpp"

#include <bit>
#include <utility>

#include "core/digest.hpp"

namespace ipf::impl {
namespace {

/// The mixture keeps about this many plans.
constexpr std::size_t plans_in_workspace = 8;

}  // namespace

void SolveCounts::add(const SolveNotes& notes, const double* log_weights, std::size_t lanes) {
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    if (log_weights[lane] == -infinity) continue;
    iterations += notes.iterations[lane];
    unconverged += notes.unconverged[lane];
    fell_back += notes.fell_back[lane];
    diverged += notes.diverged[lane];
    heavy_tailed += notes.heavy_tailed[lane];
  }
}

std::size_t lanes_for_workspace(std::size_t rows) {
  constexpr std::size_t budget = 256U << 20U;
  return std::clamp(std::bit_floor(budget / (plans_in_workspace * sizeof(double) * (rows + 1))), lane_multiple,
                    solver_lanes);
}

Proposer::Proposer(Model& model, MapKind kind) : problem_(model), map_(make_map(kind, problem_)), probe_(problem_) {}

void Proposer::prepare(const Stretch& window, std::size_t most_steered) {
  window_ = window;
  const auto pose = [&](std::size_t count) {
    free_steps_ = window.steps.size() - count;
    if (count > 0) problem_.pose({window.steps.last(count), window.pinned});
  };
  const bool fixed_start = window.steps[0].initial && model().transition(true).noises.empty();
  std::size_t count = std::min(most_steered, window.steps.size() - (fixed_start ? 1 : 0));
  if (window.steps.back().observed == nullptr && window.pinned == nullptr) count = 0;
  if (count > 1 && !problem_.sweeps().can_couple()) count = 1;
  pose(count);
  if (count > 0 && problem_.unknowns() == 0) pose(count = 0);
  if (count == 0) {
    // As many as keep a step's rows in the first-level cache.
    batch_lanes_ = std::clamp<std::size_t>(std::bit_floor(1024 / model().state_count()), normals_per_group, 256);
    return;
  }
  // A gigabyte at the narrowest batch.
  constexpr std::size_t most_plan_rows = (1U << 30U) / (plans_in_workspace * sizeof(double) * lane_multiple);
  if (problem_.plan_rows() > most_plan_rows)
    pose(std::max<std::size_t>(1, count * most_plan_rows / problem_.plan_rows()));
  batch_lanes_ = lanes_for_workspace(problem_.plan_rows());
}

View Proposer::run_free(const Batch& batch, const RandomStream& stream, View& noises) {
  View states = batch.states;
  for (std::size_t k = 0; k < free_steps_; ++k) {
    const Step& step = window_.steps[k];
    const std::size_t count = model().transition(step.initial).noises.size();
    free_noises_.reshape(count, batch.lanes);
    const View drawn = noises.data != nullptr ? std::exchange(noises, noises.from_row(count)) : free_noises_.view();
    stream.normals(k, count, batch.first, batch.lanes, drawn);
    std::swap(free_states_, other_free_states_);
    free_states_.reshape(model().state_count(), batch.lanes);
    model().advance(step, states, drawn, free_states_.view(), batch.lanes);
    states = free_states_.view();
  }
  return states;
}

void Proposer::propose(const Batch& batch, const Randomness& randomness, Terrain terrain, double* log_increments,
                       View noises, View target) {
  View states = run_free(batch, randomness.reference, noises);
  if (steered_steps() == 0) {
    std::fill_n(log_increments, padded(batch.lanes), 0);
    if (const Observation* observed = window_.steps.back().observed)
      model().subtract_misfit(*observed, states, log_increments, batch.lanes);
  } else {
    problem_.load(states, batch.lanes, target);
    problem_.draw_reference(randomness.reference, free_steps_, batch.first, reference_.normals);
    // Each choice is uniform, but together they are evenly spread, so each part of a mixture gets just its share.
    const std::uint64_t offset = static_cast<std::uint64_t>(randomness.first_choice * 0x1p52) << 12U;
    for (std::size_t lane = 0; lane < batch.lanes; ++lane) {
      reference_.choice[lane] = static_cast<double>((offset + (batch.first + lane) * golden_stride) >> 12U) * 0x1p-52;
    }
    reference_.terrain = terrain;
    draw_.notes = {};
    map_->sample(reference_, draw_);
    std::copy_n(draw_.log_weight.begin(), padded(batch.lanes), log_increments);
    if (noises.data != nullptr) copy_rows(draw_.path.noises.view(), noises, problem_.unknowns(), batch.lanes);
    states = problem_.state(draw_.path, problem_.steps());
  }
  copy_rows(states, batch.states, model().state_count(), batch.lanes);
}

ProbeFindings Proposer::probe(const Batch& batch, const RandomStream& stream) {
  View no_noises;
  return probe_.run(run_free(batch, stream, no_noises), batch.first, batch.lanes, stream, free_steps_);
}

}  // namespace ipf::impl
