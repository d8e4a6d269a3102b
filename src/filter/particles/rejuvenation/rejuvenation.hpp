#pragma once

// rejuvenation/ gives static and slow states new values. Resampling only selects, so whatever the model's noise does not
// renew runs out. docs/methods.md describes the cure.

#include "filter/particles/propagation/propagation.hpp"
#include "filter/particles/rejuvenation/assumed_density.hpp"
#include "filter/particles/rejuvenation/budget.hpp"

namespace ipf::impl {

/// Rejuvenation by Metropolis moves (Gilks and Berzuini 2001). Every call is collective.
class Rejuvenation {
 public:
  /// It begins by `recording`, so that a model that renews itself runs as if this were not there.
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

  /// Why this problem's states cannot be renewed, with the cure; or nothing.
  static std::string obstacle(const Stepper& stepper, const FilterSettings& settings);

  /// Before each window.
  void record(const Window& window);

  /// Each phase keeps its own things in the filter's state, which therefore tells it.
[[nodiscard]] Phase phase() const;
/// If so, `cross` and `renew` take the place of the plain steps.
[[nodiscard]] bool is_active() const { return phase() != Phase::recording; }
/// Runs the past again, up to the update of the present window. Returns false if that is not affordable, or has
  /// proved useless. Unless it is `for_good`, renewing ends once the noise is seen to be enough.
  bool activate(const Window& window, bool for_good, Estimate& estimate);

  [[nodiscard]] const Budget& budget() const { return budget_; }

  /// Before renewing has begun: whether the particles of a model without noise have missed a mode.
  bool has_missed_a_mode();

  void cross(const Window& window, Estimate& estimate);
  void renew(const Window& window, Estimate& estimate);

  /// For a shortage that remains after `activate`.
  std::string cure_for_shortage();

  /// Whether an anchor has shaped the particles.
  [[nodiscard]] bool is_approximate() const { return memory().is_approximate; }

  /// Whether later data have picked out so small a part of a rough anchor that its errors matter. True only once.
  bool has_strained_anchor();

 private:
  /// The past as it will be once the smoother no longer reaches behind the anchor that was fitted for it.
  struct NextPast {
    static constexpr const char* name = "next_past";
    Past::Extent extent;
auto fields() { return extent.fields(); }
};

  [[nodiscard]] RejuvenationState memory() const { return parts_.state.recall<RejuvenationState>(); }

// The transitions between phases.
void start_moving(FittedPrior& prior, bool draws_states);
void stop_moving();
void enter_assumed_density(const FittedGaussian& posterior);
  void leave_assumed_density(const Window& window);

  AssumedDensityFilter& gaussian_stage();
  [[nodiscard]] Past::Extent extent_from_now();
  void note_approximation();
  Sample sample_states();
  void check_anchor(const Past& past);
  void fit_anchor(const Window& window);
  void cut_past();
  void restart(Past& past);
  void temper(const Window& window, View noises, Estimate& estimate);
  bool is_time_to_scout();
  [[nodiscard]] RandomStream scouts_stream() const;
  void scout();
  double next_power(const Block& log_likelihoods, double left);
  void move(double last_power, Estimate& estimate);
  void rebuild_history();
  RandomStream next_stream();

  FilterParts& parts_;
  Population& population_;
  Propagation& propagation_;
  Diversity& diversity_;
  Moves moves_;
  Budget budget_{parts_, moves_};
  std::optional<AssumedDensityFilter> gaussian_stage_;  ///< made when it is first needed
  Block states_before_, log_weights_before_;
};

}  // namespace ipf::impl
