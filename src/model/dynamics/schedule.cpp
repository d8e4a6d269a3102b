#include "model/dynamics/schedule.hpp"

#include <algorithm>
#include <cmath>

#include "core/limits.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

constexpr double whole_step_slack = 0.01;  // of a step

/// The first slot of each uniform, or array of them, that some formulas read.
std::set<std::size_t> slots_read_by(const Exprs& formulas, const Arrays& arrays) {
  std::set<std::size_t> slots;
  arrays.walk(formulas, [&](const Graph::Node& node) {
    if (node.kind == Graph::Kind::uniform) slots.insert(node.operands[0]);
    if (node.kind == Graph::Kind::element && arrays[node.operands[1]].kind == Array::Kind::uniforms)
      slots.insert(arrays[node.operands[1]].first);
  });
  return slots;
}

}  // namespace

void Schedule::adapt_to(const Symbols& symbols, const Dynamics& step, Exprs formulas) {
  for (const ArrayId array : step.next) formulas.push_back(symbols.arrays[array].element);
  for (const StiffEquation& equation : step.stiff) formulas.push_back(symbols.arrays[equation.drift].element);
  const std::set<std::size_t> slots =
      spec_.forcings.empty() ? std::set<std::size_t>() : slots_read_by(formulas, symbols.arrays);
  for (const ForcingSpec& forcing : spec_.forcings) {
    const Symbols::Symbol& symbol = symbols[forcing.name];
    if (forcing.is_event() || slots.lower_bound(symbol.first) != slots.lower_bound(symbol.first + 3 * symbol.size()))
      inputs_.push_back(&forcing);
  }
  if (spec_.plugin && spec_.plugin->function.needs_whole_steps) whole_steps_for_ = "the model has a `next`";
  if (step.without_dt != nullptr)
    whole_steps_for_ = fmt::format("state {} has a `next` without dt", in_quotes(step.without_dt->name));
  // After a program's run only noise is added, and one step does that as well as many.
  takes_one_step_ = spec_.program && std::ranges::none_of(spec_.states, [](const StateSpec& state) {
                      return state.drift || state.next;
                    });

  for (const StateSpec& state : spec_.states) {
    const double steps = state.reset ? state.reset->every / spec_.step : 0;
    if (needs_whole_steps() && std::abs(steps - std::round(steps)) > 1e-6 * steps) {
      state.origin.refuse("it is reset every {:.8g} steps, but {} and needs whole steps; change `reset` or time.step",
                          steps, whole_steps_for_);
    }
  }
  for (const EventSlots& event : step.events) require_room_for(*event.spec, event.room);
}

void Schedule::require_crossing(double from, double to, const Origin& row) const {
  std::tie(from, to) = nominal_interval(from, to);
  const auto [steps, slack] = steps_in(from, to);
  double shortest = spec_.step;
  for (const ResetRule& rule : rules_) shortest = rule.every > 0 ? std::min(shortest, rule.every) : shortest;
  if (!((to - from) / shortest <= static_cast<double>(limits::steps_between_times))) {
    row.refuse(
        "this time is {:.3g} steps after the one before, and the limit is {}; check time.start, time.step and "
        "time.unit",
        (to - from) / shortest, limits::steps_between_times);
  }
  if (needs_whole_steps() && std::abs(static_cast<double>(count_between(from, to)) - steps) > slack) {
    row.refuse(
        "this time is {:.8g} steps after {}, but {} and needs whole steps; change time.step or time.start, write the "
        "times with more digits, or write the `next` with dt",
        steps, from == spec_.start ? "time.start" : "the one before", whole_steps_for_);
  }
}

std::size_t Schedule::step_count(double from, double to) const {
  if (inputs_.empty() && rules_.size() == 1) return equal_steps(from, to);
  std::vector<Step> steps;
  append_steps(from, {to}, steps);
  return steps.size();
}

bool Schedule::is_within_a_step(double time, const Interval& interval) const {
  return std::abs(std::remainder(time - interval.from, interval.length)) > tolerance(time);
}

