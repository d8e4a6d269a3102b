#include "model/evaluation/stepper.hpp"

namespace ipf::impl {

UnrolledStepper::UnrolledStepper(const Model& model) : Stepper(model), form_(model, traits().lacks_slopes == nullptr) {
  if (!form_.stiff) return;
  constexpr std::size_t most_with_slopes = 64;  // which are dense
  own_traits().is_in_graph = form_.external.empty();
  own_traits().prefers_batches = true;
  if (form_.stiff->widest > most_with_slopes) own_traits().lacks_slopes = "the stiff step couples more than 64 states";
}

View UnrolledStepper::solve_stiff(View states, View noises, std::size_t lanes) {
  if (form_.external.empty()) return {};
  if (!stiff_solver_) stiff_solver_.emplace(*form_.stiff, *form_.graph, form_.states, form_.step.noises);
  return stiff_solver_->solve(evaluator().uniforms(), states, noises, lanes);
}

UnrolledStepper::Tapes::Tapes(const Unrolled& form)
    : draw_initial(*form.graph, {form.states, form.initial.noises, form.external, form.parameters},
                   {form.initial.next}),
      advance(*form.graph, {form.states, form.step.noises, form.external, form.parameters}, {form.step.next}),
      predict(*form.graph, {form.states, form.parameters}, {form.moments}) {
  const Exprs total = form.graph->variables(1);
  add_log_likelihood =
      Tape(*form.graph, {form.states, form.parameters, total}, {Exprs{total[0] - form.neg_log_density}});
}

StepCosts UnrolledStepper::costs() const {
  const double repeats = form_.stiff && !form_.external.empty() ? 5 : 1;  // for the search of the roots
  const auto [instructions, additions] = tapes_.advance.cost();
  return step_costs(model(), tapes_.draw_initial.cost(), {repeats * instructions, repeats * additions},
                    tapes_.add_log_likelihood.cost());
}

UnrolledStepper::Tapes* UnrolledStepper::tapes_for(View parameters) {
  if (parameters.data == nullptr) return &tapes_;
  if (!traits().is_in_graph || !model().covariances().empty() || model().stationary().size() > 0) return nullptr;
  return by_lane_ ? &*by_lane_ : &by_lane_.emplace(Unrolled(model(), false, true));
}

void UnrolledStepper::advance(const Step& step, View states, View noises, View next, std::size_t lanes,
                              View parameters) {
  Tapes* tapes = tapes_for(parameters);
  if (tapes == nullptr) return Stepper::advance(step, states, noises, next, lanes, parameters);
  const View external = enter_step(step, states, noises, lanes);
  (step.initial ? tapes->draw_initial : tapes->advance)
      .run(evaluator().uniforms(), {states, noises, external, parameters, next}, lanes);
}

void UnrolledStepper::add_log_likelihood(const Observation& observation, View states, double* total, std::size_t lanes,
                                         View parameters) {
  Tapes* tapes = tapes_for(parameters);
  if (tapes == nullptr) return Stepper::add_log_likelihood(observation, states, total, lanes, parameters);
  for (const Row& row : observation.rows) {
    evaluator().enter_row(observation.time, row);
    tapes->add_log_likelihood.run(evaluator().uniforms(), {states, parameters, {total}, {total}}, lanes);
  }
}

void UnrolledStepper::predict(double time, const Row& row, View states, View moments, std::size_t lanes,
                              std::size_t /*first*/, std::size_t /*count*/) {
  evaluator().enter_row(time, row);
  tapes_.predict.run(evaluator().uniforms(), {states, {}, moments}, lanes);
}

}  // namespace ipf::impl
