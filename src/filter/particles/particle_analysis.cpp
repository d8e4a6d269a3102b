// The particle methods. The state's distribution is a set of weighted samples. The bootstrap filter draws each from
// the model and weighs it by the data; the implicit filter steers it toward the data, and corrects the weight.

#include "core/stopwatch.hpp"
#include "filter/analysis/program_runs.hpp"
#include "filter/analysis/review.hpp"
#include "filter/analysis/wild_members.hpp"
#include "filter/particles/population/tails.hpp"
#include "filter/particles/rejuvenation/rejuvenation.hpp"
#include "filter/particles/resources.hpp"
#include "filter/particles/smoother.hpp"

namespace ipf::impl {
namespace {

class ParticleAnalysis : public Analysis {
 public:
  explicit ParticleAnalysis(FilterParts& parts)
      : parts_(parts),
        state_(parts.state),
        population_(parts),
        propagation_(parts, population_),
        diversity_(parts, population_) {
    if (parts.stepper.program() != nullptr) program_.emplace(parts);
    if (parts.settings.lag > 0 && parts.settings.backward && parts.stepper.traits().can_replay &&
        excess_for_solver(parts.model, parts.settings).empty()) {
      if (!backward_.emplace(propagation_.problem()).is_possible()) backward_.reset();
    }
    if (parts.is_random() && Rejuvenation::obstacle(parts.stepper, parts.settings).empty())
      rejuvenation_.emplace(parts, population_, propagation_, diversity_);
    if (TailEnsemble::suits(parts)) tails_.emplace(parts, population_);
  }

  void start() override {
    population_.start();
    if (program_) program_->start();
  }

  // The particles wait for the data, which steer them.
  void forecast(Window& window) override {
    if (program_) timed([&] { run_program(window); });
    propagation_.aim(window);
  }

  void predict(const Window& window, Predictions& predictions) override { propagation_.predict(window, predictions); }

  void update(const Window& window, Report& report) override {
    Estimate& estimate = report.estimate;
    if (rejuvenation_) rejuvenation_->record(window);
    if (is_rejuvenating()) {
      timed([&] { rejuvenation_->cross(window, estimate); });
    } else {
      propagation_.cross(window, parts_.settings.lag > 0 ? start_past_window(window) : View{}, estimate);
    }
    population_.summarise(estimate);
    if (window.is_observed()) watch_diversity(window, report);
    if (tails_) timed([&] { tails_->follow(window, report); });
    estimate.approximate = rejuvenation_ && rejuvenation_->is_approximate() ? 1 : 0;
    if (estimate[output::nan_particles] > 0) tell_of_nan(window, report);
    if (!program_) return;
    estimate.add(output::nan_particles, static_cast<double>(program_->failures()));
    program_->report(window, "dropped", report);
    wild_.review(window, report);
  }

  void resample(const Window& window, Report& report) override {
    if (is_rejuvenating()) {
      timed([&] { rejuvenation_->resample_and_move(window, report.estimate); });
      report.estimate.approximate = rejuvenation_->is_approximate() ? 1 : 0;
      if (rejuvenation_->has_strained_prior()) {
        report.diagnostics.push_back(diagnostic_at(
            window, "rough approximation",
            "the newer data pick out a small part of the fitted density that stands for the older data, so "
            "the errors may be large; set filter.refresh = \"exact\", which is slower",
            Trust::doubtful));
      }
    } else if (population_.is_due()) {
      report.estimate.set(output::distinct, population_.resample(parts_.stream(Purpose::resample)));
      if (program_) state_.restarts = program_->inherit(state_.restarts, population_.ancestors());
    }
  }

  // Rejuvenation's moves redraw the past too, and need its noises left as they are.
  void revise_past(Report& report) override {
    if (!backward_ || is_rejuvenating()) return;
    timed([&] {
      const auto [proposed, accepted] =
          backward_->run(state_, parts_.settings.seed, population_.first(), population_.count());
      std::array<double, 2> totals{proposed, accepted};
      parts_.communicator.sum(totals);
      if (totals[0] > 0) report.estimate.set(output::backward_acceptance, totals[1] / totals[0]);
    });
  }

  std::vector<Smoothed> smoothed(std::size_t count) override {
    population_.take_up_weights();
    std::vector<Smoothed> result;
    for (std::size_t window = 0; window < count; ++window) result.push_back(population_.summarise_past(window));
    return result;
  }

