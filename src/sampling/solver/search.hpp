#pragma once

#include "sampling/solver/minimiser.hpp"

namespace ipf::impl {

/// A minimum is left out if the log of its mass, relative to the heaviest, is below this.
constexpr double negligible_log_mass = -9;

/// Minimises from several starts, for an F that may have several minima. Each lane keeps its own list of them.
class MinimumSearch {
 public:
  explicit MinimumSearch(PathProblem& problem);
  ~MinimumSearch();

  /// Tries the minimiser's starts. Lanes go past start 0 if `thorough`, or if it fails them.
  void run(bool thorough, Minimiser::Goal goal, SolveNotes& notes);

  /// After `run`, also starts from paths that believe the heavy-tailed values: all at once, then each alone.
  void follow_data(Minimiser::Goal goal, SolveNotes& notes);

  /// After `run`, also pushes each source of noise alone, and then all in ever new patterns while they find more.
  void explore(Minimiser::Goal goal, SolveNotes& notes);

  [[nodiscard]] std::size_t count() const { return count_; }
  [[nodiscard]] const FeedbackGains& plan(std::size_t index) const { return minima_[index].plan; }
  /// The log of the integral of exp(-F) near each minimum. Minus infinity in lanes that have fewer minima.
  [[nodiscard]] const Lanes& mass(std::size_t index) const { return minima_[index].log_mass; }
  /// For each minimum, the share of the draws that it deserves.
  void find_shares(std::vector<Lanes>& result) const;

  /// Copies the nominal path of each lane's lowest minimum.
  void lowest(Path& path) const { path = has_rivals_ ? lowest_ : plan(0).nominal; }

 private:
  struct Minimum {
    FeedbackGains plan;
    Lanes log_mass;
  };
  struct NormalProblem;

  [[nodiscard]] std::size_t capacity() const;
  void note_if_lowest();
  /// Files the candidate where it is new, and returns those lanes. `may_be_narrow` tells it from a broad minimum
  /// round it.
  Lanes keep_candidate(bool may_be_narrow = false);
  void start_believing(const Observation& observation, Minimiser::Goal goal, SolveNotes& notes);

  PathProblem& problem_;
  Minimiser minimiser_;
  std::unique_ptr<NormalProblem> believer_;
  std::vector<Minimum> minima_;
  std::size_t count_ = 0;
  FeedbackGains candidate_;
  bool has_rivals_ = false;
  Path lowest_;
  Lanes has_lowest_;
};

}  // namespace ipf::impl
