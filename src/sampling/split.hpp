#pragma once

#include <map>

#include "model/evaluation/parts.hpp"
#include "sampling/maps/map.hpp"

namespace ipf::impl {

/// Samples an F that is a sum of terms with no noise in common. Each term has a mixture of its own, so d terms with two
/// minima each need 2d plans for their 2^d modes, and the weight is the product of theirs.
class SplitSampler {
 public:
  explicit SplitSampler(PathProblem& whole);
  ~SplitSampler();

  /// Poses the parts of the whole's stretch, and returns whether there are any.
  bool pose();

  /// As `Probe::run`, for all parts together.
  ProbeFindings probe(View starts, std::size_t first_particle, std::size_t particles, const RandomStream& stream,
                      std::size_t first_step);

  /// For the particles that the whole has loaded. Its first step is step `first_step` of the stream.
  void sample(Terrain terrain, std::size_t first_particle, const RandomStream& stream, std::size_t first_step,
              Draw& draw);

 private:
  struct Part;
  using Parts = std::vector<std::unique_ptr<Part>>;

  void collect(Draw& draw);

  PathProblem& whole_;
  std::map<StretchKind, Parts> known_;
  Parts* parts_ = nullptr;
  Block normals_;
};

}  // namespace ipf::impl
