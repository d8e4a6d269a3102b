
#include "sampling/maps/maps.hpp"

namespace ipf::impl {

void RayMap::aim(const Reference& reference) {
  const std::size_t lanes = problem_.lanes();
  const View normals = reference.normals.view();
  squared_radius_ = dot(normals, normals, problem_.unknowns(), lanes);
  log_determinant_ = problem_.density(plan_, plan_.nominal).log_determinant();
  problem_.respond(plan_, normals, Lanes(), direction_);
  Lanes to_unit;
  for (std::size_t lane = 0; lane < lanes; ++lane) to_unit[lane] = 1 / std::sqrt(squared_radius_[lane]);
  add_scaled(Lanes().view(), to_unit, direction_.view(), direction_.view(), problem_.unknowns(), lanes);
}

void RayMap::move_to(const Lanes& lambda, Path& path) {
  problem_.begin(path);
  add_scaled(plan_.nominal.noises.view(), lambda, direction_.view(), path.noises.view(), problem_.unknowns(),
             problem_.lanes());
  problem_.evaluate(path);
}

namespace {

/// Algorithm B of Chorin, Morzfeld and Tu (2010), as the random map of Morzfeld, Tu, Atkins and Chorin (2012):
/// solve F - min F = rho / 2 on the ray. The Jacobian is det L rho^(1 - n/2) lambda^(n - 1) / (dF / d lambda).
class RandomMap : public RayMap {
 public:
  using RayMap::RayMap;

  std::string objection() override {
    if (problem_.stretch().pinned != nullptr) return "it steers toward observations, not toward a fixed end";
    return !problem_.model().whole->dynamics(false).is_smooth() || !problem_.model().whole->dynamics(true).is_smooth()
               ? "it needs a smooth, U-shaped F, and a state's min or max puts kinks in it"
               : "";
  }

  void sample(const Reference& reference, Draw& draw) override {
    minimiser_.minimise(plan_, Minimiser::Goal::minimum, draw.notes);
    aim(reference);
    solve(draw);
    const std::size_t lanes = problem_.lanes();
    const auto n = static_cast<double>(problem_.unknowns());
    const Lanes log_rho = each(Op::log, squared_radius_, lanes);
    const Lanes log_lambda = each(Op::log, lambda_, lanes);
    Lanes log_jacobian = each(Op::log, slope_, lanes);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      if (!(slope_[lane] > 0)) draw.notes.diverged[lane] = 1;
      log_jacobian[lane] =
          log_determinant_[lane] + (1 - n / 2) * log_rho[lane] + (n - 1) * log_lambda[lane] - log_jacobian[lane];
    }
    weigh(reference, plan_.usable, log_jacobian, draw);
  }

 private:
  // Newton's method inside a bracket, which keeps lambda from leaping over the minimum.
  void solve(Draw& draw) {
    constexpr double tolerance = 1e-12;  // relative to F: near its rounding, as the Jacobian assumes an exact root
    constexpr double most_growth = 4;    // of lambda in a step, while the bracket has no upper end
    constexpr int most_iterations = 100;
    const std::size_t lanes = problem_.lanes();
    Lanes& active = draw.notes.diverged = plan_.usable;
    Lanes low;
    Lanes high(infinity);
    for (std::size_t lane = 0; lane < lanes; ++lane) lambda_[lane] = std::sqrt(squared_radius_[lane]);
    for (int iteration = 0; iteration == 0 || (iteration < most_iterations && active.any(lanes)); ++iteration) {
      move_to(lambda_, draw.path);
      problem_.gradient(draw.path, gradient_);
      slope_ = dot(gradient_.view(), direction_.view(), problem_.unknowns(), lanes);
      for (std::size_t lane = 0; lane < lanes; ++lane) {
        const double excess = draw.path.cost[lane] - plan_.nominal.cost[lane] - 0.5 * squared_radius_[lane];
        if (std::abs(excess) < tolerance * (1 + std::abs(draw.path.cost[lane]))) active[lane] = 0;
        if (active[lane] == 0) continue;
        ++draw.notes.iterations[lane];
        (excess < 0 ? low : high)[lane] = lambda_[lane];
        const double newton = lambda_[lane] - excess / slope_[lane];
        const double ceiling = std::min(high[lane], most_growth * lambda_[lane]);
        lambda_[lane] = newton > low[lane] && newton < ceiling ? newton : 0.5 * (low[lane] + ceiling);
      }
    }
  }

  Block gradient_;
  Lanes lambda_, slope_;
};

}  // namespace

std::unique_ptr<Map> make_random_map(PathProblem& problem) { return std::make_unique<RandomMap>(problem); }

}  // namespace ipf::impl
