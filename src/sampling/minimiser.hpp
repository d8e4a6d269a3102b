#pragma once

#include "sampling/problem.hpp"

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
  void minimise(Plan& plan, Goal goal, SolveNotes& notes, const Lanes& starts = Lanes(),
                const Lanes& wanted = Lanes(1));

 private:
  void start(Path& path, const Lanes& starts);

  PathProblem& problem_;
  Path trial_;
};

/// The log of the integral of exp(-F) near each lane's minimum, by Laplace's approximation.
Lanes log_mass(PathProblem& problem, const Plan& plan);

/// Two minima are one if they are closer than this: a squared distance, in standard deviations.
constexpr double same_minimum = 1;

/// Minimises from several starts, for an F that may have several minima.
class MinimumSearch {
 public:
  explicit MinimumSearch(PathProblem& problem) : problem_(problem), minimiser_(problem) {}

  /// Lanes go past start 0 if `thorough`, or if it fails them.
  void run(bool thorough, Minimiser::Goal goal, SolveNotes& notes);

  [[nodiscard]] std::size_t count() const { return count_; }
  [[nodiscard]] const Plan& plan(std::size_t index) const { return plans_[index]; }
  /// The share of exp(-F) near each minimum, by Laplace's approximation. Zero for repeats and failures.
  [[nodiscard]] const Lanes& share(std::size_t index) const { return shares_[index]; }

  /// Copies the nominal path of each lane's lowest minimum.
  void lowest(Path& path) const;

 private:
  void share_out();

  PathProblem& problem_;
  Minimiser minimiser_;
  std::array<Plan, Minimiser::start_count> plans_;
  std::array<Lanes, Minimiser::start_count> shares_;
  std::size_t count_ = 0;
};

}  // namespace ipf::impl
