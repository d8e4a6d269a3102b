#include "filter/particles/steering.hpp"

#include <cmath>
#include <cstdio>

namespace ipf::impl {
namespace {

double knob(const char* name, double usual) { return std::getenv(name) ? std::atof(std::getenv(name)) : usual; }

constexpr double few_particles = 150;  // too few for a pilot, and cheap to steer
const double fewest_survivors = knob("FEW", 30);
constexpr double enough_to_judge = 6;  // survivors in the pilot
const double most_draws = knob("MOST", 64);
constexpr double least_variance = 0.1;  // that steering is expected to leave

class Chooser {
 public:
  Chooser(const FilterSettings& settings, const Circumstances& circumstances, const SteeringTrials& trials)
      : particles_(static_cast<double>(settings.particles)), known_(circumstances), trials_(trials) {}

  Effort steer() {
    const bool is_guarded = known_.has_floors || has_rare_mode();
    return {std::max(probe().terrain(), is_guarded ? Terrain::rough : Terrain::nearly_quadratic)};
  }

  Effort choose() {
    found_ = trials_.run_pilot();
    if (found_.may_mislead && has_rare_mode()) return steer();
    if (known_.was_steered && steering_pays()) return steer();
    if (found_.survivors < enough_to_judge || draws() > 1) {
      do {
        found_ = trials_.run_pilot();
      } while (found_.survivors < 2 * enough_to_judge && found_.runs < std::min(particles_, 0x1p16));
    }
    const bool steers = steering_pays() || (found_.survivors < enough_to_judge && probe_beats_pilot());
    if (std::getenv("DBG")) std::printf("runs %.0f surv %.1f var %.2f starts %.2f price %.3g draws %.0f ll %.1f probe %d %.1f %.2f %.2f steer %d costs %.0f %.0f %.0f\n", found_.runs, found_.survivors, found_.variance, found_.from_starts, price()*known_.costs.free_run, draws(), found_.log_likelihood, int(bool(findings_)), findings_ ? findings_->log_likelihood():0, findings_ ? findings_->variance_of_starts():0, findings_ ? findings_->roughness():0, steers, known_.costs.upkeep, known_.costs.free_run, known_.costs.of_steering(known_.has_floors ? Terrain::rough : Terrain::nearly_quadratic));
    if (steers) return steer();
    // Another draw would hide the NaN, and with it the warning.
    return {std::nullopt, found_.has_nan ? 1 : static_cast<std::size_t>(draws())};
  }

 private:
  const ProbeFindings& probe() { return findings_ ? *findings_ : findings_.emplace(trials_.probe()); }

  bool has_rare_mode() { return probe().rarity * few_particles > particles_; }

  /// No variance is taken for more than the pilot could have shown.
  [[nodiscard]] double variance() const { return std::min(found_.variance, 4 * found_.runs); }
  [[nodiscard]] double from_noise() const { return std::max(0.0, variance() - found_.from_starts); }

  /// The variance that a unit of cost would remove if it went into more particles.
  [[nodiscard]] double price() const {
    return (known_.variance + variance() + least_variance) / (known_.cost + Effort{}.cost(known_.costs));
  }

  /// Whatever it costs, a few particles must survive, as far as their starts allow.
  [[nodiscard]] double needed_draws() const {
    return from_noise() / std::max(particles_ / fewest_survivors, 1 + found_.from_starts);
  }

  // n draws divide the noise's variance by n.
  [[nodiscard]] double draws() const {
    const double paying = std::sqrt(from_noise() / (price() * known_.costs.free_run));
    return std::clamp(std::floor(std::max(paying, needed_draws()) + knob("ROUND", 0.4)), 1.0, most_draws);
  }

  [[nodiscard]] bool beats_draws(const Effort& steered, double left) const {
    const Costs& costs = known_.costs;
    const double cost = steered.cost(costs);
    const double drawn_cost = Effort{std::nullopt, static_cast<std::size_t>(draws())}.cost(costs);
    const bool pays_here = left + price() * cost < found_.from_starts + from_noise() / draws() + price() * drawn_cost;
    // The price so far is that of the choices so far. This is what it would be if all windows were like this one.
    const bool would_pay_always = (known_.was_steered ? knob("HYST", 1) : knob("MARGIN", 1.5)) * left * cost < variance() * Effort{}.cost(costs);
    const bool is_needed = needed_draws() > std::min(most_draws, cost / costs.free_run) && 4 * left < variance();
    return pays_here || would_pay_always || is_needed;
  }

  bool steering_pays() {
    const Effort cheapest{known_.has_floors ? Terrain::rough : Terrain::nearly_quadratic};
    if (!beats_draws(cheapest, found_.from_starts + least_variance)) return false;
    const Effort steered = steer();
    // The guarded mixture's tries leave about as much as the linear map's own error would, up to a limit.
    const double own = std::clamp(probe().roughness() * knob("OWN", 0.5), least_variance, 2.0);
    const double starts = std::max(found_.from_starts, probe().variance_of_starts());
    return beats_draws(steered, (1 + starts) * (1 + own) - 1);
  }

  /// If its few particles find far more of the likelihood than all the free runs did, those miss the data.
  bool probe_beats_pilot() { return probe().log_likelihood() > found_.log_likelihood + knob("BEATS", 2); }

  double particles_;
  const Circumstances& known_;
  const SteeringTrials& trials_;
  Survival found_;
  std::optional<ProbeFindings> findings_;
};

}  // namespace

double Costs::of_steering(Terrain terrain) const {
  if (terrain == Terrain::nearly_quadratic) return 3 * sweep + steered_try;
  constexpr double tries = 8;
  return (terrain == Terrain::rough ? 10 : 60) * sweep + 2 * tries * steered_try;
}

Effort choose_effort(const FilterSettings& settings, const Circumstances& circumstances, const SteeringTrials& trials) {
  Chooser chooser(settings, circumstances, trials);
  return settings.always_steer || static_cast<double>(settings.particles) <= few_particles ? chooser.steer() : chooser.choose();
}

}  // namespace ipf::impl
