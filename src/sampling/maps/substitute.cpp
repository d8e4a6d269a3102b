#include <boost/math/special_functions/gamma.hpp>
#include <numbers>

#include "sampling/maps/maps.hpp"

namespace ipf::impl {
namespace {

/// For an F that is not U-shaped (Chorin, Morzfeld and Tu 2010): solve F0 - min F = rho / 2 for a U-shaped F0 that
/// shares F's global minimum, and correct the weight. The paper leaves F0 free. Here F is tabulated along the ray, and
/// F0 is the function for which lambda falls in each cell of the table as often as exp(-F) says it should.
class SubstituteMap : public RayMap {
 public:
  explicit SubstituteMap(PathProblem& problem) : RayMap(problem), search_(problem) {}

  void sample(const Reference& reference, Draw& draw) override {
    search_.run(true, Minimiser::Goal::gaussian, draw.notes);
    search_.lowest(plan_.nominal);
    problem_.factor(plan_);
    aim(reference);
    place_nodes();
    tabulate(draw.path);

    const std::size_t lanes = problem_.lanes();
    const auto n = static_cast<double>(problem_.unknowns());
    const double log_chi_normaliser = (n / 2 - 1) * std::numbers::ln2 + apply(Op::lgamma, n / 2);
    Lanes lambda;
    Lanes density;
    for (std::size_t lane = 0; lane < lanes; ++lane)
      std::tie(lambda[lane], density[lane]) = quantile(lane, boost::math::gamma_p(n / 2, squared_radius_[lane] / 2));
    const Lanes log_lambda = each(Op::log, lambda, lanes);
    Lanes log_jacobian = each(Op::log, density, lanes);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      log_jacobian[lane] = log_determinant_[lane] + (n - 1) * log_lambda[lane] - squared_radius_[lane] / 2 -
                           log_chi_normaliser - log_jacobian[lane];
    }
    move_to(lambda, draw.path);
    weigh(reference, plan_.usable, log_jacobian, draw);
  }

 private:
  static constexpr std::size_t cells = 96;
  static constexpr double even_share = 0.03;  // spread over all cells, for what falls between the nodes

  // Dense where a Gaussian's mass would be, then ever sparser, out to where the prior alone rules the path out.
  void place_nodes() {
    const std::size_t lanes = problem_.lanes();
    const std::size_t n = problem_.unknowns();
    const double peak = std::sqrt(static_cast<double>(n) - 1);
    const Lanes centre = dot(plan_.nominal.noises.view(), plan_.nominal.noises.view(), n, lanes);
    const Lanes speed = dot(direction_.view(), direction_.view(), n, lanes);
    const auto asinh = [](double x) { return apply(Op::log, x + std::sqrt(x * x + 1)); };
    const double first = -asinh(peak);
    constexpr double prior_range = 6;  // in standard deviations of the noises
    Lanes last;
    for (std::size_t lane = 0; lane < lanes; ++lane)
      last[lane] = asinh((std::sqrt(centre[lane]) + peak + prior_range) / std::sqrt(speed[lane]) - peak);
    for (std::size_t node = 1; node <= cells; ++node) {
      Lanes& lambda = nodes_[node];
      for (std::size_t lane = 0; lane < lanes; ++lane)
        lambda[lane] = first + (last[lane] - first) * static_cast<double>(node) / cells;
      lambda = each(Op::exp, lambda, lanes);
      for (std::size_t lane = 0; lane < lanes; ++lane) lambda[lane] = peak + 0.5 * (lambda[lane] - 1 / lambda[lane]);
    }
  }

  // heights_ = lambda^(n - 1) exp(-F), relative to its largest value
  void tabulate(Path& path) {
    const std::size_t lanes = problem_.lanes();
    const auto power = static_cast<double>(problem_.unknowns() - 1);
    Lanes largest(-1e300);
    for (std::size_t node = 1; node <= cells; ++node) {
      move_to(nodes_[node], path);
      Lanes& height = heights_[node] = each(Op::log, nodes_[node], lanes);
      for (std::size_t lane = 0; lane < lanes; ++lane) {
        height[lane] = std::isfinite(path.cost[lane]) ? power * height[lane] - path.cost[lane] : -1e300;
        largest[lane] = std::max(largest[lane], height[lane]);
      }
    }
    for (std::size_t node = 1; node <= cells; ++node) {
      for (std::size_t lane = 0; lane < lanes; ++lane) heights_[node][lane] -= largest[lane];
      heights_[node] = each(Op::exp, heights_[node], lanes);
    }
  }

  /// lambda at a cumulative probability, and its density there.
  [[nodiscard]] std::pair<double, double> quantile(std::size_t lane, double probability) const {
    const auto width = [&](std::size_t cell) { return nodes_[cell + 1][lane] - nodes_[cell][lane]; };
    const auto mass = [&](std::size_t cell) {
      return std::max(heights_[cell][lane], heights_[cell + 1][lane]) * width(cell);
    };
    double total = 0;
    for (std::size_t cell = 0; cell < cells; ++cell) total += mass(cell);
    constexpr double least = even_share / (cells + 1);
    for (std::size_t cell = 0; cell < cells; ++cell) {
      const double share = least + (1 - even_share) * mass(cell) / total;
      if (probability < share) return {nodes_[cell][lane] + width(cell) * probability / share, share / width(cell)};
      probability -= share;
    }
    const double edge = nodes_[cells][lane];  // a Pareto tail beyond the table makes the map onto
    const double lambda = edge / std::max(1 - probability / least, 1e-12);
    return {lambda, least * edge / (lambda * lambda)};
  }

  MinimumSearch search_;
  std::array<Lanes, cells + 1> nodes_, heights_;
};

}  // namespace

std::unique_ptr<Map> make_substitute_map(PathProblem& problem) { return std::make_unique<SubstituteMap>(problem); }

}  // namespace ipf::impl
