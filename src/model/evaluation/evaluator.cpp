#include "model/evaluation/evaluator.hpp"

#include <algorithm>
#include <cmath>

namespace ipf::impl {
namespace {

/// A step between month ends begins at a whole month, up to three days before the date that it stands for. If that
/// date is the forcing's next, its value is the one meant.
double time_in_forcing(double time, const ForcingSpec& forcing, const ModelSpec& spec) {
  if (!spec.calendar_time || forcing.holds) return time;
  const double rounding = 1e-6 * spec.step;
  const std::vector<double>& times = forcing.delivered ? forcing.delivered->times : forcing.times;
  const auto next = std::ranges::lower_bound(times, time - rounding);
  return next != times.end() && *next > time + rounding && std::abs(spec.calendar_time(*next) - time) < rounding ? *next
                                                                                                                 : time;
}

}  // namespace

Evaluator::Evaluator(const Model& model)
    : model_(model),
      arrays_(model.symbols().arrays),
      uniforms_(model.symbols().slot_count()),
      factorings_(model.covariances().size()) {
  enter_parameters(model.parameters());
  for (const ForcingSpec& forcing : model.spec().forcings)
    forcing_slots_.push_back(model.symbols()[forcing.name].first);
}

void Evaluator::enter_parameters(std::span<const double> parameters) {
  std::ranges::copy(parameters, uniforms_.begin() + Symbols::first_parameter_slot);
}

std::span<const double> Evaluator::parameters() const {
  return uniforms().subspan(Symbols::first_parameter_slot, model_.parameters().size());
}

void Evaluator::check_parameters(std::span<const double> parameters) {
  enter_parameters(parameters);
  loops();
  for (const Requirement& requirement : model_.symbols().requirements) {
    if (const std::string objection = objection_to(requirement); !objection.empty()) throw InputError(objection);
  }
  for (const Covariance& covariance : model_.covariances()) covariance.check(loops_, uniforms_);
}

void Evaluator::enter_time(double time, double length) {
  if (std::exchange(entered_, std::pair(time, length)) == std::pair(time, length)) return;
  const ModelSpec& spec = model_.spec();
  uniforms_[Symbols::time_slot] = time;
  uniforms_[Symbols::step_slot] = length;
  for (std::size_t k = 0; const ForcingSpec& forcing : spec.forcings) {
    double* slots = &uniforms_[forcing_slots_[k++]];
    for (const Instant instant : {Instant::begin, Instant::middle, Instant::end}) {
      if (instant != Instant::begin && spec.scheme != Scheme::rk4) break;
      // A value that is held changes between two steps, whatever the rounding of their times.
      const double inward =
          !forcing.holds ? 0 : (instant == Instant::end && length > 0 ? -1e-6 * length : 1e-6 * spec.step);
      const double when = time + 0.5 * static_cast<double>(instant) * length + inward;
      forcing.at(length > 0 ? time_in_forcing(when, forcing, spec) : when, slots);
      slots += element_count(forcing.axes);
    }
  }
}

void Evaluator::update_covariances(bool observed) {
  for (std::size_t k = 0; k < factorings_.size(); ++k) {
    const Covariance& covariance = model_.covariances()[k];
    if (covariance.is_observed() == observed) covariance.update(loops_, uniforms_, factorings_[k]);
  }
}

void Evaluator::enter_step(const Step& step) {
  enter_time(step.time, step.length);
  uniforms_[Symbols::follows_data_slot] = step.follows_data ? 1 : 0;
  if (step.initial) update_covariances(false);
}

void Evaluator::enter_row(double time, const Row& row) {
  enter_time(time, 0);
  model_.row_layout().enter(row, uniforms_);
  update_covariances(true);
}

Loops& Evaluator::loops(Strided states, Strided noises, Strided external) {
  loops_.begin({uniforms_, states, noises, external});
  return loops_;
}

std::vector<double> Evaluator::evaluate(Expr formula, std::span<const Expr> indices, Strided states) {
  return loops(states).evaluate(formula, indices);
}

std::vector<double> Evaluator::evaluate(Expr formula, std::span<const Expr> indices, std::size_t first,
                                        std::size_t count) {
  std::vector<double> values(count);
  loops().evaluate(formula, indices, {values.data()}, first, count);
  return values;
}

std::string Evaluator::objection_to(const Requirement& requirement) {
  const Exprs indices = arrays_.indices_in(requirement.value);
  const std::vector<double> values = loops_.evaluate(requirement.value, indices);
  for (std::size_t k = 0; k < values.size(); ++k) {
    const std::string objection = requirement.objection(values[k]);
    if (!objection.empty())
      return requirement.formula->describe(indices.size() == 1 ? fmt::format("at element {}, {}", k, objection)
                                                               : objection);
  }
  return "";
}

std::vector<double> Evaluator::periods() {
  std::vector<double> result(model_.channel_count(), infinity);
  for (const Observed& each : model_.observed()) {
    if (const std::optional<Expr>& period = each.element.period)
      std::ranges::copy(evaluate(*period, each.indices), &result[each.first]);
  }
  return result;
}

}  // namespace ipf::impl