void Schedule::add_switches(const ForcingSpec& forcing, const Interval& interval, std::vector<Moment>& moments) const {
  constexpr double finer = 0.9;  // than the step; calendar months differ by less
  const ForcingSpec& series = forcing.in_use();
  const std::vector<double>& times = series.times;
  for (auto k = static_cast<std::size_t>(std::ranges::upper_bound(times, interval.from) - times.begin());
       k < times.size() && times[k] < interval.to; ++k) {
    if (k == 0 || !is_within_a_step(times[k], interval)) continue;
    const std::size_t after = forcing.holds ? k : std::min(k + 1, times.size() - 1);
    const double gap = std::min(times[k] - times[k - 1], times[after] - times[after - 1]);
    if (!forcing.holds && (gap >= finer * interval.length || !is_within_a_step(nominal(times[k]), interval))) continue;
    if (!std::ranges::equal(series.row(k), series.row(k - 1)) || !std::ranges::equal(series.row(k), series.row(after)))
      moments.push_back({.time = times[k], .source = &forcing});
  }
}

/// Either may have been written with few digits.
bool Schedule::are_one_moment(double given, double time) const {
  const double slack = tolerance(time);
  return std::abs(given - time) <= slack || std::abs(nominal(given) - time) <= slack ||
         std::abs(nominal(time) - given) <= slack;
}

std::size_t Schedule::first_from(const ForcingSpec& event, double time) const {
  auto first = std::ranges::lower_bound(event.times, time);
  while (first != event.times.begin() && are_one_moment(first[-1], time)) --first;
  return static_cast<std::size_t>(first - event.times.begin());
}

void Schedule::add_events(const ForcingSpec& event, const Interval& interval, std::vector<Moment>& moments) const {
  const ForcingSpec& series = event.in_use();
  for (std::size_t k = first_from(series, interval.previous), end = first_from(series, interval.next); k < end; ++k) {
    const double given = series.times[k];
    const double time =
        are_one_moment(given, interval.previous) ? interval.from : (needs_whole_steps() ? nominal(given) : given);
    moments.push_back({.time = time, .source = &event, .event_time = given});
  }
}

void Schedule::add_resets(std::size_t rule, const Interval& interval, std::vector<Moment>& moments) const {
  const double every = rules_[rule].every;
  const auto periods = [&](double time) { return (nominal_multiple(time, every) - spec_.start) / every; };
  const auto first_of = [&](double time) {
    return static_cast<long>(std::ceil(periods(time) - tolerance(time) / every));
  };
  for (long k = std::max(1L, first_of(interval.previous)), end = first_of(interval.next); k < end; ++k) {
    const auto number = static_cast<double>(k);
    const bool is_first = (number - periods(interval.previous)) * every <= tolerance(interval.previous);
    moments.push_back({is_first ? interval.from : spec_.start + number * every, std::uint64_t{1} << rule});
  }
}

std::vector<Schedule::Moment> Schedule::moments_in(const Interval& interval, std::span<const double> logged) const {
  std::vector<Moment> moments;
  for (const ForcingSpec* input : inputs_)
    input->is_event() ? add_events(*input, interval, moments) : add_switches(*input, interval, moments);
  for (std::size_t rule = 1; rule < rules_.size(); ++rule) {
    if (rules_[rule].every > 0) add_resets(rule, interval, moments);
  }
  std::size_t first = 0;
  for (std::size_t end = logged.size() / 2; first < end;) {
    const std::size_t middle = (first + end) / 2;
    logged[2 * middle] < interval.previous ? first = middle + 1 : end = middle;
  }
  for (std::size_t at = 2 * first; at < logged.size() && logged[at] < interval.next; at += 2) {
    const double time = is_within_a_step(nominal(logged[at]), interval) ? logged[at] : nominal(logged[at]);
    moments.push_back({logged[at] == interval.previous ? interval.from : time,
                       std::uint64_t{1} << static_cast<std::size_t>(logged[at + 1])});
  }
  std::ranges::sort(moments, {}, &Moment::time);
  return moments;
}

void Schedule::append_equal_steps(double from, double to, std::vector<Step>& steps) const {
  const std::size_t count = std::min(count_between(from, to), takes_one_step_ ? 1 : limits::steps_between_times);
  const double length = (to - from) / static_cast<double>(count);
  for (std::size_t k = 0; k < count; ++k) steps.push_back({from + static_cast<double>(k) * length, length});
}

