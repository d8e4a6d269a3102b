#include "sampling/maps/map.hpp"

#include "sampling/maps/maps.hpp"
#include "sampling/solver/keep_one.hpp"

namespace ipf::impl {

void Map::add_try(std::size_t attempt, Reference& reference, const RandomStream& stream, std::size_t first_particle,
                  std::size_t first_step, Draw& draw) {
  const std::size_t lanes = problem_.lanes();
  const std::size_t count = tries(reference.terrain);
  for (double& choice : std::span(reference.choice).first(lanes))
    choice = (static_cast<double>(attempt) + choice) / static_cast<double>(count);
  reference.is_repeat = attempt > 0;
  if (attempt == 0) {
    draw.notes = {};
    return sample(reference, draw);
  }
  sample(reference, rival_);
  const Lanes replaced =
      keep_one(draw.log_weight.data(), rival_.log_weight.data(), lanes, stream, first_particle, first_step + attempt);
  draw.path.take(replaced, rival_.path, lanes);
  if (attempt + 1 < count) return;
  const double log_count = apply(Op::log, static_cast<double>(count));
  for (std::size_t lane = 0; lane < lanes; ++lane) draw.log_weight[lane] -= log_count;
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