  Particles particles() override { return {state_.states, state_.log_weights}; }

 private:
  struct NanTally {
    static constexpr const char* name = "nan";
    double share = 0;
    auto fields() { return std::tie(share); }
  };

  struct Pull {
    static constexpr const char* name = "pull";
    double excess = 0;           ///< a fading sum of the squared normal scores, less their expectation
    double variance = infinity;  ///< of the log-likelihood, at the last observation
    double added = 0;            ///< a fading sum of what was added to that
    auto fields() { return std::tie(excess, variance, added); }
  };

  [[nodiscard]] bool is_rejuvenating() const { return rejuvenation_ && rejuvenation_->is_active(); }

  /// Counts the work's time as solving, less what the work itself puts down to any phase.
  template <class Work>
  void timed(Work work) {
    const Stopwatch watch;
    const double counted = parts_.times.total();
    work();
    parts_.times.solve += watch.seconds() - (parts_.times.total() - counted);
  }

  /// Takes each living particle across the window, after which its steps only add the noise.
  void run_program(Window& window) {
    program_->aim(window);
    if (parts_.settings.lag > 0) before_program_ = state_.states;
    if (window.steps.back().initial) return;
    if (window.steps[0].initial) {
      Block unused(1, population_.count());
      FreeRun(parts_.stepper)
          .propose(std::span(window.steps).first(1), {state_.states.view(), population_.first(), population_.count()},
                   parts_.stream(Purpose::sample), unused.row(0));
      window.steps.erase(window.steps.begin());
    }
    program_->begin(parts_.settings.particles);
    std::vector<double> member(state_.states.rows());
    for (std::size_t lane = 0; lane < population_.count(); ++lane) {
      double& log_weight = state_.log_weights.row(0)[lane];
      if (log_weight == -infinity) {
        program_->skip();
        continue;
      }
      for (std::size_t row = 0; row < member.size(); ++row) member[row] = state_.states.row(row)[lane];
      if (!program_->run(population_.first() + lane, member, state_.restarts[lane])) log_weight = -infinity;
      for (std::size_t row = 0; row < member.size(); ++row) state_.states.row(row)[lane] = member[row];
      if (log_weight > -infinity) wild_.note(population_.first() + lane, member);
    }
    program_->muster();
  }

  /// Returns where the window's noises are to be kept.
  View start_past_window(const Window& window) {
    PastWindow& past = state_.history.back();
    past.start = program_ ? before_program_ : state_.states;
    past.noises = Block(noise_count(parts_.model, window.steps), population_.count());
    return past.noises.view();
  }

  /// Warns if improbable data have selected so hard that the ensemble may not have followed them.
  void review_pull(const Diversity::RecentAncestors& ancestors, const Window& window, Report& report) {
    constexpr double fading = 0.8;  // which remembers about five observations
    // Limits on the squared scores' excess, past 2 for each value. One value passes them with a score of 3, and two
    // of 3.1.
    constexpr double surprising = 6, astonishing = 12, for_each_value = 2;
    constexpr double failed_moves = 0.07,
                     ordinary = 15;  // variance that is added in spite of moves; the second is over the particles
    auto pull = state_.recall<Pull>();
    const double variance = population_.errors().variance();
    if (report.judged > 0)
      pull.excess = std::max(0.0, fading * pull.excess + report.judged * (report.squared_innovation - 1));
    pull.added = fading * pull.added + std::max(0.0, variance - std::exchange(pull.variance, variance));
    state_.remember(pull);

    const double excess = pull.excess - for_each_value * std::max(1.0, report.judged);
    const bool lags = is_rejuvenating()
                          ? pull.added > failed_moves + ordinary / static_cast<double>(parts_.settings.particles)
                          : ancestors.are_thin;
    if (lags && excess > astonishing) {
      report.diagnostics.push_back(diagnostic_at(window, "pulled away",
                                                 "the recent values were very improbable, and few particles could "
                                                 "follow them; give the model more noise, or " +
                                                     cure_for_shortage(),
                                                 Trust::doubtful));
    } else if (((lags && excess > surprising) || (ancestors.are_few && !is_rejuvenating())) &&
               !is_collapse(report.estimate.ess, parts_.settings.particles)) {
      report.diagnostics.push_back(diagnostic_at(
          window, "few ancestors",
          fmt::format("the weight rests on the offspring of about {:.0f} particles of a few times ago, so the errors "
                      "are probably larger than stated; {}",
                      is_rejuvenating() ? std::max(1.0, 1 / pull.added) : ancestors.count, cure_for_shortage()),
          Trust::doubtful, "the states near this time"));
    }
  }

