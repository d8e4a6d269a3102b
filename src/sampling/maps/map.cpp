#include "sampling/maps/map.hpp"

#include <cmath>

#include "sampling/solver/keep_one.hpp"
#include "sampling/maps/maps.hpp"

namespace ipf::impl {

void Draw::keep_one(const Draw& rival, std::size_t lanes, const RandomStream& stream, std::size_t first_particle,
                    std::size_t step) {
  path.take(impl::keep_one(log_weight.data(), rival.log_weight.data(), lanes, stream, first_particle, step), rival.path,
            lanes);
}

void Draw::average(std::size_t tries, std::size_t lanes) {
  const double log_tries = tries > 1 ? apply(Op::log, static_cast<double>(tries)) : 0;
  for (std::size_t lane = 0; lane < lanes; ++lane) log_weight[lane] -= log_tries;
}

void Map::weigh(const Reference& reference, const Lanes& usable, const Lanes& log_jacobian, Draw& draw) {
  const std::size_t lanes = problem_.lanes();
  const View normals = reference.normals.view();
  for (std::size_t lane = 0; lane < lanes; ++lane) draw.notes.fell_back[lane] = 1 - usable[lane];
  blend(draw.notes.fell_back, normals, draw.path.noises.view(), problem_.unknowns(), lanes);
  problem_.evaluate(draw.path);
  const Lanes squared = dot(normals, normals, problem_.unknowns(), lanes);
  for (std::size_t lane = 0; lane < lanes; ++lane) {
    draw.notes.diverged[lane] *= usable[lane];
    const double log_weight = 0.5 * squared[lane] - draw.path.cost[lane] + (usable[lane] != 0 ? log_jacobian[lane] : 0);
    draw.log_weight[lane] = draw.notes.diverged[lane] != 0 ? -infinity : log_weight;
  }
}

std::unique_ptr<Map> make_map(MapKind kind, PathProblem& problem) {
  switch (kind) {
    case MapKind::linear: return make_linear_map(problem);
    case MapKind::iterated: return std::make_unique<IteratedMap>(problem);
    case MapKind::rotation: return make_rotation_map(problem);
    case MapKind::random: return make_random_map(problem);
    case MapKind::substitute: return make_substitute_map(problem);
    case MapKind::isotropic: return make_isotropic_map(problem);
    default: return make_mixture_map(problem);
  }
}

}  // namespace ipf::impl
