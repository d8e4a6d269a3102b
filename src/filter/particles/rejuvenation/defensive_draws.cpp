#include "filter/particles/rejuvenation/defensive_draws.hpp"

#include <cmath>
#include <numeric>

namespace ipf::impl {
namespace {

class Scouts {
 public:
  Scouts(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds)
      : parts_(parts),
        state_(parts.state),
        population_(population),
        past_(past),
        seeds_(seeds),
        log_weights_(1, population.count(), -infinity),
        unknowns_(past.anchor.dimensions() + noise_count(parts.model, past.all_steps()), solver_lanes),
        start_(parts.model.state_count(), solver_lanes),
        states_(start_),
        next_(start_) {}

  /// On the scale of the particles' own weights, over their sum.
  void weigh() {
    const double offset = state_.recall<Past::Extent>().log_likelihood - state_.log_likelihood -
                          apply(Op::log, static_cast<double>(population_.partition().total));
    for_each_batch([&](std::size_t lane, std::size_t lanes) {
      draw(lane, lanes);
      const Lanes totals = run(lanes);
      const Lanes sizes = dot(states_.view(), states_.view(), states_.rows(), lanes);
      for (std::size_t k = 0; k < lanes; ++k)
        log_weights_.row(0)[lane + k] = totals[k] < infinity && sizes[k] < infinity ? totals[k] + offset : -infinity;
    });
  }

  [[nodiscard]] bool hold(double share) const {
    const double* row = log_weights_.row(0);
    const double largest =
        parts_.communicator.max(std::accumulate(row, row + population_.count(), -infinity, std::ranges::max));
    if (largest == -infinity) return false;
    Weights weights(parts_.communicator);
    weights.assign(row, largest, population_.first(), population_.count(), population_.partition().total);
    return weights.log_total() > apply(Op::log, share);
  }

  /// Where the particles are, their own estimate is far better.
  void drop_those_among_the_particles() {
    const Sample origins = population_.sample(state_.blocks[Past::unknowns_name], past_.origin_rows(), 1024, true);
    constexpr std::size_t most_parts = 6;
    GaussianMixture shape(origins, most_parts);
    shape.add_tails();
    std::vector<double> heights;
    for (std::size_t k = 0; k < origins.size(); k += solver_lanes) {
      const std::size_t lanes = std::min(solver_lanes, origins.size() - k);
      std::copy_n(shape.log_density(origins.points.view(0, k), lanes).begin(), lanes, std::back_inserter(heights));
    }
    std::ranges::sort(heights);
    const double edge = heights[heights.size() / 100] - 5;
    for_each_batch([&](std::size_t lane, std::size_t lanes) {
      draw(lane, lanes);
      const Lanes height = shape.log_density(unknowns_.view(), lanes);
      for (std::size_t k = 0; k < lanes; ++k) {
        if (!(height[k] < edge)) log_weights_.row(0)[lane + k] = -infinity;
      }
    });
  }

  /// Each place goes to its particle or its scout, by their weights, and takes the sum of both.
  void join() {
    double largest = -infinity;
    for_each_batch([&](std::size_t lane, std::size_t lanes) {
      Lanes replaces;
      for (std::size_t k = 0; k < lanes; ++k) {
        double& own = state_.log_weights.row(0)[lane + k];
        own -= state_.log_total;
        if (const double scout = log_weights_.row(0)[lane + k]; scout > -infinity) {
          own = std::max(own, scout) + apply(Op::log, 1 + apply(Op::exp, -std::abs(own - scout)));
          replaces[k] = stream(2).uniform(population_.first() + lane + k) < apply(Op::exp, scout - own) ? 1 : 0;
        }
        largest = std::max(largest, own);
      }
      draw(lane, lanes);
      run(lanes);
      blend(replaces, unknowns_.view(), state_.blocks[Past::unknowns_name].view(0, lane), unknowns_.rows(), lanes);
      blend(replaces, start_.view(), state_.blocks[Past::start_name].view(0, lane), start_.rows(), lanes);
      blend(replaces, states_.view(), state_.states.view(0, lane), states_.rows(), lanes);
    });
    population_.take_up_new_weights(parts_.communicator.max(largest), true);
  }

 private:
  template <class Work>
  void for_each_batch(Work work) {
    for (std::size_t lane = 0; lane < population_.count(); lane += solver_lanes)
      work(lane, std::min(solver_lanes, population_.count() - lane));
  }

  [[nodiscard]] RandomStream stream(std::size_t use) const { return {seeds_.bits(use), Purpose::refresh, 0}; }

  /// The same numbers each time, so that no scout need be kept.
  void draw(std::size_t lane, std::size_t lanes) {
    const std::size_t first = population_.first() + lane;
    const std::size_t anchored = past_.anchor.dimensions();
    past_.anchor.draw(stream(0), first, unknowns_.view(), lanes);
    stream(1).normals(0, unknowns_.rows() - anchored, first, lanes, unknowns_.view(anchored));
    if (past_.anchor.is_fitted()) past_.anchor.place(unknowns_.view(), start_.view(), lanes);
  }

  /// Returns the log-likelihoods.
  Lanes run(std::size_t lanes) {
    const Model& model = parts_.model;
    Lanes totals;
    copy_rows(start_.view(), states_.view(), states_.rows(), lanes);
    for (std::size_t row = past_.anchor.dimensions(); const Step& step : past_.all_steps()) {
      parts_.stepper.advance(step, states_.view(), unknowns_.view(row), next_.view(), lanes);
      row += model.noise_count(step.initial);
      std::swap(states_, next_);
      if (step.observed != nullptr)
        parts_.stepper.add_log_likelihood(*step.observed, states_.view(), totals.data(), lanes);
    }
    return totals;
  }

  FilterParts& parts_;
  FilterState& state_;
  Population& population_;
  Past& past_;
  const RandomStream& seeds_;
  Block log_weights_;
  Block unknowns_, start_, states_, next_;  ///< of one batch
};

}  // namespace

bool send_scouts(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds) {
  constexpr double fair_share = 0.05;
  if (past.origin_rows() == 0) return false;
  Scouts scouts(parts, population, past, seeds);
  scouts.weigh();
  if (!scouts.hold(fair_share)) return false;
  scouts.drop_those_among_the_particles();
  if (!scouts.hold(fair_share)) return false;
  scouts.join();
  return true;
}

bool scouts_find_more(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds) {
  constexpr double far_more = 20;
  Scouts scouts(parts, population, past, seeds);
  scouts.weigh();
  return scouts.hold(far_more);
}

}  // namespace ipf::impl