  /// Starts to rejuvenate the states if they need it, or else says what is short.
  void watch_diversity(const Window& window, Report& report) {
    using Cause = Rejuvenation::Cause;
    std::optional<Diversity::Shortage> shortage;
    const Diversity::RecentAncestors ancestors = diversity_.recent_ancestors(is_rejuvenating());
    timed([&] {
      if (is_rejuvenating()) return;
      if (!parts_.stepper.traits().has_hidden_noise) shortage = diversity_.look(window);
      if (!rejuvenation_) return;
      std::optional<Cause> cause;
      if (rejuvenation_->budget().is_worth_beginning(shortage, ancestors.are_few) ||
          rejuvenation_->has_missed_a_mode()) {
        cause = shortage ? Cause::shortage : Cause::selection;
      } else if (ancestors.may_lag && rejuvenation_->budget().can_afford_recovery()) {
        cause = Cause::pull;
      }
      if (cause && rejuvenation_->activate(window, *cause, report.estimate)) population_.summarise(report.estimate);
    });
    if (is_rejuvenating()) shortage = diversity_.shortage_after_moves();
    if (shortage && shortage->is_severe(parts_.settings.particles)) tell_of_shortage(*shortage, window, report);
    review_pull(ancestors, window, report);
  }

  /// Where the noise has been enough before, the shortage will pass, and the likelihood's own error allows for it.
  void tell_of_shortage(const Diversity::Shortage& shortage, const Window& window, Report& report) {
    constexpr double lost_share = 0.2;  // of the families that would be enough
    const std::string state = parts_.model.state_name(shortage.row);
    const std::string text = fmt::format(
        "the particles hold only about {:.0f} independent value(s) of {}, which has too little noise to renew them; {}",
        std::max(1.0, shortage.families), state, cure_for_shortage());
    const Trust trust = shortage.is_severe(parts_.settings.particles, lost_share) ? Trust::lost : Trust::doubtful;
    report.diagnostics.push_back(
        shortage.has_noise && shortage.had_enough_noise
            ? diagnostic_at(window, "few values", text, Trust::doubtful, state + " near this time")
            : diagnostic_at(window, "lost diversity", text, trust));
    report.diagnostics.back().most_kept = 1;
  }

  std::string cure_for_shortage() {
    return rejuvenation_ ? rejuvenation_->cure_for_shortage() : Rejuvenation::obstacle(parts_.stepper, parts_.settings);
  }

  void tell_of_nan(const Window& window, Report& report) {
    constexpr double doubtful_share = 0.05, lost_share = 1;  // of the particles, added up over all times
    auto tally = state_.recall<NanTally>();
    tally.share += report.estimate[output::nan_particles] / static_cast<double>(parts_.settings.particles);
    state_.remember(tally);
    report.diagnostics.push_back(diagnostic_at(
        window, "NaN",
        fmt::format("{} particle(s) went NaN or infinite and have weight zero, which biases the result: {}",
                    report.estimate[output::nan_particles], propagation_.nan_source()),
        tally.share > lost_share ? Trust::lost : (tally.share > doubtful_share ? Trust::doubtful : Trust::good)));
  }

  FilterParts& parts_;
  FilterState& state_;
  Population population_;
  Propagation propagation_;
  Diversity diversity_;
  std::optional<Rejuvenation> rejuvenation_;
  std::optional<TailEnsemble> tails_;
  std::optional<BackwardSampler> backward_;
  std::optional<ProgramRuns> program_;
  WildMembers wild_{parts_};
  Block before_program_;
};

constexpr MethodTraits particle_traits(bool steers) {
  return {.ensemble = "particles",
          .has_weights = true,
          .steers = steers,
          .for_accuracy = "use more particles",
          .make = make_analysis<ParticleAnalysis>,
          .resources = particle_resources};
}

}  // namespace

extern constinit const MethodTraits implicit_traits = particle_traits(true), bootstrap_traits = particle_traits(false);

}  // namespace ipf::impl
