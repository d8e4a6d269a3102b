
#include "sampling/maps/maps.hpp"

namespace ipf::impl {
namespace {

/// Equation 9 of Chorin, Morzfeld and Tu (2010): w = minimum + xi / sqrt(trace(A) / n), where A = I + H is the
/// Gauss-Newton Hessian. The weights have infinite variance once an eigenvalue of A is below trace(A) / 2n.
class IsotropicMap : public Map {
 public:
  using Map::Map;

  void sample(const Reference& reference, Draw& draw) override {
    const std::size_t lanes = problem_.lanes();
    const auto n = static_cast<double>(problem_.unknowns());
    minimiser_.minimise(plan_, Minimiser::Goal::minimum, draw.notes);
    const Lanes usable = plan_.usable;
    constexpr double first_guess = 1e5;  // two refinements make up for a poor one
    const Lanes trace = refined_trace(refined_trace(Lanes(first_guess)));
    Lanes scale;
    Lanes shifted;
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      const double mean_eigenvalue = 1 + trace[lane] / n;
      scale[lane] = 1 / std::sqrt(mean_eigenvalue);
      shifted[lane] = 1 / (1 - mean_eigenvalue / 2);
    }
    // A - trace(A)/2n is I + shifted H over a negative number, so it is positive definite if no pivot here is.
    problem_.factor(plan_, shifted);
    Lanes log_jacobian = each(Op::log, scale, lanes);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      draw.notes.heavy_tailed[lane] = shifted[lane] < 0 && plan_.positive_pivots[lane] > 0 ? 1 : 0;
      log_jacobian[lane] *= n;
    }
    problem_.begin(draw.path);
    add_scaled(plan_.nominal.noises.view(), scale, reference.normals.view(), draw.path.noises.view(),
               problem_.unknowns(), lanes);
    weigh(reference, usable, log_jacobian, draw);
  }

 private:
  // trace(H) is the slope of log det(I + t H) at zero. A guess of it gives a t that is small, but not lost in rounding.
  Lanes refined_trace(const Lanes& guess) {
    constexpr double nudge = 1e-7;
    Lanes temper;
    for (std::size_t lane = 0; lane < problem_.lanes(); ++lane) temper[lane] = nudge / (1 + guess[lane]);
    problem_.factor(plan_, temper);
    Lanes trace = problem_.density(plan_, plan_.nominal).log_determinant();
    for (std::size_t lane = 0; lane < problem_.lanes(); ++lane)
      trace[lane] = std::max(0.0, -2 * trace[lane] / temper[lane]);
    return trace;
  }
};

}  // namespace

std::unique_ptr<Map> make_isotropic_map(PathProblem& problem) { return std::make_unique<IsotropicMap>(problem); }

}  // namespace ipf::impl
