#pragma once

#include "sampling/solver/problem.hpp"

namespace ipf::impl {

/// What happened to each lane's solve.
struct SolveNotes {
  Lanes iterations;
  Lanes unconverged;   ///< stopped far from a minimum; the plan is still a valid proposal
  Lanes fell_back;     ///< had no usable plan, and was drawn from the model; decided before the draw
  Lanes diverged;      ///< the map found no sample for the reference; the weight is zero
  Lanes heavy_tailed;  ///< the weight's variance is infinite
};

/// Damped Gauss-Newton iteration on F. A lane that has converged waits, unchanged, for the others.
class Minimiser {
 public:
  enum class Goal : std::uint8_t {
    glimpse,   ///< as `gaussian`, but giving up early
    gaussian,  ///< near enough that the plan's Gaussian fits
    minimum,   ///< the nominal path itself is the minimum
  };

  /// The starts that a search tries. Start 0 is the forecast; the others push all noises steadily one way.
  static constexpr std::size_t start_count = 5;

  explicit Minimiser(PathProblem& problem) : problem_(problem) {}

  /// `starts` gives each lane's start; only the `wanted` lanes are iterated and left usable.
  void minimise(FeedbackGains& plan, Goal goal, SolveNotes& notes, const Lanes& starts = Lanes(),
                const Lanes& wanted = Lanes(1));

  /// As `minimise`, from the plan's nominal path, which must be evaluated.
  void descend(FeedbackGains& plan, Goal goal, SolveNotes& notes, const Lanes& wanted);

  /// The path on which each of the problem's sources is pushed steadily by so many standard deviations.
  void push(Path& path, std::span<const double> pushes);

 private:
  void start(Path& path, const Lanes& starts);

  PathProblem& problem_;
  Path trial_;
};

/// The log of the integral of exp(-F) near each lane's minimum, by Laplace's approximation.
Lanes log_mass(PathProblem& problem, const FeedbackGains& plan);

/// Two minima are one if they are closer than this: a squared distance, in standard deviations.
constexpr double same_minimum = 1;
/// A start has reached its minimum if the decrease of F that is still predicted is below this.
constexpr double settled_decrease = 0.1;

}  // namespace ipf::impl
