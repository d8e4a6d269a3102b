#include "filter/particles/propagation/steering.hpp"

#include "sampling/maps/maps.hpp"

namespace ipf::impl {
namespace {

/// So many particles should survive a window. An ensemble that has no more is always steered.
constexpr double few_particles = 150;
constexpr double fewest_to_guide = 100;
constexpr double enough_to_judge = 6;  // survivors in the pilot
constexpr double most_draws = 64;
constexpr double most_pilot_runs = 0x1p16;
// The variance that steering is expected to leave. On rough ground the mixture's tries keep it within bounds.
constexpr double least_variance = 0.1, most_variance = 2;

class Chooser {
 public:
  Chooser(const FilterSettings& settings, const Circumstances& circumstances, const SteeringTrials& trials)
      : particles_(static_cast<double>(settings.particles)),
        known_(circumstances),
        trials_(trials),
        may_guide_(trials.try_guide && !settings.always_steer && particles_ >= fewest_to_guide) {}

  Effort steer() {
    const bool is_guarded = known_.has_floors || has_rare_mode();
    const Terrain terrain = std::max(probe().terrain(), is_guarded ? Terrain::rough : Terrain::nearly_quadratic);
    if (!is_guided_) is_guided_ = may_guide_ && terrain != Terrain::several_minima && does_guide_serve();
    return {terrain, 1, *is_guided_};
  }

  Effort choose() {
    found_ = trials_.run_pilot();
    if (found_.may_mislead && has_rare_mode()) return steer();
    if (known_.was_steered && steering_pays()) return steer();
    if (found_.survivors < enough_to_judge || draws() > 1) {
      do {
        found_ = trials_.run_pilot();
      } while (found_.survivors < 2 * enough_to_judge && found_.runs < std::min(particles_, most_pilot_runs));
    }
    if (found_.survivors < enough_to_judge) {
      if (known_.was_steered || probe_beats_pilot()) return steer();
      found_.from_starts = std::min(found_.from_starts, probe().variance_of_starts());  // either may be far too high
    }
    if (steering_pays()) return steer();
    // Further draws would add to the bias that NaN causes.
    return {std::nullopt, found_.has_nan ? 1 : static_cast<std::size_t>(draws())};
  }

 private:
  const ProbeFindings& probe() { return findings_ ? *findings_ : findings_.emplace(trials_.probe()); }

  [[nodiscard]] bool does_guide_serve() const {
    const std::optional<GuideFindings> found = trials_.try_guide();
    constexpr double most_strays = 0.05, most_squared_error = 0.25;  // it must be nearly exact for nearly all
    return found && found->strays < most_strays * found->particles &&
           found->squared_errors < most_squared_error * found->particles;
  }

  bool has_rare_mode() { return probe().rarity * few_particles > particles_; }

  /// No variance is taken for more than the pilot could have shown.
  [[nodiscard]] double variance() const { return std::min(found_.variance, 4 * found_.runs); }
  [[nodiscard]] double from_noise() const { return std::max(0.0, variance() - found_.from_starts); }

  /// The variance that a unit of cost would remove if it went into more particles.
  [[nodiscard]] double price() const {
    return (known_.variance + variance() + least_variance) / (known_.cost + Effort{}.cost(known_.costs));
  }

  /// Whatever it costs, enough particles must survive, as far as their starts allow.
  [[nodiscard]] double needed_draws() const {
    return from_noise() / std::max(particles_ / few_particles, 1 + found_.from_starts);
  }

  // n draws divide the noise's variance by n.
  [[nodiscard]] double draws() const {
    const double paying = std::sqrt(from_noise() / (price() * known_.costs.free_run));
    return std::clamp(std::floor(std::max(paying, needed_draws()) + 0.4), 1.0, most_draws);
  }

  /// `own` is the variance that steering itself adds. `most_from_starts` may allow for what the pilot has not seen.
  [[nodiscard]] bool beats_draws(const Effort& steered, double own, double most_from_starts) const {
    constexpr double margin_to_begin = 1.5, gain_if_needed = 4;  // factors by which steering must be the better
    const Costs& costs = known_.costs;
    const double cost = steered.cost(costs);
    const double drawn_cost = Effort{std::nullopt, static_cast<std::size_t>(draws())}.cost(costs);
    const bool pays_here =
        (1 + found_.from_starts) * own + price() * cost < from_noise() / draws() + price() * drawn_cost;
    const double left = (1 + most_from_starts) * (1 + own) - 1;
    // The price so far is that of the choices so far. This is what it would be if all windows were like this one.
    const bool would_pay_always =
        (known_.was_steered ? 1 : margin_to_begin) * left * cost < variance() * Effort{}.cost(costs);
    const bool is_needed =
        needed_draws() > std::min(most_draws, cost / costs.free_run) && gain_if_needed * left < variance();
    return pays_here || would_pay_always || is_needed;
  }

  bool steering_pays() {
    const Effort cheapest{known_.has_floors ? Terrain::rough : Terrain::nearly_quadratic, 1, may_guide_};
    if (!beats_draws(cheapest, least_variance, found_.from_starts)) return false;
    const Effort steered = steer();
    const double own = std::clamp(probe().roughness() / 2, least_variance, most_variance);
    return beats_draws(steered, own, std::max(found_.from_starts, probe().variance_of_starts()));
  }

  /// If the probe's few particles find far more of the likelihood than all the free runs did, those miss the data.
  static constexpr double log_far_more = 2;
  bool probe_beats_pilot() { return probe().log_likelihood() > found_.log_likelihood + log_far_more; }

  double particles_;
  const Circumstances& known_;
  const SteeringTrials& trials_;
  bool may_guide_;
  Survival found_;
  std::optional<bool> is_guided_;
  std::optional<ProbeFindings> findings_;
};

}  // namespace

double Costs::of_steering(Terrain terrain) const {
  constexpr double smooth_sweeps = 3, rough_sweeps = 10, searching_sweeps = 60;  // expected of the minimiser
  if (terrain == Terrain::nearly_quadratic) return unsteered + smooth_sweeps * sweep + steered_try;
  return unsteered + (terrain == Terrain::rough ? rough_sweeps : searching_sweeps) * sweep +
         2 * tries_on_rough_terrain * steered_try;
}

Effort choose_effort(const FilterSettings& settings, const Circumstances& circumstances, const SteeringTrials& trials) {
  Chooser chooser(settings, circumstances, trials);
  return settings.always_steer || static_cast<double>(settings.particles) <= few_particles ? chooser.steer()
                                                                                           : chooser.choose();
}

std::string excess_for_solver(const Model& model, const FilterSettings& settings) {
  constexpr double affordable = 8e6;  // about a gigabyte and some seconds on each rank
  const double operations = solver_size(model);
  const bool is_asked = settings.most_steered() > 0 && (settings.always_steer || settings.map != MapKind::automatic);
  if (is_asked && operations > 1.5 * limits::operations) {
    Origin{.key = "filter"}.refuse(
        "steering this model needs about {:.0f} million operations, and the limit is {} million; use shorter arrays, "
        "or filter.method = \"bootstrap\"",
        operations / 1e6, limits::operations / 1'000'000);
  }
  if (is_asked || operations <= affordable) return "";
  return fmt::format(
      "the particles are not steered, and a smoother only follows their ancestors, because the solver would need about "
      "{:.0f} million operations; filter.always_steer = true builds it, up to {} million",
      operations / 1e6, limits::operations / 1'000'000);
}

}  // namespace ipf::impl
