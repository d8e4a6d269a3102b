#include <Eigen/LU>

#include "sampling/maps/maps.hpp"

namespace ipf::impl {

std::string IteratedMap::objection() {
  for (const Channel& channel : problem_.model().channels) {
    const Family family = channel.distribution.family;
    if ((family != Family::normal && family != Family::lognormal) || channel.below || channel.above ||
        channel.distribution.arguments[1].varies()) {
      return fmt::format(
          "it needs Gaussian errors whose size does not depend on the state, and observation '{}' has others",
          channel.spec->name);
    }
  }
  constexpr std::size_t most_unknowns = 400;
  if (problem_.is_linear() || problem_.unknowns() <= most_unknowns) return "";
  return fmt::format(
      "its Jacobian is a dense determinant, practical for {} noises in a window, and this one has {} (filter.window "
      "shortens it)",
      most_unknowns, problem_.unknowns());
}

void IteratedMap::relinearise(View reference, Block& result) {
  problem_.evaluate(plan_.nominal);
  problem_.factor(plan_);
  residual(plan_, reference, result);
}

// Aitken's acceleration, in the vector form of Irons and Tuck (1969): a relaxation factor from the last two residuals.
void IteratedMap::iterate(View reference, const Lanes& usable, SolveNotes& notes) {
  constexpr double tolerance = 1e-22;  // of the squared residual: the Jacobian assumes an exact fixed point
  constexpr double least_relaxation = 0.05, most_relaxation = 2;  // so that the iteration neither stalls nor leaps
  constexpr int most_iterations = 100;
  const std::size_t lanes = problem_.lanes();
  const std::size_t n = problem_.unknowns();
  const View noises = plan_.nominal.noises.view();
  Lanes& active = notes.diverged = usable;
  Lanes relaxation(1);
  previous_ = residual_;
  for (int iteration = 0; iteration < most_iterations; ++iteration) {
    const Lanes now = dot(residual_.view(), residual_.view(), n, lanes);
    const Lanes across = dot(residual_.view(), previous_.view(), n, lanes);
    const Lanes before = dot(previous_.view(), previous_.view(), n, lanes);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      if (now[lane] < tolerance || (problem_.is_linear() && iteration == 1)) active[lane] = 0;
      if (active[lane] == 0) continue;
      ++notes.iterations[lane];
      if (!std::isfinite(now[lane])) {  // the step left the model's domain: take back half of it
        relaxation[lane] *= 0.5;
        for (std::size_t row = 0; row < n; ++row) noises.row(row)[lane] -= relaxation[lane] * previous_.row(row)[lane];
        continue;
      }
      const double change = now[lane] - 2 * across[lane] + before[lane];
      const double secant = relaxation[lane] * (before[lane] - across[lane]) / change;
      if (change > 0) relaxation[lane] = std::clamp(secant, least_relaxation, most_relaxation);
      for (std::size_t row = 0; row < n; ++row) {
        previous_.row(row)[lane] = residual_.row(row)[lane];
        noises.row(row)[lane] += relaxation[lane] * residual_.row(row)[lane];
      }
    }
    if (!active.any(lanes)) return;
    relinearise(reference, residual_);
  }
}

// log |det d(residual)/dw| by central differences: the exact derivative needs the model's second derivatives.
Lanes IteratedMap::log_contraction(View reference) {
  constexpr double nudge = 1e-6;
  const std::size_t lanes = problem_.lanes();
  const std::size_t n = problem_.unknowns();
  derivative_.reshape(n * n, lanes);
  for (std::size_t column = 0; column < n; ++column) {
    const View noise = plan_.nominal.noises.view(column);
    Lanes centre;
    copy_rows(noise, centre.view(), 1, lanes);
    add_scaled(centre.view(), Lanes(nudge), Lanes(1).view(), noise, 1, lanes);
    relinearise(reference, residual_);
    add_scaled(centre.view(), Lanes(-nudge), Lanes(1).view(), noise, 1, lanes);
    relinearise(reference, previous_);
    copy_rows(centre.view(), noise, 1, lanes);
    add_scaled(residual_.view(), Lanes(-1), previous_.view(), derivative_.view(column * n), n, lanes);
  }
  const auto size = static_cast<Eigen::Index>(n);
  Eigen::MatrixXd matrix(size, size);
  Eigen::PartialPivLU<Eigen::MatrixXd> factors(size);
  Lanes result;
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    for (std::size_t k = 0; k < n * n; ++k) matrix.data()[k] = derivative_.row(k)[lane] / (2 * nudge);
    factors.compute(matrix);
    for (Eigen::Index k = 0; k < size; ++k) result[lane] += apply(Op::log, std::abs(factors.matrixLU()(k, k)));
  }
  return result;
}

void IteratedMap::sample(const Reference& reference, Draw& draw) {
  const View normals = reference.normals.view();
  problem_.begin(plan_.nominal);
  plan_.nominal.noises.fill(0);
  relinearise(normals, residual_);
  const Lanes usable = plan_.usable;
  iterate(normals, usable, draw.notes);
  Lanes log_jacobian = problem_.density(plan_, plan_.nominal).log_determinant();
  if (!problem_.is_linear())
    add_scaled(log_jacobian.view(), Lanes(-1), log_contraction(normals).view(), log_jacobian.view(), 1,
               problem_.lanes());
  draw.path = plan_.nominal;
  weigh(reference, usable, log_jacobian, draw);
}

}  // namespace ipf::impl
