#include "sampling/free_run.hpp"

#include <bit>
#include <utility>

namespace ipf::impl {

std::size_t FreeRun::batch_lanes() const {
  return std::clamp<std::size_t>(std::bit_floor(1024 / model_.state_count()), normals_per_group, 256);
}

View FreeRun::run(std::span<const Step> steps, const Batch& batch, const RandomStream& stream, View& noises) {
  View states = batch.states;
  for (std::size_t k = 0; k < steps.size(); ++k) {
    const std::size_t count = model_.transition(steps[k].initial).noises.size();
    noises_.reshape(count, batch.lanes);
    const View drawn = noises.data != nullptr ? std::exchange(noises, noises.from_row(count)) : noises_.view();
    stream.normals(k, count, batch.first, batch.lanes, drawn);
    std::swap(states_, other_states_);
    states_.reshape(model_.state_count(), batch.lanes);
    model_.advance(steps[k], states, drawn, states_.view(), batch.lanes);
    states = states_.view();
  }
  return states;
}

void FreeRun::propose(std::span<const Step> steps, const Batch& batch, const RandomStream& stream,
                      double* log_increments, View noises) {
  const View states = run(steps, batch, stream, noises);
  std::fill_n(log_increments, padded(batch.lanes), 0);
  if (const Observation* observed = steps.back().observed)
    model_.subtract_misfit(*observed, states, log_increments, batch.lanes);
  copy_rows(states, batch.states, model_.state_count(), batch.lanes);
}

}  // namespace ipf::impl
