#include "sampling/maps/maps.hpp"

namespace ipf::impl {
namespace {

/// Samples the Gauss-Newton Gaussian step by step, w = w_min + K (x - x_min) + L xi, through the true model.
/// The map is triangular, so its Jacobian is the product of the det L. For a linear problem it is the optimal proposal.
class LinearMap : public Map {
 public:
  using Map::Map;

  void sample(const Reference& reference, Draw& draw) override {
    minimiser_.minimise(plan_, Minimiser::Goal::gaussian, draw.notes);
    problem_.steer(plan_, reference.normals.view(), Lanes(1), draw.path);
    const ProposalDensity density = problem_.density(plan_, draw.path);
    const std::size_t lanes = problem_.lanes();
    for (std::size_t lane = 0; lane < lanes; ++lane)
      draw.log_weight[lane] = draw.path.log_likelihood[lane] - density.log_ratio(lane);
    if (std::all_of(plan_.usable.data(), plan_.usable.data() + lanes, [](double usable) { return usable != 0; }))
      return;
    // Only the lanes that fall back may change: the two ways to the weight round differently.
    const Lanes steered = draw.log_weight;
    weigh(reference, plan_.usable, density.log_determinant(), draw);
    blend(plan_.usable, steered.view(), draw.log_weight.view(), 1, lanes);
  }
};

}  // namespace

std::unique_ptr<Map> make_linear_map(PathProblem& problem) { return std::make_unique<LinearMap>(problem); }

}  // namespace ipf::impl
