#include "filter/particles/rejuvenation/moves.hpp"

namespace ipf::impl {
namespace {

class DefensiveDraws {
 public:
  DefensiveDraws(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds)
      : parts_(parts),
        state_(parts.state),
        population_(population),
        past_(past),
        seeds_(seeds),
        log_weights_(1, population.count(), -infinity),
        unknowns_(past.prior.dimensions() + noise_count(parts.model, past.all_steps()), solver_lanes),
        start_(parts.model.state_count(), solver_lanes),
        states_(start_),
        next_(start_) {}

  /// Weighs the draws on the scale of the particles' own weights, over their sum.
  void weigh() {
    const double offset = state_.recall<Past::Extent>().log_likelihood - state_.log_likelihood -
                          apply(Op::log, static_cast<double>(population_.partition().total));
    population_.for_each_batch([&](std::size_t lane, std::size_t lanes) {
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
    const Sample origins = past_.sample(population_, past_.origin_rows());
    GaussianMixture shape = GaussianMixture::with_tails(origins);
    std::vector<double> heights;
    for (std::size_t k = 0; k < origins.size(); k += solver_lanes) {
      const std::size_t lanes = std::min(solver_lanes, origins.size() - k);
      std::copy_n(shape.log_density(origins.points.view(0, k), lanes).begin(), lanes, std::back_inserter(heights));
    }
    std::ranges::sort(heights);
    constexpr double log_margin = 5;  // how far below the density at the lowest hundredth of the particles is "far"
    const double edge = heights[heights.size() / 100] - log_margin;
    population_.for_each_batch([&](std::size_t lane, std::size_t lanes) {
      draw(lane, lanes);
      const Lanes height = shape.log_density(unknowns_.view(), lanes);
      for (std::size_t k = 0; k < lanes; ++k) {
        if (!(height[k] < edge)) log_weights_.row(0)[lane + k] = -infinity;
      }
    });
  }

  /// Each place goes to its particle or its defensive draw, by their weights, and takes the sum of both.
  void join() {
    double largest = -infinity;
    population_.for_each_batch([&](std::size_t lane, std::size_t lanes) {
      Lanes replaces;
      for (std::size_t k = 0; k < lanes; ++k) {
        double& own = state_.log_weights.row(0)[lane + k];
        own -= state_.log_total;
        if (const double drawn = log_weights_.row(0)[lane + k]; drawn > -infinity) {
          own = std::max(own, drawn) + apply(Op::log, 1 + apply(Op::exp, -std::abs(own - drawn)));
          replaces[k] = stream(2).uniform(population_.first() + lane + k) < apply(Op::exp, drawn - own) ? 1 : 0;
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
  [[nodiscard]] RandomStream stream(std::size_t use) const { return {seeds_.bits(use), Purpose::refresh, 0}; }

  /// The same numbers each time, so that no draw need be kept.
  void draw(std::size_t lane, std::size_t lanes) {
    const std::size_t first = population_.first() + lane;
    const std::size_t prior_rows = past_.prior.dimensions();
    past_.prior.draw(stream(0), first, unknowns_.view(), lanes);
    stream(1).normals(0, unknowns_.rows() - prior_rows, first, lanes, unknowns_.view(prior_rows));
    if (past_.prior.is_fitted()) past_.prior.place(unknowns_.view(), start_.view(), lanes);
  }

  /// Returns the log-likelihoods.
  Lanes run(std::size_t lanes) {
    Lanes totals;
    copy_rows(start_.view(), states_.view(), states_.rows(), lanes);
    past_.replay(past_.all_steps(), unknowns_.view(past_.prior.dimensions()), states_, next_, lanes, totals.data());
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

bool add_defensive_draws(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds) {
  constexpr double fair_share = 0.05;  // of the likelihood
  if (past.origin_rows() == 0) return false;
  DefensiveDraws draws(parts, population, past, seeds);
  draws.weigh();
  if (!draws.hold(fair_share)) return false;
  draws.drop_those_among_the_particles();
  if (!draws.hold(fair_share)) return false;
  draws.join();
  return true;
}

bool defensive_draws_find_more(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds) {
  constexpr double far_more = 20;  // times the particles' likelihood
  DefensiveDraws draws(parts, population, past, seeds);
  draws.weigh();
  return draws.hold(far_more);
}

}  // namespace ipf::impl
