#include "sampling/split.hpp"

namespace ipf::impl {
namespace {

void gather_rows(View from, const std::vector<std::size_t>& rows, Block& to, std::size_t lanes) {
  to.reshape(rows.size(), lanes);
  for (std::size_t k = 0; k < rows.size(); ++k) copy_rows(from.from_row(rows[k]), to.view(k), 1, lanes);
}

}  // namespace

struct SplitSampler::Part {
  Part(const Stepper& whole, ModelPart part)
      : states(std::move(part.states)),
        noises(std::move(part.noises)),
        stepper(whole, std::move(part.model)),
        problem(stepper),
        map(make_map(MapKind::automatic, problem)),
        probe(problem) {}

  std::vector<std::size_t> states;
  std::array<std::vector<std::size_t>, 2> noises;
  UnrolledStepper stepper;
  PathProblem problem;
  std::unique_ptr<Map> map;
  Probe probe;
  std::vector<std::size_t> noise_rows;  ///< of its unknowns among the whole's
  Block start;
  Reference reference;
  Draw draw;
};

SplitSampler::SplitSampler(PathProblem& whole) : whole_(whole) {}
SplitSampler::~SplitSampler() = default;

bool SplitSampler::pose() {
  const Stretch& stretch = whole_.stretch();
  if (stretch.pinned != nullptr || whole_.is_linear()) return false;
  const bool initial = stretch.steps[0].initial;
  const StretchKind kind{initial, std::min<std::size_t>(2, whole_.steps() - (initial ? 1 : 0))};
  const auto [entry, is_new] = known_.try_emplace(kind);
  parts_ = &entry->second;
  if (is_new) {
    // Each part compiles tapes of its own, at a cost that grows with the whole model.
    constexpr std::size_t most_parts = 256, most_parts_times_states = 1U << 17U;
    const std::size_t most = std::min(most_parts, most_parts_times_states / whole_.model().state_count());
    for (ModelPart& part : separate(whole_.model(), kind, most))
      parts_->push_back(std::make_unique<Part>(whole_.stepper(), std::move(part)));
  }
  for (const auto& part : *parts_) {
    part->problem.pose(stretch);
    part->noise_rows.clear();
    for (std::size_t step = 0; step < whole_.steps(); ++step) {
      for (const std::size_t source : part->noises[stretch.steps[step].initial ? 1 : 0])
        part->noise_rows.push_back(whole_.noise_row(step) + source);
    }
  }
  return !parts_->empty();
}

ProbeFindings SplitSampler::probe(View starts, std::size_t first_particle, std::size_t particles,
                                  const RandomStream& stream, std::size_t first_step) {
  ProbeFindings total;
  for (std::size_t k = 0; const auto& part : *parts_) {
    gather_rows(starts, part->states, part->start, particles);
    const ProbeFindings own =
        part->probe.run(part->start.view(), first_particle, particles, stream, first_step + k++ * whole_.steps());
    total.other_minima += own.other_minima;
    total.draws += own.draws;
    total.squared_errors += own.squared_errors * static_cast<double>(parts_->size());  // the parts' variances add up
    total.rarity += own.rarity;
    std::ranges::transform(total.log_masses, own.log_masses, total.log_masses.begin(), std::plus<>());
  }
  return total;
}

void SplitSampler::sample(Terrain terrain, std::size_t first_particle, const RandomStream& stream,
                          std::size_t first_step, Draw& draw) {
  const std::size_t lanes = whole_.lanes();
  std::size_t most_tries = 1;
  for (const auto& part : *parts_) {
    gather_rows(whole_.start(), part->states, part->start, lanes);
    part->problem.load(part->start.view(), lanes);
    part->reference.terrain = terrain;
    most_tries = std::max(most_tries, part->map->tries(terrain));
  }
  whole_.begin(draw.path);
  for (std::size_t attempt = 0; attempt < most_tries; ++attempt) {
    whole_.draw_reference(stream, first_step + attempt * whole_.steps(), first_particle, normals_);
    // Noises that reach no channel keep the model's own draw.
    if (attempt == 0) copy_rows(normals_.view(), draw.path.noises.view(), whole_.unknowns(), lanes);
    for (std::size_t k = 0; k < parts_->size(); ++k) {
      Part& part = *(*parts_)[k];
      if (attempt >= part.map->tries(terrain)) continue;
      // The product of the weights is right only if the parts choose independently.
      const std::size_t first_uniform = (k + 1) * most_tries;
      for (std::size_t lane = 0; lane < lanes; ++lane)
        part.reference.choice[lane] = stream.uniform(first_particle + lane, first_uniform);
      gather_rows(normals_.view(), part.noise_rows, part.reference.normals, lanes);
      part.map->add_try(attempt, part.reference, stream, first_particle, first_uniform, part.draw);
    }
  }
  collect(draw);
}

void SplitSampler::collect(Draw& draw) {
  const std::size_t lanes = whole_.lanes();
  draw.log_weight.fill(0);
  draw.notes = {};
  for (const auto& part : *parts_) {
    const Draw& own = part->draw;
    for (std::size_t k = 0; k < part->noise_rows.size(); ++k)
      copy_rows(own.path.noises.view(k), draw.path.noises.view(part->noise_rows[k]), 1, lanes);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      draw.log_weight[lane] += own.log_weight[lane];
      for (const auto note : {&SolveNotes::iterations, &SolveNotes::unconverged, &SolveNotes::fell_back})
        (draw.notes.*note)[lane] = std::max((draw.notes.*note)[lane], (own.notes.*note)[lane]);
    }
  }
  whole_.evaluate(draw.path);
}

}  // namespace ipf::impl
