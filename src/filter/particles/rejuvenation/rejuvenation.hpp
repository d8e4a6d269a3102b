#pragma once

// rejuvenation/ gives static and slow states new values. Resampling only selects, so whatever the model's noise does
// not diversify runs out. docs/methods.md describes the cure.

#include "filter/particles/propagation/propagation.hpp"
#include "filter/particles/rejuvenation/assumed_density.hpp"
#include "filter/particles/rejuvenation/budget.hpp"

namespace ipf::impl {

/// Rejuvenation by Metropolis moves (Gilks and Berzuini 2001). Every call is collective.
class Rejuvenation {
 public:
  /// It begins by `recording`, so that a model with enough noise runs as if this were not there.
  ///
  ///     recording -> moving           `activate`: diversity was lost, so the recorded past is run again
  ///     moving -> recording           the need has passed, the moves are useless, or a window is too long to keep
  ///     moving -> assumed_density     the past is too costly, and the posterior Gaussian
  ///     assumed_density -> moving     a value leaves it far from Gaussian
  ///
  /// While recording or moving, a past that grows too costly is cut at a `FittedPrior`.
  enum class Phase : std::uint8_t {
    recording,        ///< only the data are kept
    moving,           ///< each particle also keeps its noises, so that they can be moved
    assumed_density,  ///< a Gaussian carries the posterior, and the particles are drawn from it
  };

  Rejuvenation(FilterParts& parts, Population& population, Propagation& propagation, Diversity& diversity)
      : parts_(parts),
        population_(population),
        propagation_(propagation),
        diversity_(diversity),
        moves_(parts, population, propagation.problem()) {}

  /// Why this problem's states cannot be rejuvenated, with the cure; or nothing.
  static std::string obstacle(const Stepper& stepper, const FilterSettings& settings);

  /// Keeps the data, and cuts the past if it is full. Call it before each window.
  void record(const Window& window);

  /// Each phase keeps its own things in the filter's state, which therefore tells it.
  [[nodiscard]] Phase phase() const;
  /// While it is active, `cross` and `resample_and_move` take the place of the plain steps.
  [[nodiscard]] bool is_active() const { return phase() != Phase::recording; }
  /// Why the moves begin, which decides when they end.
  enum class Cause : std::uint8_t {
    pull,       ///< the data may have pulled away from the ensemble; they end once it is quiet again
    shortage,   ///< a state has too little noise; they end if it comes to have enough
    selection,  ///< they go on for good
  };
  /// Runs the past again, up to the update of the present window. Returns false if that is not affordable, or has
  /// proved useless.
  bool activate(const Window& window, Cause cause, Estimate& estimate);

  [[nodiscard]] const Budget& budget() const { return budget_; }

  /// Before rejuvenation has begun: whether the particles of a model without noise have missed a mode.
  bool has_missed_a_mode();

  void cross(const Window& window, Estimate& estimate);
  void resample_and_move(const Window& window, Estimate& estimate);

  /// The advice for a shortage that remains after `activate`.
  std::string cure_for_shortage();

  /// Whether a fitted prior has shaped the particles.
  [[nodiscard]] bool is_approximate() const { return memory().is_approximate; }

  /// Whether later data have picked out so small a part of a rough fitted prior that its errors matter. True only once.
  bool has_strained_prior();

 private:
  static constexpr const char* next_prior_name = "next_anchor";

  /// The past as it will be once the smoother no longer reaches behind the prior that was fitted for it.
  struct NextPast {
    static constexpr const char* name = "next_past";
    Past::Extent extent;
    auto fields() { return extent.fields(); }
  };

  [[nodiscard]] RejuvenationState memory() const { return state_.recall<RejuvenationState>(); }
  template <class Field>
  void note(Field RejuvenationState::*field, std::type_identity_t<Field> value) {
    state_.revise<RejuvenationState>([&](auto& kept) { kept.*field = value; });
  }
  [[nodiscard]] Past::Extent extent() const { return state_.recall<Past::Extent>(); }
  /// Whether the past is full, and no prior has yet been fitted to cut it at.
  bool is_fit_due() { return budget_.fullness(extent()) >= 1 && !state_.shared.contains(next_prior_name); }

  // The transitions between phases.
  void start_moving(FittedPrior& prior, bool draws_states);
  void stop_moving();
  void prolong_recovery();
  void enter_assumed_density(const Gaussian& posterior);
  void leave_assumed_density(const Window& window);

  AssumedDensityFilter& assumed_density() {
    return assumed_density_ ? *assumed_density_ : assumed_density_.emplace(parts_);
  }
  [[nodiscard]] Past::Extent extent_from_now();
  Sample sample_states();
  const std::vector<Interval>& ranges();
  void check_prior(const Past& past);
  void fit_prior(const Window& window);
  void cut_past();
  void restart(Past& past);
  void temper(const Window& window, View noises, Estimate& estimate);
  bool is_time_to_defend();
  [[nodiscard]] RandomStream defensive_stream() const {
    return {parts_.stream(Purpose::refresh).bits(0), Purpose::renewal, 0};
  }
  double next_exponent_step(const Block& log_likelihoods, double left);
  void move(double exponent, Estimate& estimate);
  void rebuild_history();
  RandomStream next_stream();

  FilterParts& parts_;
  FilterState& state_ = parts_.state;
  Population& population_;
  Propagation& propagation_;
  Diversity& diversity_;
  Moves moves_;
  Budget budget_{parts_, moves_};
  std::optional<AssumedDensityFilter> assumed_density_;  ///< made when it is first needed
  std::optional<Parameters> ranged_for_;                 ///< the parameters that `ranges_` were found for
  std::vector<Interval> ranges_;
  Block states_before_, log_weights_before_;
};

}  // namespace ipf::impl
