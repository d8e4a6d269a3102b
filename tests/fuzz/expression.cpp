// Any text, in each place where a formula may stand, is either refused or differentiated and run.
#include <utility>

#include "sampling/proposer.hpp"

using namespace ipf::impl;

namespace {

void try_model(const ModelSpec& spec) try {
  const Model model(spec);
  const std::unique_ptr<Stepper> stepper = make_stepper(model);
  const Observation observation{2, "2", {Row(model.row_size(), 1)}};
  std::vector<Step> steps;
  model.times().append_steps(std::nullopt, observation, steps);
  Proposer proposer(*stepper, MapKind::linear);
  proposer.prepare({steps}, steps.size());
  Block states(model.state_count(), 1);
  Lanes increments;
  proposer.propose({states.view(), 0, 1}, {1, Purpose::reference, 0}, {}, increments.data());
} catch (const InputError&) {
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) try {
  const Formula formula = parse_formula({reinterpret_cast<const char*>(data), size}, {});
  const Formula one = parse_formula("1", {});
  ModelSpec spec{
      .parameters = {{"p", {0.5}}},
      .definitions = {{"d", parse_formula("x * p", {})}},
      .states = {{.name = "x", .axes = {{3}}, .initial = one, .noises = {{"x", one}}}, {.name = "y", .initial = one}},
      .observations = {{.name = "b", .distribution = parse_formula("normal(y, 1)", {})}}};
  for (Formula* place : {&spec.states[0].drift, &spec.states[1].next, &spec.states[1].initial,
                         &spec.definitions[0].formula, &spec.observations[0].distribution}) {
    const Formula before = std::exchange(*place, formula);
    try_model(spec);
    *place = before;
  }
  return 0;
} catch (const InputError&) {
  return 0;
}