void Schedule::append_steps(std::optional<double> previous, const Observation& observation, std::vector<Step>& steps,
                            std::span<const double> logged, bool previous_is_in_data) const {
  if (!previous) steps.push_back({.time = spec_.start, .initial = true});
  const auto [from, to] = nominal_interval(previous.value_or(spec_.start), observation.time);
  const std::size_t first = steps.size();
  append_equal_steps(from, to, steps);
  if (steps.size() > first) {
    const Interval interval{previous.value_or(spec_.start), observation.time, from, to, steps.back().length};
    const std::vector<Moment> moments = moments_in(interval, logged);
    if (!needs_whole_steps() &&
        std::ranges::any_of(moments, [&](const Moment& moment) { return is_within_a_step(moment.time, interval); })) {
      steps.resize(first);
      double reached = from;
      for (const Moment& moment : moments) {
        if (std::min(moment.time - reached, to - moment.time) > tolerance(moment.time))
          append_equal_steps(std::exchange(reached, moment.time), moment.time, steps);
      }
      append_equal_steps(reached, to, steps);
    }
    if (previous && previous_is_in_data) steps[first].resets = 1;
    for (std::size_t k = first; const Moment& moment : moments) {
      const double slack = needs_whole_steps() ? whole_step_slack * spec_.step : tolerance(moment.time);
      while (k + 1 < steps.size() && steps[k + 1].time <= moment.time + slack) ++k;
      steps[k].resets |= moment.resets;
      auto& [earliest, latest] = steps[k].event_times;
      std::tie(earliest, latest) =
          std::pair(std::fmin(earliest, moment.event_time), std::fmax(latest, moment.event_time));
    }
  }
  if (!observation.rows.empty()) steps.back().observed = &observation;
}

std::size_t Schedule::most_at_once(const ForcingSpec& event) const {
  const auto step_of = [&](double time) {
    return std::floor((nominal(time) - spec_.start) / spec_.step + whole_step_slack);
  };
  const auto share_a_step = [&](double early, double late) {
    return needs_whole_steps()
               ? step_of(early) == step_of(late)
               : late - early <= 2 * tolerance(late) || nominal(late) - nominal(early) <= tolerance(late);
  };
  std::size_t most = 1;
  std::map<double, std::size_t> by_element;
  for (std::size_t k = first_from(event, spec_.start); k < event.times.size(); ++k) {
    if (k > 0 && !share_a_step(event.times[k - 1], event.times[k])) by_element.clear();
    most = std::max(most, ++by_element[event.row(k)[0]]);
  }
  return most;
}

void Schedule::require_room_for(const ForcingSpec& event, std::size_t room) const {
  const std::size_t most = most_at_once(event);
  if (most <= room) return;
  if (needs_whole_steps()) {
    event.origin.refuse("it comes {} times within one step, but {} and needs whole steps; shorten time.step", most,
                        whole_steps_for_);
  }
  event.origin.refuse(
      "it comes {} times at one moment, and there is room for {}; add those rows up, or {}", most, room,
      event.axes.empty() ? "tell their units apart with `labels` and `index`" : "give them other times");
}

std::vector<Diagnostic> Schedule::cautions(double until, const std::function<std::string(double)>& label) const {
  std::vector<Diagnostic> found;
  const Interval whole{spec_.start, until, spec_.start, until, spec_.step};
  for (const ForcingSpec* input : inputs_) {
    if (const std::size_t early = input->is_event() ? first_from(input->in_use(), spec_.start) : 0; early > 0)
      found.push_back({"setup", input->origin.describe(
                                    fmt::format("it comes {} time(s) before time.start, {}, and those are left out",
                                                early, label(spec_.start)))});
    if (!needs_whole_steps()) continue;
    std::vector<Moment> inside;
    input->is_event() ? add_events(*input, whole, inside) : add_switches(*input, whole, inside);
    std::erase_if(inside, [&](const Moment& moment) {
      return std::abs(std::remainder(moment.time - spec_.start, spec_.step)) <= whole_step_slack * spec_.step;
    });
    if (inside.empty()) continue;
    // A value that no step begins with is never used.
    const std::vector<double>& times = input->in_use().times;
    const auto lost = std::ranges::find_if(inside, [&](const Moment& moment) {
      const auto later = std::ranges::upper_bound(times, moment.time);
      const double end = spec_.start + std::ceil((moment.time - spec_.start) / spec_.step) * spec_.step;
      return !input->is_event() && (!input->holds || (later != times.end() && *later <= end + tolerance(end)));
    });
    const char* effect = input->is_event()      ? "it comes at the beginning of such a step"
                         : lost != inside.end() ? "those values are passed over"
                                                : "each switch waits for the next step";
    found.push_back(
        {"setup",
         input->origin.describe(fmt::format(
             "it has {} time(s) within a step, such as {}, but {} and needs whole steps, so {}; write the "
             "`next` with dt, or give it only times at the ends of steps",
             inside.size(), label((lost != inside.end() ? lost : inside.begin())->time), whole_steps_for_, effect)),
         lost != inside.end() ? Trust::doubtful : Trust::good});
  }
  return found;
}

}  // namespace ipf::impl
