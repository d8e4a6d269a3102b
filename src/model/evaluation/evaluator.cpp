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
  const std::vector<double>& times = forcing.in_use().times;
  const auto next = std::ranges::lower_bound(times, time - rounding);
  return next != times.end() && *next > time + rounding && std::abs(spec.calendar_time(*next) - time) < rounding ? *next
                                                                                                                 : time;
}

/// A held value changes between two steps, whatever the rounding of their times. A row sees its own.
double time_in_held(double time, double length, Instant instant, const ForcingSpec& forcing, const Schedule& schedule) {
  if (length == 0 && !std::ranges::binary_search(forcing.in_use().times, time))
    time = std::max(time, schedule.nominal(time));
  if (length == 0) return time + schedule.tolerance(time);
  const double inward = std::min(2 * schedule.tolerance(time + length), length / 2);
  return time + 0.5 * static_cast<double>(instant) * length +
         (instant == Instant::end ? -inward : (instant == Instant::begin ? inward : 0));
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
  if (model.stationary().size() > 0) stationary_step_ = model.stationary().map();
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
    if (requirement.rule == Requirement::Rule::inexact && allows_exact_values) continue;
    if (const std::string objection = objection_to(requirement); !objection.empty()) throw InputError(objection);
  }
  for (const Covariance& covariance : model_.covariances()) covariance.check(loops_, uniforms_);
  const auto is_awaited = [](const ForcingSpec& forcing) {
    return !forcing.is_event() && forcing.in_use().times.empty();
  };
  if (std::ranges::any_of(model_.spec().forcings, is_awaited)) return;
  if (const std::string objection = update_stationary(); !objection.empty()) throw InputError(objection);
}

void Evaluator::enter_time(double time, double length) {
  if (std::exchange(entered_, std::pair(time, length)) == std::pair(time, length)) return;
  const ModelSpec& spec = model_.spec();
  uniforms_[Symbols::time_slot] = time;
  uniforms_[Symbols::step_slot] = length;
  for (std::size_t k = 0; const ForcingSpec& forcing : spec.forcings) {
    double* slots = &uniforms_[forcing_slots_[k++]];
    if (forcing.is_event()) continue;
    for (const Instant instant : {Instant::begin, Instant::middle, Instant::end}) {
      if (instant != Instant::begin && spec.scheme != Scheme::rk4 && spec.scheme != Scheme::stiff) break;
      const double when = time + 0.5 * static_cast<double>(instant) * length;
      forcing.at(forcing.holds ? time_in_held(time, length, instant, forcing, model_.times())
                               : (length > 0 ? time_in_forcing(when, forcing, spec) : when),
                 slots);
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

void Evaluator::enter_events(std::pair<double, double> times) {
  for (const std::size_t slot : event_slots_) uniforms_[slot] = 0;
  event_slots_.clear();
  if (times.first > times.second) return;
  for (const EventSlots& slots : model_.dynamics(false).events) {
    const ForcingSpec& event = slots.spec->in_use();
    for (auto k = static_cast<std::size_t>(std::ranges::lower_bound(event.times, times.first) - event.times.begin());
         k < event.times.size() && event.times[k] <= times.second; ++k) {
      const auto element = static_cast<std::size_t>(event.row(k)[0]);
      std::size_t turn = 0;
      while (turn < slots.room && uniforms_[slots.flags(turn) + element] != 0) ++turn;
      if (turn == slots.room) throw std::logic_error("an event comes more often at once than was foreseen");
      uniforms_[slots.values(turn) + element] = event.row(k)[1];
      uniforms_[slots.flags(turn) + element] = uniforms_[slots.any(turn)] = 1;
      event_slots_.insert(event_slots_.end(),
                          {slots.values(turn) + element, slots.flags(turn) + element, slots.any(turn)});
    }
  }
}

std::string Evaluator::update_stationary() {
  if (!stationary_step_ || (stationary_for_ && std::ranges::equal(parameters(), *stationary_for_))) return "";
  enter_time(model_.spec().start, model_.spec().step);
  stationary_step_->evaluate(uniforms_, std::vector<double>(model_.stationary().size()));
  std::string objection = model_.stationary().update(*stationary_step_, uniforms_);
  stationary_for_.reset();
  if (objection.empty()) stationary_for_.emplace(parameters().begin(), parameters().end());
  return objection;
}

void Evaluator::enter_step(const Step& step) {
  if (step.initial) update_stationary();
  enter_time(step.time, step.length);
  for (std::size_t rule = 0; const std::size_t slot : model_.symbols().reset_slots)
    uniforms_[slot] = static_cast<double>((step.resets >> rule++) & 1U);
  enter_events(step.event_times);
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
