#include "filter/particles/rejuvenation/rejuvenation.hpp"

namespace ipf::impl {
namespace {

constexpr std::size_t most_failures = 5;     // useless rounds of moves in a row, after which they are given up
constexpr std::size_t recovery_windows = 8;  // without need of a move, after which a recovery ends
using Strain = RejuvenationState::Strain;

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
  constexpr std::size_t most_in_fit = 8192;  // particles
  population_.take_up_weights();
  return population_.sample(state_.states, state_.states.rows(), most_in_fit, true);
}

const std::vector<Interval>& Rejuvenation::ranges() {
  if (std::exchange(ranged_for_, parts_.parameters) != parts_.parameters)
    ranges_ = state_ranges(parts_.stepper.unrolled().form(), parts_.parameters);
  return ranges_;
}

RandomStream Rejuvenation::next_stream() {
  const std::size_t number = memory().streams;
  note(&RejuvenationState::streams, number + 1);
  return {RandomStream(parts_.settings.seed, Purpose::refresh, 0).bits(number), Purpose::refresh, 0};
}

Rejuvenation::Phase Rejuvenation::phase() const {
  if (state_.shared.contains(AssumedDensityFilter::stored_name)) return Phase::assumed_density;
  return state_.blocks.contains(Past::unknowns_name) ? Phase::moving : Phase::recording;
}

/// Each particle's past begins at the present, with its place in the prior: drawn afresh, or found from its states.
void Rejuvenation::start_moving(FittedPrior& prior, bool draws_states) {
  Block& unknowns = state_.blocks[Past::unknowns_name] = Block(prior.dimensions(), population_.count());
  if (prior.is_fitted()) {
    const std::optional<RandomStream> stream = draws_states ? std::optional(next_stream()) : std::nullopt;
    population_.for_each_batch([&](std::size_t lane, std::size_t lanes) {
      if (!stream) return prior.locate(state_.states.view(0, lane), unknowns.view(0, lane), lanes);
      prior.draw(*stream, population_.first() + lane, unknowns.view(0, lane), lanes);
      prior.place(unknowns.view(0, lane), state_.states.view(0, lane), lanes);
    });
    note(&RejuvenationState::is_approximate, true);
  }
  state_.blocks[Past::start_name] = state_.states;
}

void Rejuvenation::stop_moving() {
  for (const char* name : {Past::unknowns_name, Past::start_name}) state_.blocks.erase(name);
}

void Rejuvenation::prolong_recovery() {
  if (memory().recovers_until > 0 && budget_.can_afford_recovery())
    note(&RejuvenationState::recovers_until, std::max(memory().recovers_until, state_.index + recovery_windows));
}

void Rejuvenation::enter_assumed_density(const Gaussian& posterior) {
  stop_moving();
  assumed_density().begin(posterior);
  state_.shared[Past::data_name] = {};
  population_.resample(next_stream());  // the particles take over again if it fails at once
  population_.start_equal(population_.errors().variance());
  diversity_.restart();
  note(&RejuvenationState::is_approximate, true);
}

void Rejuvenation::record(const Window& window) {
  // A file's members cannot be moved, and it may be gone when they need to be.
  if (parts_.initial && state_.index == 0) state_.shared[Past::prior_name] = FittedPrior::put_off(sample_states());
  if (memory().recovers_until > 0 && state_.index > memory().recovers_until) stop_moving();
  if (phase() != Phase::assumed_density && is_fit_due()) fit_prior(window);
  if (phase() == Phase::assumed_density) return;
  if (state_.shared.contains(next_prior_name)) cut_past();
  Past::record(state_, parts_.model, window);
  if (is_active() &&
      (budget_.is_too_long_to_keep(window) || (memory().failures >= most_failures && memory().is_for_good)))
    stop_moving();
}

std::string Rejuvenation::cure_for_shortage() {
  if (is_active() || memory().failures >= most_failures)
    return "use many more particles, since moving them did not renew them here";
  if (budget_.is_too_full())
    return "too many steps or rows lie between two times for the particles to be renewed, so try a larger time.step";
  return budget_.may_advise_exact()
             ? R"(use more particles, or set filter.refresh = "exact", which renews the states but is slow)"
             : "use more particles";
}

void Rejuvenation::fit_prior(const Window& window) {
  if (is_active() && !memory().is_for_good && diversity_.is_fast(window)) stop_moving();  // the need has passed
  const Sample sample = sample_states();
  const FittedPrior prior = is_active() ? FittedPrior(sample, ranges()) : FittedPrior();
  if (is_active()) population_.errors().add_fitted_prior(sample);
  if (parts_.settings.lag == 0 && prior.as_gaussian() != nullptr && assumed_density().suits_model())
    return enter_assumed_density(*prior.as_gaussian());
  state_.shared[next_prior_name] = is_active() ? prior.stored() : FittedPrior::put_off(sample);
  state_.remember(NextPast{extent_from_now()});
}

Past::Extent Rejuvenation::extent_from_now() {
  return {state_.index, state_.time.value(), state_.log_likelihood, population_.errors().variance()};
}

/// The particles take over again, from a prior fitted at the last time.
void Rejuvenation::leave_assumed_density(const Window& window) {
  assumed_density().end();
  const Sample sample = sample_states();
  FittedPrior prior(sample, ranges());
  population_.errors().add_fitted_prior(sample);
  start_moving(prior, false);
  state_.shared[Past::prior_name] = prior.stored();
  state_.remember(extent_from_now());
  Past::record(state_, parts_.model, window);
}

void Rejuvenation::cut_past() {
  const Past::Extent next = state_.recall<NextPast>().extent;
  const std::size_t smoothed_windows = state_.history.empty() ? 0 : state_.history.size() - 1;
  if (next.first_index > state_.index - smoothed_windows) return;
  Past(parts_, state_.index - 1).cut(next, std::move(state_.shared.extract(next_prior_name).mapped()), population_);
}

/// Puts the ensemble back to the beginning of the past.
void Rejuvenation::restart(Past& past) {
  if (past.prior.is_fitted()) {
    population_.start_equal(extent().log_likelihood_variance);
  } else {
    population_.start(extent().log_likelihood_variance);
  }
  state_.log_likelihood = extent().log_likelihood;
  start_moving(past.prior, true);
  diversity_.restart();
}

bool Rejuvenation::activate(const Window& window, Cause cause, Estimate& estimate) {
  if (budget_.is_too_full() || state_.carried.rows() > 0 || memory().failures >= most_failures) return false;
  note(&RejuvenationState::is_for_good, cause == Cause::selection);
  note(&RejuvenationState::recovers_until, cause == Cause::pull ? state_.index + recovery_windows : 0);
  note(&RejuvenationState::last_defended, 0);
  const std::size_t present = state_.index;
  state_.shared.erase(next_prior_name);  // rejuvenated particles will give a better one
  const std::optional<Sample> unfitted = FittedPrior::sample_in(state_.shared[Past::prior_name]);
  if (unfitted) state_.shared[Past::prior_name] = FittedPrior(*unfitted, ranges()).stored();
  Past past(parts_, present);
  std::deque<PastWindow> history = std::exchange(state_.history, {});
  state_.index = present + 1 - past.windows();
  restart(past);
  if (unfitted) population_.errors().add_fitted_prior(*unfitted);
  Window earlier;
  for (std::size_t k = 0; state_.index < present; ++k, ++state_.index) {
    past.copy_window(k, earlier);
    earlier.observation.label = window.observation.label + " or before";
    Estimate unused;
    propagation_.aim(earlier);
    cross(earlier, unused);
    if (earlier.is_observed()) resample_and_move(earlier, unused);
    estimate.add(output::refresh_sweeps, unused[output::refresh_sweeps]);
  }
  propagation_.aim(window);
  cross(window, estimate);
  state_.history = std::move(history);
  rebuild_history();
  return true;
}

void Rejuvenation::cross(const Window& window, Estimate& estimate) {
  if (phase() == Phase::assumed_density) {
    if (assumed_density().cross(window, population_, ranges())) return population_.take_up_weights();
    leave_assumed_density(window);
    if (budget_.is_too_long_to_keep(window)) {
      stop_moving();
      return propagation_.cross(window, {}, estimate);
    }
  }
  Block& unknowns = state_.blocks[Past::unknowns_name];
  const std::size_t rows = noise_count(parts_.model, window.steps);
  unknowns.reshape(unknowns.rows() + rows, population_.count());
  const View noises = unknowns.view(unknowns.rows() - rows);

  population_.take_up_weights();
  const double size_before = population_.weights().effective_size();
  const std::array totals_before{state_.log_likelihood, state_.log_total};
  states_before_ = state_.states;
  log_weights_before_ = state_.log_weights;
  // A poor window sets off moves, each of which runs the whole past.
  constexpr double usual_sweeps = 10;
  propagation_.cross(window, noises, estimate, usual_sweeps * moves_.sweep_cost(extent()));
  if (!state_.history.empty()) {
    state_.history.back().start = states_before_;
    state_.history.back().noises = Block(rows, population_.count());
    copy_rows(noises, state_.history.back().noises.view(), rows, population_.count());
  }
  constexpr double too_few_left = 0.25;  // of the effective sample size; the window is then tempered
  if (window.is_observed() && population_.weights().effective_size() < too_few_left * size_before) {
    std::swap(state_.states, states_before_);
    std::swap(state_.log_weights, log_weights_before_);
    state_.log_likelihood = totals_before[0];
    state_.log_total = totals_before[1];
    temper(window, noises, estimate);
  }
  if (window.is_observed() && is_time_to_defend()) {
    Past past(parts_, state_.index);
    if (add_defensive_draws(parts_, population_, past, defensive_stream())) rebuild_history();
  }
  population_.errors().measure(population_.weights());
}

// Defensive draws come each time the past has grown by a small share, so in all they cost about twenty runs over it.
bool Rejuvenation::is_time_to_defend() {
  constexpr std::size_t growth = 16;
  const std::size_t index = state_.index;
  if (growth * (index - memory().last_defended) < index - extent().first_index) return false;
  note(&RejuvenationState::last_defended, index);
  return true;
}

bool Rejuvenation::has_missed_a_mode() {
  const bool begins_with_draw = !parts_.initial && extent().first_index == 0;
  if (!begins_with_draw || parts_.model.noise_count(false) > 0 || !is_time_to_defend()) return false;
  Past past(parts_, state_.index);
  return defensive_draws_find_more(parts_, population_, past, defensive_stream());
}

/// The largest step in the tempering exponent, up to what is `left`, that keeps most of the effective sample size.
double Rejuvenation::next_exponent_step(const Block& log_likelihoods, double left) {
  Block trial = state_.log_weights;
  const auto size_at = [&](double exponent) {
    for (std::size_t k = 0; k < population_.count(); ++k)
      trial.row(0)[k] = state_.log_weights.row(0)[k] + exponent * log_likelihoods.row(0)[k];
    population_.weights().assign(trial.row(0), population_.partition());
    return population_.weights().effective_size();
  };
  constexpr double kept_share = 0.6, least_step = 1e-60, precision = 1.05;  // the bisection is geometric
  double low = least_step;
  const double wanted = kept_share * size_at(low);
  if (size_at(left) >= wanted) return left;
  double high = left;
  while (high > precision * low) {
    const double middle = std::sqrt(low * high);
    (size_at(middle) >= wanted ? low : high) = middle;
  }
  return low;
}

/// Brings the window's data in by a growing tempering exponent on their likelihood, with moves between.
void Rejuvenation::temper(const Window& window, View noises, Estimate& estimate) {
  propagation_.run_freely(window, noises, estimate);
  constexpr int thrifty_stages = 20, generous_stages = 200;
  const int most_stages = budget_.is_thrifty() ? thrifty_stages : generous_stages;
  double exponent = 0;
  for (int stage = 1; exponent < 1; ++stage) {
    const Block& log_likelihoods = propagation_.log_likelihoods(window);
    const double left = 1 - exponent;
    const double step = stage < most_stages ? next_exponent_step(log_likelihoods, left) : left;
    propagation_.weigh(window, step, estimate);
    if (step == left) break;
    exponent += step;
    population_.errors().measure(population_.weights());
    population_.resample(next_stream());
    move(exponent, estimate);
  }
  rebuild_history();
}

void Rejuvenation::resample_and_move(const Window& window, Estimate& estimate) {
  if (phase() == Phase::assumed_density) return;
  const bool before_fit = is_fit_due();  // a prior is best fitted to particles that have just moved
  if (!before_fit && !population_.is_due()) return;
  // Costly moves wait until a few resamplings' worth of diversity is gone.
  constexpr double costly_noises = 100, few_resamplings = 3;
  const double resamplings = diversity_.loss() * static_cast<double>(parts_.settings.particles);
  const bool is_worth_moving = before_fit || extent().noises < costly_noises || resamplings >= few_resamplings;
  const bool slow = is_worth_moving && diversity_.is_slow_since_last_move(window);
  estimate.set(output::distinct, population_.resample(parts_.stream(Purpose::resample)));
  if (!slow && (state_.history.empty() || !is_worth_moving)) return;
  move(1, estimate);
  rebuild_history();
}

void Rejuvenation::move(double exponent, Estimate& estimate) {
  Past past(parts_, state_.index);
  const double sweep_cost = moves_.sweep_cost(past.size());
  const Moves::Outcome outcome = moves_.run(past, exponent, budget_.effort_for(past, sweep_cost), next_stream());
  diversity_.moved(outcome.correlation);
  prolong_recovery();
  estimate.add(output::refresh_sweeps, static_cast<double>(outcome.sweeps));
  constexpr double useless_correlation = 0.9;
  note(&RejuvenationState::failures, outcome.correlation > useless_correlation ? memory().failures + 1 : 0);
  note(&RejuvenationState::work, memory().work + static_cast<double>(outcome.sweeps + 1) * sweep_cost);
  if (past.prior.is_fitted()) note(&RejuvenationState::is_approximate, true);
  if (exponent == 1) check_prior(past);
}

void Rejuvenation::check_prior(const Past& past) {
  if (!past.prior.is_rough() || extent().first_index == 0 || memory().strain != Strain::none) return;
  constexpr double most_divergence = 1.5;  // of the particles' coordinates from the prior's own
  if (past.sample(population_, past.prior.dimensions()).gaussian().divergence() > most_divergence)
    note(&RejuvenationState::strain, Strain::found);
}

bool Rejuvenation::has_strained_prior() {
  if (memory().strain != Strain::found) return false;
  note(&RejuvenationState::strain, Strain::told);
  return true;
}

/// Makes the smoother's windows agree with the particles' pasts.
void Rejuvenation::rebuild_history() {
  std::deque<PastWindow>& history = state_.history;
  if (history.empty()) return;
  const Past past(parts_, state_.index);
  const std::size_t skipped = past.windows() - history.size();
  past.retrace(population_, [&](std::size_t window, std::size_t lane, std::size_t lanes, View before, View noises) {
    if (window < skipped || window == past.windows()) return;
    PastWindow& kept = history[window - skipped];
    copy_rows(before, kept.start.view(0, lane), kept.start.rows(), lanes);
    copy_rows(noises, kept.noises.view(0, lane), kept.noises.rows(), lanes);
  });
}

}  // namespace ipf::impl
