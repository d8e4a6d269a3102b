#include "filter/particles/rejuvenation/rejuvenation.hpp"

#include <cmath>

#include "filter/particles/rejuvenation/defensive_draws.hpp"

namespace ipf::impl {
namespace {

constexpr std::size_t most_failures = 5;
using Strain = RejuvenationState::Strain;

constexpr std::size_t most_in_anchor = 8192;  // particles
constexpr const char* next_anchor_name = "next_anchor";

}  // namespace

std::string Rejuvenation::obstacle(const Stepper& stepper, const FilterSettings& settings) {
  const Model& model = stepper.model();
  constexpr std::size_t most_states = 100;
  const std::size_t fewest_particles = 4 * model.state_count() + 20;
  if (!stepper.traits().can_replay)
    return "a program's past cannot be run again, so give such states noise, or use filter.method = \"local\"";
  if (model.state_count() > most_states)
    return fmt::format("renewing serves at most {} states, so give the slow ones more noise, or fit them as parameters",
                       most_states);
  if (!settings.traits().steers)
    return fmt::format("use filter.method = \"implicit\"{}, which renews such states",
                       settings.refresh == Refresh::off ? " and filter.refresh = \"auto\"" : "");
  if (settings.refresh == Refresh::withheld) return "this job cannot renew such states, so use many more particles";
  if (settings.refresh == Refresh::off) return "set filter.refresh = \"auto\", which renews such states";
  if (settings.subset < settings.particles || !(settings.resample_below > 0 || settings.resample_ratio < infinity))
    return "renewing needs the whole ensemble to be resampled, so remove filter.subset, or raise filter.resample_below";
  if (settings.particles < fewest_particles)
    return fmt::format("use at least {} particles, so that such states can be renewed", fewest_particles);
  return "";
}

Sample Rejuvenation::sample_states() {
  population_.take_up_weights();
  return population_.sample(parts_.state.states, parts_.state.states.rows(), most_in_anchor, true);
}

RandomStream Rejuvenation::next_stream() {
  const std::size_t number = memory().streams;
parts_.state.revise<RejuvenationState>([](auto& kept) { ++kept.streams; });
return {RandomStream(parts_.settings.seed, Purpose::refresh, 0).bits(number), Purpose::refresh, 0};
}

Rejuvenation::Phase Rejuvenation::phase() const {
  if (parts_.state.shared.contains(AssumedDensityFilter::stored_name)) return Phase::assumed_density;
  return parts_.state.blocks.contains(Past::unknowns_name) ? Phase::moving : Phase::recording;
}

/// Each particle's past begins at the present, with its place in the prior: drawn afresh, or found from its states.
void Rejuvenation::start_moving(FittedPrior& prior, bool draws_states) {
  FilterState& state = parts_.state;
  Block& unknowns = state.blocks[Past::unknowns_name] = Block(prior.dimensions(), population_.count());
  const std::optional<RandomStream> stream = draws_states && prior.is_fitted() ? std::optional(next_stream()) : std::nullopt;
  for (std::size_t lane = 0; lane < population_.count() && prior.is_fitted(); lane += solver_lanes) {
    const std::size_t lanes = std::min(solver_lanes, population_.count() - lane);
    if (stream) {
      prior.draw(*stream, population_.first() + lane, unknowns.view(0, lane), lanes);
      prior.place(unknowns.view(0, lane), state.states.view(0, lane), lanes);
    } else {
      prior.locate(state.states.view(0, lane), unknowns.view(0, lane), lanes);
    }
  }
  state.blocks[Past::start_name] = state.states;
  if (prior.is_fitted()) note_approximation();
}

void Rejuvenation::stop_moving() {
  for (const char* name : {Past::unknowns_name, Past::start_name}) parts_.state.blocks.erase(name);
}

void Rejuvenation::enter_assumed_density(const FittedGaussian& posterior) {
  stop_moving();
  gaussian_stage().begin(posterior);
  parts_.state.shared[Past::data_name] = {};
  population_.resample(next_stream());  // the particles take over again if it fails at once
  population_.start_equal(population_.errors().variance());
  diversity_.restart();
  note_approximation();
}

void Rejuvenation::record(const Window& window) {
  FilterState& state = parts_.state;
  // A file's members cannot be moved, and it may be gone when they need to be.
  if (parts_.initial && state.index == 0) state.shared[Past::anchor_name] = FittedPrior::put_off(sample_states());
  if (phase() != Phase::assumed_density && budget_.fullness(state.recall<Past::Extent>()) >= 1 && !state.shared.contains(next_anchor_name))
    fit_anchor(window);
  if (phase() == Phase::assumed_density) return;
  if (state.shared.contains(next_anchor_name)) cut_past();
  Past::record(state, parts_.model, window);
  if (is_active() && (budget_.is_too_long_to_keep(window) || (memory().failures >= most_failures && memory().is_for_good)))
    stop_moving();
}

std::string Rejuvenation::cure_for_shortage() {
  if (is_active() || memory().failures >= most_failures)
    return "moving the particles did not renew them here, so use many more particles";
  if (budget_.is_dear() && !budget_.is_too_full())
    return R"(use more particles, or set filter.refresh = "exact", which renews the states but is slow with bounds or counts)";
  return "too many steps or rows lie between two times for the particles to be renewed, so try a larger time.step";
}

void Rejuvenation::fit_anchor(const Window& window) {
  FilterState& state = parts_.state;
  if (is_active() && !memory().is_for_good && diversity_.is_fast(window))
    stop_moving();  // the need has passed
  const Sample sample = sample_states();
  const FittedPrior anchor = is_active() ? FittedPrior(sample) : FittedPrior();
  if (is_active()) population_.errors().add_anchor(sample);
  if (parts_.settings.lag == 0 && anchor.as_gaussian() != nullptr && gaussian_stage().suits_model()) return enter_assumed_density(*anchor.as_gaussian());
state.shared[next_anchor_name] = is_active() ? anchor.stored() : FittedPrior::put_off(sample);
  state.remember(NextPast{extent_from_now()});
}

Past::Extent Rejuvenation::extent_from_now() {
  const FilterState& state = parts_.state;
  return {state.index, state.time.value(), state.log_likelihood, population_.errors().variance()};
}

void Rejuvenation::note_approximation() {
  parts_.state.revise<RejuvenationState>([](auto& kept) { kept.is_approximate = true; });
}

AssumedDensityFilter& Rejuvenation::gaussian_stage() {
  return gaussian_stage_ ? *gaussian_stage_ : gaussian_stage_.emplace(parts_);
}

/// The particles take over again, from an anchor at the last time.
void Rejuvenation::leave_assumed_density(const Window& window) {
  FilterState& state = parts_.state;
  gaussian_stage().end();
  const Sample sample = sample_states();
  FittedPrior anchor(sample);
  population_.errors().add_anchor(sample);
  start_moving(anchor, false);
state.shared[Past::anchor_name] = anchor.stored();
  state.remember(extent_from_now());
  Past::record(state, parts_.model, window);
}

void Rejuvenation::cut_past() {
  FilterState& state = parts_.state;
  const Past::Extent next = state.recall<NextPast>().extent;
  const std::size_t smoothed_windows = state.history.empty() ? 0 : state.history.size() - 1;
  if (next.first_index > state.index - smoothed_windows) return;
  Past(parts_, state.index - 1)
      .cut(next, std::move(state.shared.extract(next_anchor_name).mapped()), population_.count());
}

/// Puts the ensemble back to the beginning of the past.
void Rejuvenation::restart(Past& past) {
  FilterState& state = parts_.state;
  const auto extent = state.recall<Past::Extent>();
  if (past.anchor.is_fitted()) {
    population_.start_equal(extent.log_likelihood_variance);
  } else {
    population_.start(extent.log_likelihood_variance);
  }
  state.log_likelihood = extent.log_likelihood;
  start_moving(past.anchor, true);
diversity_.restart();
}

bool Rejuvenation::activate(const Window& window, bool for_good, Estimate& estimate) {
  FilterState& state = parts_.state;
  if (budget_.is_too_full() || state.carried.rows() > 0) return false;
  if (memory().failures >= most_failures) return false;
state.revise<RejuvenationState>([&](auto& kept) { kept.is_for_good = for_good; kept.last_defended = 0; });
const std::size_t present = state.index;
  state.shared.erase(next_anchor_name);  // renewed particles will give a better one
  const std::optional<Sample> unfitted = FittedPrior::sample_in(state.shared[Past::anchor_name]);
  if (unfitted) state.shared[Past::anchor_name] = FittedPrior(*unfitted).stored();
  Past past(parts_, present);
  std::deque<PastWindow> history = std::exchange(state.history, {});
  state.index = present + 1 - past.windows();
  restart(past);
  if (unfitted) population_.errors().add_anchor(*unfitted);
  Window earlier;
  for (std::size_t k = 0; state.index < present; ++k, ++state.index) {
    past.copy_window(k, earlier);
    earlier.observation.label = window.observation.label + " or before";
    Estimate unused;
    propagation_.aim(earlier);
    cross(earlier, unused);
    if (earlier.is_observed()) renew(earlier, unused);
    estimate.add(output::refresh_sweeps, unused[output::refresh_sweeps]);
  }
  propagation_.aim(window);
  cross(window, estimate);
  state.history = std::move(history);
  rebuild_history();
  return true;
}

void Rejuvenation::cross(const Window& window, Estimate& estimate) {
  FilterState& state = parts_.state;
  if (phase() == Phase::assumed_density) {
    if (gaussian_stage().cross(window, population_.first(), population_.count())) return population_.take_up_weights();
    leave_assumed_density(window);
    if (budget_.is_too_long_to_keep(window)) {
      stop_moving();
      return propagation_.cross(window, {}, estimate);
    }
  }
  Block& unknowns = state.blocks[Past::unknowns_name];
  const std::size_t rows = noise_count(parts_.model, window.steps);
  unknowns.reshape(unknowns.rows() + rows, population_.count());
  const View noises = unknowns.view(unknowns.rows() - rows);

  population_.take_up_weights();
  const double size_before = population_.weights().effective_size();
  const std::array totals_before{state.log_likelihood, state.log_total};
  states_before_ = state.states;
  log_weights_before_ = state.log_weights;
  // A poor window sets off moves, each of which runs the whole past.
  constexpr double usual_sweeps = 10;
  propagation_.cross(window, noises, estimate, usual_sweeps * moves_.sweep_cost(state.recall<Past::Extent>()));
  if (!state.history.empty()) {
    state.history.back().start = states_before_;
    state.history.back().noises = Block(rows, population_.count());
    copy_rows(noises, state.history.back().noises.view(), rows, population_.count());
  }
  constexpr double too_few_left = 0.25;
  if (window.is_observed() && population_.weights().effective_size() < too_few_left * size_before) {
    std::swap(state.states, states_before_);
    std::swap(state.log_weights, log_weights_before_);
    state.log_likelihood = totals_before[0];
    state.log_total = totals_before[1];
    temper(window, noises, estimate);
  }
  if (window.is_observed()) scout();
  population_.errors().measure(population_.weights());
}

// Each time the past has grown by a small share, so that in all they cost about twenty runs over it.
bool Rejuvenation::is_time_to_scout() {
  constexpr std::size_t growth = 16;
const std::size_t index = parts_.state.index;
if (growth * (index - memory().last_defended) < index - parts_.state.recall<Past::Extent>().first_index) return false;
parts_.state.revise<RejuvenationState>([&](auto& kept) { kept.last_defended = index; });
return true;
}

RandomStream Rejuvenation::scouts_stream() const {
  return {parts_.stream(Purpose::refresh).bits(0), Purpose::renewal, 0};
}

void Rejuvenation::scout() {
  if (!is_time_to_scout()) return;
  Past past(parts_, parts_.state.index);
  if (send_scouts(parts_, population_, past, scouts_stream())) rebuild_history();
}

bool Rejuvenation::has_missed_a_mode() {
  const bool begins_with_draw = !parts_.initial && parts_.state.recall<Past::Extent>().first_index == 0;
  if (!begins_with_draw || parts_.model.noise_count(false) > 0 || !is_time_to_scout()) return false;
  Past past(parts_, parts_.state.index);
  return scouts_find_more(parts_, population_, past, scouts_stream());
}

/// The largest step in the likelihood's power, up to what is `left`, that keeps most of the effective sample size.
double Rejuvenation::next_power(const Block& log_likelihoods, double left) {
  Block trial = parts_.state.log_weights;
  const auto size_at = [&](double power) {
    for (std::size_t k = 0; k < population_.count(); ++k)
      trial.row(0)[k] = parts_.state.log_weights.row(0)[k] + power * log_likelihoods.row(0)[k];
    population_.weights().assign(trial.row(0), population_.partition());
    return population_.weights().effective_size();
  };
  double low = 1e-60;
  const double wanted = 0.6 * size_at(low);
  if (size_at(left) >= wanted) return left;
  double high = left;
  while (high > 1.05 * low) {
    const double middle = std::sqrt(low * high);
    (size_at(middle) >= wanted ? low : high) = middle;
  }
  return low;
}

/// Brings the window's data in by growing powers of their likelihood, with moves between.
void Rejuvenation::temper(const Window& window, View noises, Estimate& estimate) {
  propagation_.run_freely(window, noises, estimate);
  const int most_stages = budget_.is_thrifty() ? 20 : 200;
  double power = 0;
  for (int stage = 1; power < 1; ++stage) {
    const Block& log_likelihoods = propagation_.log_likelihoods(window);
    const double left = 1 - power;
    const double step = stage < most_stages ? next_power(log_likelihoods, left) : left;
    propagation_.weigh(window, step, estimate);
    if (step == left) break;
    power += step;
    population_.errors().measure(population_.weights());
    population_.resample(next_stream());
    move(power, estimate);
  }
  rebuild_history();
}

void Rejuvenation::renew(const Window& window, Estimate& estimate) {
  if (phase() == Phase::assumed_density) return;
  const auto extent = parts_.state.recall<Past::Extent>();
  // An anchor is best fitted to particles that have just moved.
  const bool before_anchor = budget_.fullness(extent) >= 1 && !parts_.state.shared.contains(next_anchor_name);
  if (!before_anchor && !population_.is_due()) return;
  // Costly moves wait until a few resamplings' worth of diversity is gone.
  const double resamplings = diversity_.loss() * static_cast<double>(parts_.settings.particles);
  const bool is_worth_moving = before_anchor || extent.noises < 100 || resamplings >= 3;
  const bool slow = is_worth_moving && diversity_.is_slow_since_last_move(window);
  estimate.set(output::distinct, population_.resample(parts_.stream(Purpose::resample)));
  if (!slow && (parts_.state.history.empty() || !is_worth_moving)) return;
  move(1, estimate);
  rebuild_history();
}

void Rejuvenation::move(double last_power, Estimate& estimate) {
  FilterState& state = parts_.state;
  Past past(parts_, state.index);
  const double sweep_cost = moves_.sweep_cost(past.size());
  const Moves::Outcome outcome = moves_.run(past, last_power, budget_.effort_for(past, sweep_cost), next_stream());
  diversity_.moved(outcome.correlation);
  estimate.add(output::refresh_sweeps, static_cast<double>(outcome.sweeps));
  constexpr double useless_correlation = 0.9;
state.revise<RejuvenationState>([&](auto& kept) {
kept.failures = outcome.correlation > useless_correlation ? kept.failures + 1 : 0;
kept.work += static_cast<double>(outcome.sweeps + 1) * sweep_cost;
});
if (past.anchor.is_fitted()) note_approximation();
  if (last_power == 1) check_anchor(past);
}

void Rejuvenation::check_anchor(const Past& past) {
  if (!past.anchor.is_rough() || parts_.state.recall<Past::Extent>().first_index == 0 || memory().strain != Strain::none) return;
  const Sample now = population_.sample(parts_.state.blocks[Past::unknowns_name], past.anchor.dimensions(), 1024, true);
  constexpr double most_divergence = 1.5;
  if (FittedGaussian::fit(now.points, now.weights).divergence() > most_divergence) parts_.state.revise<RejuvenationState>([](auto& kept) { kept.strain = Strain::found; });
}

bool Rejuvenation::has_strained_anchor() {
  if (memory().strain != Strain::found) return false;
parts_.state.revise<RejuvenationState>([](auto& kept) { kept.strain = Strain::told; });
  return true;
}

/// Makes the smoother's windows agree with the particles' pasts.
void Rejuvenation::rebuild_history() {
  std::deque<PastWindow>& history = parts_.state.history;
  if (history.empty()) return;
  const Past past(parts_, parts_.state.index);
  const std::size_t count = population_.count();
  const std::size_t skipped = past.windows() - history.size();
  past.retrace(
      count, [&](std::size_t window, std::size_t lane, std::size_t lanes, View before, View noises, std::size_t rows) {
        if (window < skipped || window == past.windows()) return;
        PastWindow& kept = history[window - skipped];
        copy_rows(before, kept.start.view(0, lane), kept.start.rows(), lanes);
        copy_rows(noises, kept.noises.view(0, lane), rows, lanes);
      });
}

}  // namespace ipf::impl
