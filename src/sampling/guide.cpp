#include "sampling/guide.hpp"

#include "sampling/maps/maps.hpp"

namespace ipf::impl {

bool Guide::suits() const {
  const Model& model = *problem_.model().whole;
  return proposer_.free_steps() == 0 && problem_.steps() > 1 && !problem_.stretch().steps[0].initial &&
         problem_.is_long_and_seen_linearly() && model.dynamics(false).is_smooth();
}

bool Guide::plan(std::span<const double> centre) {
  const Stretch window = problem_.stretch();
  starts_.reshape(centre.size(), 1);
  for (std::size_t row = 0; row < centre.size(); ++row) std::fill_n(starts_.row(row), lane_multiple, centre[row]);
  problem_.pose({.steps = window.steps, .start_varies = true});
  problem_.load(starts_.view(), 1);
  SolveNotes notes;
  minimiser_.minimise(plan_, Minimiser::Goal::gaussian, notes);
  cost_ = plan_.nominal.cost[0] - plan_.decrease[0];
  log_determinant_ = problem_.density(plan_, plan_.nominal).log_determinant()[0];
  numbers_ = problem_.shared_numbers(plan_);
  tape_ = &problem_.follow_shared();
  problem_.pose(window);
  return plan_.usable[0] != 0 && notes.unconverged[0] == 0;
}

void Guide::follow(const Batch& batch, const RandomStream* stream, View noises) {
  const Unrolled& model = problem_.model();
  const std::span<const Step> steps = problem_.stretch().steps;
  const std::size_t count = model.noise_count(false);
  for (Block* block : {&reference_, &noises_}) block->reshape(count, batch.lanes);
  for (Block* block : {&states_, &next_}) block->reshape(model.state_count(), batch.lanes);
  reference_.fill(0);
  for (const Rows row : {likelihood, sum}) std::fill_n(rows_.row(row), padded(batch.lanes), 0);
  for (std::size_t k = 0; k < steps.size(); ++k) {
    if (stream != nullptr) stream->normals(k, count, batch.first, batch.lanes, reference_.view());
    const View states = k == 0 ? batch.states : states_.view();
    const View chosen = noises.data != nullptr ? noises.from_row(k * count) : noises_.view();
    tape_->run(numbers_[k], {states, reference_.view(), rows_.view(follows), rows_.view(sum), chosen, rows_.view(sum)},
               batch.lanes);
    problem_.stepper().advance(steps[k], states, chosen, next_.view(), batch.lanes);
    std::swap(states_, next_);
  }
  problem_.stepper().add_log_likelihood(*steps.back().observed, states_.view(), rows_.row(likelihood), batch.lanes);
}

void Guide::price_paths(const Batch& batch) {
  rows_.reshape(row_count, batch.lanes);
  rows_.fill(1);
  follow(batch, nullptr, {});
  for (std::size_t lane = 0; lane < batch.lanes; ++lane)
    rows_.row(excess)[lane] = rows_.row(sum)[lane] / 2 - rows_.row(likelihood)[lane] - cost_;
}

GuideFindings Guide::trial(const Batch& batch, const RandomStream& stream) {
  price_paths(batch);
  follow(batch, &stream, {});
  GuideFindings found{static_cast<double>(batch.lanes)};
  for (std::size_t lane = 0; lane < batch.lanes; ++lane) {
    const double error = rows_.row(sum)[lane] / 2 - rows_.row(likelihood)[lane] - cost_ - rows_.row(excess)[lane];
    found.strays += is_stray(lane) ? 1 : 0;
    found.squared_errors += is_stray(lane) ? 0 : on_probe_grid(error * error);
  }
  return found;
}

void Guide::propose(const Batch& batch, const RandomStream& stream, Terrain terrain, double* log_increments,
                    View noises, const double* log_weights, SolveCounts& counts) {
  price_paths(batch);
  const std::uint64_t offset = stream.bits(0);
  for (std::size_t lane = 0; lane < batch.lanes; ++lane)
    rows_.row(follows)[lane] = even_place(offset, batch.first + lane) < 1 - least_model_share ? 1 : 0;
  follow(batch, &stream, noises);
  for (std::size_t first = 0; first < batch.lanes; first += solver_lanes) {
    const std::size_t lanes = std::min(solver_lanes, batch.lanes - first);
    Lanes log_ratio;  // of the guide's density to the model's
    Lanes lesser;
    for (std::size_t k = 0; k < lanes; ++k) {
      log_ratio[k] = rows_.row(sum)[first + k] / 2 - log_determinant_;
      lesser[k] = -std::abs(log_ratio[k]);
    }
    Lanes mixture = each(Op::exp, lesser, lanes);
    for (std::size_t k = 0; k < lanes; ++k) {
      const double share = log_ratio[k] > 0 ? 1 - least_model_share : least_model_share;
      mixture[k] = share + (1 - share) * mixture[k];
    }
    mixture = each(Op::log, mixture, lanes);
    for (std::size_t k = 0; k < padded(lanes); ++k)
      log_increments[first + k] = rows_.row(likelihood)[first + k] - (std::max(0.0, log_ratio[k]) + mixture[k]);
  }
  steer_strays(batch, stream, terrain, log_increments, noises, log_weights, counts);
  copy_rows(states_.view(), batch.states, states_.rows(), batch.lanes);
}

void Guide::steer_strays(const Batch& batch, const RandomStream& stream, Terrain terrain, double* log_increments,
                         View noises, const double* log_weights, SolveCounts& counts) {
  const auto next_stray = [&](std::size_t lane) {
    while (lane < batch.lanes && !is_stray(lane)) ++lane;
    return lane;
  };
  for (std::size_t stray = next_stray(0); stray < batch.lanes;) {
    const std::size_t first = stray - stray % lane_multiple;
    Lanes strays;
    std::size_t lanes = 0;
    for (; stray < std::min(first + proposer_.batch_lanes(), batch.lanes); stray = next_stray(stray + 1)) {
      strays[stray - first] = 1;
      lanes = stray - first + 1;
    }
    const View own = from_lane(batch.states, first);
    Lanes increments;
    proposer_.propose({own, batch.first + first, lanes}, stream, terrain, increments.data());
    Lanes counted;
    for (std::size_t k = 0; k < lanes; ++k) counted[k] = strays[k] != 0 ? log_weights[first + k] : -infinity;
    counts.add(proposer_.last_draw().notes, counted.data(), lanes);
    blend(strays, own, states_.view(0, first), states_.rows(), lanes);
    blend(strays, increments.view(), {log_increments + first}, 1, lanes);
    if (noises.data != nullptr)
      blend(strays, proposer_.last_draw().path.noises.view(), from_lane(noises, first), problem_.unknowns(), lanes);
  }
}

}  // namespace ipf::impl
