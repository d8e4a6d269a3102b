
#include "sampling/maps/maps.hpp"

namespace ipf::impl {
namespace {

/// The shares of the draws that guard the linear map.
struct Guard {
  double model, wide, late;
};
constexpr Guard light_guard{least_model_share, 0, 0};
constexpr Guard heavy_guard{0.2, 0.15, 0.25};
constexpr double wide_temper = 0.25;      // as if the observations' errors were twice as large
constexpr double rung_temper = 1.0 / 16;  // each rung takes the errors to be four times as large as the last
constexpr std::array rung_shares{0.2, 0.1, 0.05, 0.05};

/// The `auto` map. A linear problem gets the linear map, which is exact. Any other gets a mixture of
///  - the linear map at each minimum found,
///  - a wider one, for skewed and heavy tails,
///  - a ladder of ever wider ones about each minimum, where the observations have heavy tails,
///  - the wider one after a free run of the model, for floors and for paths that stray from the linearisation,
///  - and the model itself, which bounds every weight by the likelihood over its share.
/// The middle three are left out where F is nearly quadratic. Each sample is weighed by the density of the whole
/// mixture, whichever part drew it.
class MixtureMap : public Map {
 public:
  explicit MixtureMap(PathProblem& problem) : Map(problem), search_(problem), exact_(make_linear_map(problem)) {}

  [[nodiscard]] std::size_t tries(Terrain terrain) const override {
    return problem_.is_linear() || terrain == Terrain::nearly_quadratic ? 1 : tries_on_rough_terrain;
  }

  void sample(const Reference& reference, Draw& draw) override {
    if (problem_.is_linear()) return exact_->sample(reference, draw);
    if (!reference.is_repeat) {
      search_.run(reference.terrain == Terrain::several_minima, Minimiser::Goal::gaussian, draw.notes);
      search_.follow_data(Minimiser::Goal::gaussian, draw.notes);
      if (reference.terrain == Terrain::several_minima) search_.explore(Minimiser::Goal::gaussian, draw.notes);
      compose(reference.terrain == Terrain::nearly_quadratic ? light_guard : heavy_guard, draw.notes);
    }
    choose(reference.choice);
    follow(reference.normals.view(), draw.path);
    weigh_by_mixture(draw);
  }

 private:
  /// The model up to `first_step`, then the plan. Parts with the same plan are adjacent, the latest first.
  struct Part {
    const FeedbackGains* plan;
    std::size_t first_step;
    Lanes share;
    Lanes chosen;
    Lanes log_ratio;  ///< of its density to the model's
  };

  void add_part(const FeedbackGains& plan, std::size_t first_step, const Lanes& weight, double share) {
    Part part{&plan, first_step};
    for (std::size_t lane = 0; lane < problem_.lanes(); ++lane) {
      part.share[lane] = weight[lane] * share;
      model_share_[lane] -= part.share[lane];
    }
    if (part.share.any(problem_.lanes())) parts_.push_back(part);
  }

  void add_wide_parts(const Guard& guard) {
    search_.lowest(wide_.nominal);
    problem_.factor(wide_, Lanes(wide_temper));
    const std::size_t steps = problem_.steps();
    constexpr std::size_t spacing = 3;  // each late part steers this many times as many steps as the one before
    double late_parts = 0;
    for (std::size_t last = 1; last < steps; last *= spacing) ++late_parts;
    for (std::size_t last = 1; last < steps; last *= spacing)
      add_part(wide_, steps - last, wide_.usable, guard.late / late_parts);
    add_part(wide_, 0, wide_.usable, guard.wide + (steps == 1 ? guard.late : 0));
  }

  [[nodiscard]] std::size_t most_ladders() const {
    constexpr std::size_t most_rows = 1U << 16U, most = 8;  // these bound the memory and the Riccati passes
    return std::min(most, most_rows / problem_.plan_rows());
  }

  /// Returns what is left of `share`.
  double add_ladder(std::size_t minimum, const Lanes& weight, double share) {
    double left = share;
    double temper = 1;
    for (std::size_t k = minimum * rung_shares.size(); const double rung_share : rung_shares) {
      left -= share * rung_share;
      if (!weight.any(problem_.lanes())) continue;
      FeedbackGains& rung = rungs_[k++];
      rung.nominal = search_.plan(minimum).nominal;
      problem_.factor(rung, Lanes(temper *= rung_temper));
      Lanes usable;
      for (std::size_t lane = 0; lane < problem_.lanes(); ++lane) usable[lane] = weight[lane] * rung.usable[lane];
      add_part(rung, 0, usable, share * rung_share);
    }
    return left;
  }

