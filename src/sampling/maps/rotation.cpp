#include <Eigen/Eigenvalues>

#include "sampling/maps/maps.hpp"

namespace ipf::impl {
namespace {

/// The forward step of Chorin and Tu (2009): the same iteration, with xi shrunk along the observed directions and left
/// alone across them. With G the whitened gradients of the observations, L is the symmetric root of (I + G'G)^-1.
/// The sample is rotated back, where the paper rotates the variances and so drops their covariance.
class RotationMap : public IteratedMap {
 public:
  using IteratedMap::IteratedMap;

  std::string objection() override {
    if (problem_.stretch().pinned != nullptr) return "it steers toward observations, not toward a fixed end";
    constexpr std::size_t most_directions = 128;
    if (problem_.model().channels.size() <= most_directions) return IteratedMap::objection();
    return fmt::format("it rotates into each observed direction, which is practical for {} of them", most_directions);
  }

 private:
  void residual(const FeedbackGains& plan, View reference, Block& result) override {
    problem_.respond(plan, Lanes().view(), Lanes(1), result);
    const auto directions = static_cast<Eigen::Index>(find_directions(plan.nominal));
    const auto n = static_cast<Eigen::Index>(problem_.unknowns());
    gradients_.resize(n, directions);
    spread_.resize(n);
    for (std::size_t lane = 0; lane < problem_.lanes(); ++lane) {
      for (std::size_t k = 0; k < by_noises_.rows(); ++k) gradients_.data()[k] = by_noises_.row(k)[lane];
      for (std::size_t k = 0; k < problem_.unknowns(); ++k) spread_.data()[k] = reference.row(k)[lane];
      if (directions > 0) shrink();
      for (std::size_t k = 0; k < problem_.unknowns(); ++k) result.row(k)[lane] += spread_.data()[k];
    }
  }

  std::size_t find_directions(const Path& path) {
    const Unrolled& model = problem_.model();
    Evaluator& evaluator = problem_.stepper().evaluator();
    const Observation& observation = *problem_.stretch().steps.back().observed;
    const std::size_t terms = problem_.tapes().curvature().size();
    by_states_.reshape(terms * model.state_count(), problem_.lanes());
    by_noises_.reshape(observation.rows.size() * terms * problem_.unknowns(), problem_.lanes());
    std::size_t found = 0;
    for (const Row& row : observation.rows) {
      evaluator.enter_row(observation.time, row);
      problem_.tapes().observed_directions().run(
          evaluator.uniforms(), {problem_.state(path, problem_.steps()), by_states_.view()}, problem_.lanes());
      for (std::size_t term = 0; term < terms; ++term) {
        problem_.pull_back(path, by_states_.view(term * model.state_count()),
                           by_noises_.view(found++ * problem_.unknowns()));
      }
    }
    return found;
  }

  // xi += G' V f V' G xi, where G G' = V e V' and f = ((1 + e)^-1/2 - 1) / e, written so that e may be zero.
  void shrink() {
    gram_.noalias() = gradients_.transpose().lazyProduct(gradients_);
    axes_.compute(gram_);
    along_.noalias() = gradients_.transpose().lazyProduct(spread_);
    rotated_.noalias() = axes_.eigenvectors().transpose().lazyProduct(along_);
    for (Eigen::Index k = 0; k < rotated_.size(); ++k) {
      const double root = std::sqrt(1 + axes_.eigenvalues()[k]);
      rotated_[k] /= -root * (1 + root);
    }
    along_.noalias() = axes_.eigenvectors().lazyProduct(rotated_);
    spread_.noalias() += gradients_.lazyProduct(along_);
  }

  Block by_states_, by_noises_;
  Eigen::MatrixXd gradients_, gram_;
  Eigen::VectorXd spread_, along_, rotated_;
  Eigen::SelfAdjointEigenSolver<Eigen::MatrixXd> axes_;
};

}  // namespace

std::unique_ptr<Map> make_rotation_map(PathProblem& problem) { return std::make_unique<RotationMap>(problem); }

}  // namespace ipf::impl
