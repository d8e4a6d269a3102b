#include "sampling/proposer.hpp"

#include <bit>

namespace ipf::impl {
namespace {

constexpr std::size_t plans_in_workspace = 8;  // the mixture keeps about this many
constexpr std::size_t workspace_bytes = 1U << 30U;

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

double even_place(std::uint64_t offset, std::size_t particle) {
  return static_cast<double>((offset + particle * golden_stride) >> 12U) * 0x1p-52;
}

std::size_t lanes_for_workspace(std::size_t rows) {
  constexpr std::size_t rows_in_cache = 4096;
  return std::clamp(std::bit_floor(workspace_bytes / (plans_in_workspace * sizeof(double) * (rows + 1))), lane_multiple,
                    rows > rows_in_cache ? solver_lanes / 2 : solver_lanes);
}

Proposer::Proposer(Stepper& stepper, MapKind kind)
    : problem_(stepper.unrolled()), map_(make_map(kind, problem_)), probe_(problem_), free_run_(stepper) {
  if (kind == MapKind::automatic) split_.emplace(problem_);
}

void Proposer::prepare(const Stretch& window, std::size_t most_steered) {
  window_ = window;
  const auto pose = [&](std::size_t count) {
    free_steps_ = window.steps.size() - count;
    if (count > 0) problem_.pose({window.steps.last(count), window.pinned});
  };
  const bool fixed_start = window.steps[0].initial && model().noise_count(true) == 0;
  std::size_t count = std::min(most_steered, window.steps.size() - (fixed_start ? 1 : 0));
  if (window.steps.back().observed == nullptr && window.pinned == nullptr) count = 0;
  if (count > 1 && !problem_.tapes().can_couple()) count = 1;
  pose(count);
  if (count == 0 || problem_.unknowns() == 0) return steer_none();
  constexpr std::size_t most_plan_rows = workspace_bytes / (plans_in_workspace * sizeof(double) * lane_multiple);
  if (problem_.plan_rows() > most_plan_rows)
    pose(std::max<std::size_t>(1, count * most_plan_rows / problem_.plan_rows()));
  batch_lanes_ = lanes_for_workspace(problem_.plan_rows());
}

void Proposer::steer_none() {
  free_steps_ = window_.steps.size();
  batch_lanes_ = free_run_.batch_lanes();
}

void Proposer::draw_steered(std::size_t first_particle, const RandomStream& stream, Terrain terrain) {
  if (terrain != Terrain::nearly_quadratic && split_ && split_->pose())
    return split_->sample(terrain, first_particle, stream, free_steps_, draw_);
  const std::uint64_t offset = stream.bits(0);
  reference_.terrain = terrain;
  for (std::size_t attempt = 0; attempt < map_->tries(terrain); ++attempt) {
    problem_.draw_reference(stream, free_steps_ + attempt * problem_.steps(), first_particle, reference_.normals);
    for (std::size_t lane = 0; lane < problem_.lanes(); ++lane)
      reference_.choice[lane] = even_place(offset, first_particle + lane);
    map_->add_try(attempt, reference_, stream, first_particle, 0, draw_);
  }
}

void Proposer::propose(const Batch& batch, const RandomStream& stream, Terrain terrain, double* log_increments,
                       View noises, View target) {
  if (steered_steps() == 0) return free_run_.propose(window_.steps, batch, stream, log_increments, noises);
  problem_.load(free_run_.run(window_.steps.first(free_steps_), batch, stream, noises), batch.lanes, target);
  draw_steered(batch.first, stream, terrain);
  std::copy_n(draw_.log_weight.begin(), padded(batch.lanes), log_increments);
  if (noises.data != nullptr) copy_rows(draw_.path.noises.view(), noises, problem_.unknowns(), batch.lanes);
  copy_rows(problem_.state(draw_.path, problem_.steps()), batch.states, model().state_count(), batch.lanes);
}

ProbeFindings Proposer::probe(const Batch& batch, const RandomStream& stream) {
  View no_noises;
  const View starts = free_run_.run(window_.steps.first(free_steps_), batch, stream, no_noises);
  if (split_ && split_->pose()) return split_->probe(starts, batch.first, batch.lanes, stream, free_steps_);
  return probe_.run(starts, batch.first, batch.lanes, stream, free_steps_);
}

}  // namespace ipf::impl