  void compose(const Guard& guard, SolveNotes& notes) {
    parts_.clear();
    model_share_.fill(1);
    if (guard.wide > 0) add_wide_parts(guard);
    const double main_share = 1 - guard.model - guard.wide - guard.late;
    search_.find_shares(shares_);
    const std::size_t ladders = guard.wide > 0 && !problem_.heavy_tailed().empty() ? most_ladders() : 0;
    rungs_.resize(std::max(rungs_.size(), std::min(ladders, shares_.size()) * rung_shares.size()));
    for (std::size_t k = 0; k < shares_.size(); ++k) {
      const double left = k < ladders ? add_ladder(k, shares_[k], main_share) : main_share;
      add_part(search_.plan(k), 0, shares_[k], left);
    }
    for (std::size_t lane = 0; lane < problem_.lanes(); ++lane)
      notes.fell_back[lane] = model_share_[lane] > guard.model + main_share / 2 ? 1 : 0;
  }

  void choose(Lanes left) {
    for (Part& part : parts_) {
      for (std::size_t lane = 0; lane < problem_.lanes(); ++lane) {
        part.chosen[lane] = left[lane] >= 0 && left[lane] < part.share[lane] ? 1 : 0;
        left[lane] -= part.share[lane];
      }
    }
  }

  [[nodiscard]] bool ends_its_plan(std::size_t part) const {
    return part + 1 == parts_.size() || parts_[part + 1].plan != parts_[part].plan;
  }

  void follow(View reference, Path& path) {
    const std::size_t lanes = problem_.lanes();
    const Lanes whole_step(1);
    problem_.begin(path);
    copy_rows(reference, path.noises.view(), problem_.unknowns(), lanes);
    for (std::size_t step = 0; step < problem_.steps(); ++step) {
      steered_.reshape(problem_.noise_count(step), lanes);
      Lanes following;
      for (std::size_t k = 0; k < parts_.size(); ++k) {
        for (std::size_t lane = 0; parts_[k].first_step <= step && lane < lanes; ++lane)
          following[lane] += parts_[k].chosen[lane];
        if (!ends_its_plan(k) || !following.any(lanes)) continue;
        problem_.steer(step, *parts_[k].plan, path, reference, whole_step, steered_.view());
        blend(following, steered_.view(), path.noises.view(problem_.noise_row(step)), steered_.rows(), lanes);
        following.fill(0);
      }
      problem_.advance(step, path);
    }
    problem_.finish(path);
  }

  void weigh_by_mixture(Draw& draw) {
    const std::size_t lanes = problem_.lanes();
    Lanes largest;  // the model's own log-ratio is zero
    ProposalDensity density;
    std::size_t step = problem_.steps();
    for (std::size_t k = 0; k < parts_.size(); ++k) {
      Part& part = parts_[k];
      while (step > part.first_step) problem_.add_density(--step, *part.plan, draw.path, density);
      for (std::size_t lane = 0; lane < lanes; ++lane) {
        part.log_ratio[lane] = part.share[lane] > 0 ? density.log_ratio(lane) : -infinity;
        largest[lane] = std::max(largest[lane], part.log_ratio[lane]);
      }
      if (ends_its_plan(k)) {
        density = {};
        step = problem_.steps();
      }
    }
    Lanes total;
    const auto add = [&](const Lanes& share, Lanes log_ratio) {
      for (std::size_t lane = 0; lane < lanes; ++lane) log_ratio[lane] -= largest[lane];
      const Lanes ratio = each(Op::exp, log_ratio, lanes);
      for (std::size_t lane = 0; lane < lanes; ++lane) total[lane] += share[lane] * ratio[lane];
    };
    add(model_share_, Lanes());
    for (const Part& part : parts_) add(part.share, part.log_ratio);
    total = each(Op::log, total, lanes);
    for (std::size_t lane = 0; lane < lanes; ++lane)
      draw.log_weight[lane] = draw.path.log_likelihood[lane] - (largest[lane] + total[lane]);
  }

  MinimumSearch search_;
  std::unique_ptr<Map> exact_;
  FeedbackGains wide_;
  std::vector<FeedbackGains> rungs_;
  std::vector<Lanes> shares_;
  std::vector<Part> parts_;
  Lanes model_share_;
  Block steered_;
};

}  // namespace

std::unique_ptr<Map> make_mixture_map(PathProblem& problem) { return std::make_unique<MixtureMap>(problem); }

}  // namespace ipf::impl
