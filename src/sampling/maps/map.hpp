#pragma once

#include "sampling/solver/probe.hpp"

namespace ipf::impl {

enum class MapKind : std::uint8_t { automatic, linear, iterated, rotation, random, substitute, isotropic };

/// What a map is given for each lane.
struct Reference {
  Block normals;  ///< xi: one for each unknown
  Lanes choice;   ///< uniform in [0, 1), for a map that mixes several proposals
  Terrain terrain = Terrain::several_minima;
  bool is_repeat = false;  ///< the particles are those of the last call, so its plans still hold
};

/// A path and its log-weight: log p(path) + log p(observations | path) - log (the density it was drawn from).
struct Draw {
  Path path;
  Lanes log_weight;
  SolveNotes notes;
};

/// Turns reference samples into weighted samples of the problem's exp(-F).
class Map {
 public:
  explicit Map(PathProblem& problem) : problem_(problem) {}
  Map(const Map&) = delete;
  Map& operator=(const Map&) = delete;
  virtual ~Map() = default;

  /// Why this map cannot serve the posed problem, or nothing.
  [[nodiscard]] virtual std::string objection() { return ""; }

  /// How many samples each particle should draw, to keep one of them.
  [[nodiscard]] virtual std::size_t tries(Terrain /*terrain*/) const { return 1; }

  /// `draw.notes` must be zero.
  virtual void sample(const Reference& reference, Draw& draw) = 0;

  /// Draws try number `attempt`, from its own stratum of `reference.choice`. After the last of the `tries`, `draw`
  /// holds one of them with their mean weight. Choosing it uses the stream's steps after `first_step`.
  void add_try(std::size_t attempt, Reference& reference, const RandomStream& stream, std::size_t first_particle,
               std::size_t first_step, Draw& draw);

 protected:
  /// Completes a draw from its noises and log |d noises / d reference|. Lanes that are not `usable` take the
  /// model's own draw instead.
  void weigh(const Reference& reference, const Lanes& usable, const Lanes& log_jacobian, Draw& draw);

  PathProblem& problem_;
  Minimiser minimiser_{problem_};
  FeedbackGains plan_;

 private:
  Draw rival_;
};

std::unique_ptr<Map> make_map(MapKind kind, PathProblem& problem);

}  // namespace ipf::impl
