#include "sampling/free_run.hpp"

#include <utility>

#include "sampling/solver/keep_one.hpp"

namespace ipf::impl {
namespace {

/// A few particles, each in one piece, as loops need them.
class Members {
 public:
  static constexpr std::size_t gap = 72;  // keeps equal rows of the particles out of the same sets of the cache

  Members(std::size_t count, std::size_t size) : pitch_(padded(size) + gap), numbers_(new double[count * pitch_]) {
    for (std::size_t k = 0; k < count; ++k) starts.push_back(&numbers_[k * pitch_]);
  }

  void load(View from, std::size_t first_row, std::size_t rows, std::size_t lanes) const {
    for (std::size_t row = 0; row < rows; ++row) {
      for (std::size_t k = 0; k < lanes; ++k) starts[k][first_row + row] = from.row(row)[k];
    }
  }

  void store(View to, std::size_t rows, std::size_t lanes) const {
    for (std::size_t row = 0; row < rows; ++row) {
      for (std::size_t k = 0; k < lanes; ++k) to.row(row)[k] = starts[k][row];
    }
  }

  std::vector<double*> starts;

 private:
  std::size_t pitch_;
  std::unique_ptr<double[]> numbers_;  // NOLINT(modernize-avoid-c-arrays): what is never used takes no memory
};

/// The particles are turned round once for all the steps.
void run_one_by_one(Stepper& stepper, std::span<const Step> steps, const Batch& batch, const RandomStream& stream,
                    View result, View kept) {
  const Model& model = stepper.model();
  constexpr std::size_t noises_at_once = 256;
  const std::size_t size = model.state_count();
  const std::size_t at_once = stepper.traits().batch_lanes;
  Members states(at_once + 1, size);
  const Members noises(at_once, std::max(model.noise_count(false), model.noise_count(true)));
  Block drawn(noises_at_once, at_once);
  for (std::size_t lane = 0; lane < batch.lanes; lane += at_once) {
    const std::size_t lanes = std::min(at_once, batch.lanes - lane);
    states.load(from_lane(batch.states, lane), 0, size, lanes);
    for (std::size_t k = 0, row = 0; k < steps.size(); row += model.noise_count(steps[k++].initial)) {
      for (std::size_t first = 0, end = model.noise_count(steps[k].initial); first < end; first += noises_at_once) {
        const std::size_t count = std::min(noises_at_once, end - first);
        const View to = kept.data != nullptr ? from_lane(kept, lane).from_row(row + first) : drawn.view();
        stream.normals(k, count, batch.first + lane, lanes, to, first);
        noises.load(to, first, count, lanes);
      }
      for (std::size_t member = 0; member < lanes; ++member) {
        stepper.advance_one(steps[k], {states.starts[member]}, {noises.starts[member]}, {states.starts.back()});
        std::swap(states.starts[member], states.starts.back());
      }
    }
    states.store(from_lane(result, lane), size, lanes);
  }
}

}  // namespace

std::size_t noise_count(const Model& model, std::span<const Step> steps) {
  if (steps.empty()) return 0;
  return model.noise_count(steps[0].initial) + (steps.size() - 1) * model.noise_count(false);
}

View FreeRun::run(std::span<const Step> steps, const Batch& batch, const RandomStream& stream, View& noises) {
  if (runs_one_by_one() && !steps.empty()) {
    states_.reshape(model_.state_count(), batch.lanes);
    run_one_by_one(stepper_, steps, batch, stream, states_.view(), noises);
    if (noises.data != nullptr) noises = noises.from_row(noise_count(model_, steps));
    return states_.view();
  }
  View states = batch.states;
  for (std::size_t k = 0; k < steps.size(); ++k) {
    const std::size_t count = model_.noise_count(steps[k].initial);
    noises_.reshape(count, batch.lanes);
    const View drawn = noises.data != nullptr ? std::exchange(noises, noises.from_row(count)) : noises_.view();
    stream.normals(k, count, batch.first, batch.lanes, drawn);
    std::swap(states_, other_states_);
    states_.reshape(model_.state_count(), batch.lanes);
    stepper_.advance(steps[k], states, drawn, states_.view(), batch.lanes);
    states = states_.view();
  }
  return states;
}

void FreeRun::propose(std::span<const Step> steps, const Batch& batch, const RandomStream& stream,
                      double* log_increments, View noises) {
  const bool in_place = runs_one_by_one();
  if (in_place) run_one_by_one(stepper_, steps, batch, stream, batch.states, noises);
  const View states = in_place ? batch.states : run(steps, batch, stream, noises);
  std::fill_n(log_increments, padded(batch.lanes), 0);
  if (const Observation* observed = steps.back().observed)
    stepper_.add_log_likelihood(*observed, states, log_increments, batch.lanes);
  if (!in_place) copy_rows(states, batch.states, model_.state_count(), batch.lanes);
}

void FreeRun::propose_several(std::span<const Step> steps, std::size_t draws, const Batch& batch,
                              const RandomStream& stream, double* log_increments, View noises) {
  if (draws == 1) return propose(steps, batch, stream, log_increments, noises);
  rival_noises_.reshape(noises.data != nullptr ? noise_count(model_, steps) : 0, batch.lanes);
  increments_.reshape(2, batch.lanes);
  starts_.reshape(model_.state_count(), batch.lanes);
  copy_rows(batch.states, starts_.view(), starts_.rows(), batch.lanes);
  propose(steps, batch, stream, log_increments, noises);
  copy_rows({log_increments}, increments_.view(1), 1, batch.lanes);
  for (std::size_t draw = 1; draw < draws; ++draw) {
    rival_ = starts_;
    propose(steps, {rival_.view(), batch.first, batch.lanes}, RandomStream(stream.bits(draw, 1), Purpose::reference, 0),
            increments_.row(0), rival_noises_.rows() > 0 ? rival_noises_.view() : View());
    for (std::size_t lane = 0; lane < batch.lanes; lane += solver_lanes) {
      const std::size_t lanes = std::min(solver_lanes, batch.lanes - lane);
      const Lanes replaced =
          keep_one(log_increments + lane, increments_.row(0) + lane, lanes, stream, batch.first + lane, 1 + draw);
      blend(replaced, rival_.view(0, lane), from_lane(batch.states, lane), rival_.rows(), lanes);
      blend(replaced, from_lane(rival_noises_.view(), lane), from_lane(noises, lane), rival_noises_.rows(), lanes);
    }
  }
  const double log_draws = apply(Op::log, static_cast<double>(draws));
  // A first run that went NaN still ends its particle, so that the user hears of it.
  for (std::size_t lane = 0; lane < batch.lanes; ++lane)
    log_increments[lane] = std::isnan(increments_.row(1)[lane]) ? not_a_number : log_increments[lane] - log_draws;
}

}  // namespace ipf::impl
