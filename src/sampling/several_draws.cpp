#include "sampling/several_draws.hpp"

#include "sampling/solver/keep_one.hpp"

namespace ipf::impl {

void SeveralDraws::propose(std::span<const Step> steps, std::size_t draws, const Batch& batch,
                           const RandomStream& stream, double* log_increments, View noises) {
  if (draws == 1) return free_run_.propose(steps, batch, stream, log_increments, noises);
  noises_.reshape(noises.data != nullptr ? noise_count(model_, steps) : 0, batch.lanes);
  increments_.reshape(2, batch.lanes);
  starts_.reshape(model_.state_count(), batch.lanes);
  copy_rows(batch.states, starts_.view(), starts_.rows(), batch.lanes);
  free_run_.propose(steps, batch, stream, log_increments, noises);
  copy_rows({log_increments}, increments_.view(1), 1, batch.lanes);
  for (std::size_t draw = 1; draw < draws; ++draw) {
    states_ = starts_;
    free_run_.propose(steps, {states_.view(), batch.first, batch.lanes},
                      RandomStream(stream.bits(draw, 1), Purpose::reference, 0), increments_.row(0),
                      noises_.rows() > 0 ? noises_.view() : View());
    for (std::size_t lane = 0; lane < batch.lanes; lane += solver_lanes) {
      const std::size_t lanes = std::min(solver_lanes, batch.lanes - lane);
      const Lanes replaced =
          keep_one(log_increments + lane, increments_.row(0) + lane, lanes, stream, batch.first + lane, 1 + draw);
      blend(replaced, states_.view(0, lane), from_lane(batch.states, lane), states_.rows(), lanes);
      blend(replaced, from_lane(noises_.view(), lane), from_lane(noises, lane), noises_.rows(), lanes);
    }
  }
  const double log_draws = apply(Op::log, static_cast<double>(draws));
  // A first run that went NaN still ends its particle, so that the user hears of it.
  for (std::size_t lane = 0; lane < batch.lanes; ++lane)
    log_increments[lane] = std::isnan(increments_.row(1)[lane]) ? not_a_number : log_increments[lane] - log_draws;
}

}  // namespace ipf::impl
