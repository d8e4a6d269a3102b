#pragma once

#include "filter/particles/rejuvenation/past.hpp"
#include "sampling/solver/problem.hpp"

namespace ipf::impl {

/// Metropolis moves over each particle's whole past. They leave the weights and the posterior as they are, and make
/// copies of one particle differ (Gilks and Berzuini 2001).
///
/// A path is written as its origin, and the reference sample from which the linear map would make its noises. One plan
/// serves all particles, and its feedback keeps a path near the data when its origin moves. The origin is proposed from
/// a mixture fitted to the ensemble, and the reference sample by a step that keeps its standard normal distribution.
class Moves {
 public:
  Moves(FilterParts& parts, Population& population, PathProblem& problem);

  struct Effort {
    double correlation;  ///< that may be left between any state and what it was
    double margin;       ///< the sweeps in all, over those that it took to get there
    std::size_t most_sweeps;
  };

  struct Outcome {
    std::size_t sweeps = 0;
    double correlation = 0;  ///< the largest that is left
  };

  /// In the target, the last window's likelihood has the tempering `exponent`. Collective.
  Outcome run(Past& past, double exponent, const Effort& effort, const RandomStream& seeds);

  /// About how many instructions a particle needs for one sweep.
  double sweep_cost(const Past::Extent& extent);

 private:
  enum class Kind : std::uint8_t { jump, origin, all_noises, recent_noises };

  /// The step size of each kind of move, adapted to its acceptance and kept from one rejuvenation to the next.
  struct StepSizes {
    static constexpr const char* name = "move_reaches";
    std::array<double, 4> of{1, 0.5, 0.5, 2};
    double plan_exponent = 1;  ///< the exponent of the likelihood in the feedback gains
    auto fields() { return std::tie(of[0], of[1], of[2], of[3], plan_exponent); }
  };

  [[nodiscard]] Block& unknowns() const { return parts_.state.blocks[Past::unknowns_name]; }
  [[nodiscard]] Block& starts() const { return parts_.state.blocks[Past::start_name]; }
  bool can_plan() { return parts_.model.noise_count(false) > 0 && problem_.tapes().can_couple(); }
  void find_nominal(View values, View before);
  double plan_merit(double plan_exponent, const Path& paths);
  void make_plan(const std::vector<std::size_t>& particles, double& plan_exponent);
  void evaluate(Path& path, View noises, std::size_t lanes);
  void follow_noises(View values, View before, std::size_t lanes);
  void prepare_batch(std::size_t lane, std::size_t lanes);
  double sweep(Kind kind, double step_size, const RandomStream& stream);
  void propose(Kind kind, double step_size, const RandomStream& stream, std::size_t lane, std::size_t lanes);
  void load_origin(View origin, View before, std::size_t lanes);
  Lanes log_weight(View origin, View reference, std::size_t lanes);
  [[nodiscard]] View end_states() const {
    return past_->steps().empty() ? start_.view() : problem_.state(path_, problem_.steps());
  }
  double largest_correlation();

  FilterParts& parts_;
  Population& population_;
  PathProblem& problem_;

  Past* past_ = nullptr;
  double exponent_ = 1;
  std::size_t origin_rows_ = 0, noise_rows_ = 0;
  GaussianMixture proposal_;
  std::vector<bool> is_live_;  ///< for each noise of a step, whether any state depends on it
  bool has_plan_ = false;
  FeedbackGains plan_;
  Path path_;
  Block references_, log_weights_, first_states_;        ///< of this rank's particles
  Block origin_, reference_, before_, start_, normals_;  ///< of one batch
};

/// Moves stay near the particles, so a mode that was once negligible stays lost when later data favour it. This makes
/// as many *defensive draws* as there are particles, from the model alone, and runs them over the whole past. If those
/// that began far from all the particles hold a fair share of the likelihood, they join the ensemble, and that share is
/// added to it. Returns whether they did. Collective.
bool add_defensive_draws(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds);

/// Whether defensive draws find far more likelihood than the particles, which need not keep their pasts. Collective.
bool defensive_draws_find_more(FilterParts& parts, Population& population, Past& past, const RandomStream& seeds);

}  // namespace ipf::impl
