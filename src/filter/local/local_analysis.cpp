#include <cmath>
#include <utility>

#include "core/stopwatch.hpp"
#include "filter/analysis/review.hpp"
#include "filter/local/local_setup.hpp"
#include "filter/local/site_updates.hpp"

namespace ipf::impl {
namespace {

constexpr Output mean_inflation{"inflation", 17, not_a_number}, pass_count{"passes", 18, not_a_number};
constexpr std::array local_outputs{mean_inflation, pass_count};

class LocalAnalysis : public Analysis {
 public:
  explicit LocalAnalysis(FilterParts& parts)
      : parts_(parts),
        geometry_(parts.evaluator),
        layout_(geometry_, parts),
        operators_(operators_for(parts.evaluator, parts.settings)),
        runs_(parts, layout_, operators_),
        factors_(parts, geometry_, operators_),
        updates_(parts, geometry_, layout_) {
    parts.ownership = Ownership(parts.model, layout_.own_states(), parts.communicator);
  }

  // The members are drawn with the first window.
  void start() override {
    start_ = ensemble_ = {};
    runs_.start();
  }

  void forecast(Window& window) override {
    const Stopwatch watch;
    runs_.aim(window);
    memory_ = parts_.state.recall<Memory>();
    steps_ = std::span(window.steps).subspan(window.steps[0].initial ? 1 : 0);
    ensemble_ = window.steps[0].initial ? runs_.draw_initial(window.steps[0]) : layout_.take_from(parts_.state);
    // A program's hidden states cannot be mixed, and must stay with their members.
    if (std::exchange(memory_.was_updated, false) && is_implicit() && runs_.program() == nullptr)
      layout_.for_each_field(ensemble_, Rotation(layout_.members(), parts_.stream(Purpose::resample)));
    passes_ = window.is_observed() && !steps_.empty() ? choose_passes() : 1;
    if (passes_ > 1) start_ = ensemble_;
    failures_ = 0;
    values_ = parts_.ownership.values_in(window.observation);
    run(window, ensemble_, {.steps = steps_, .observation = window.is_observed() ? &window.observation : nullptr},
        ensemble_);
    parts_.times.solve += watch.seconds();
  }

  void predict(const Window& window, Predictions& predictions) override {
    std::vector<double> found = factors_.predict(window.observation, observed_ensemble_);
    // The ranks work on consecutive values, which for one row are their own channels.
    if (window.observation.rows.size() > 1) found = for_own_channels(found);
    for (std::size_t k = 0; k < predictions.values.size(); ++k)
      predictions.values[k] = {found[2 * k], found[2 * k + 1]};
    predictions.can_judge = true;
  }

  void update(const Window& window, Report& report) override {
    if (window.is_observed()) assimilate(window, report);
    const Stopwatch watch;
    start_ = {};
    observed_ensemble_ = {};
    fill(report.estimate);
    review_members(window, report);
    layout_.put_in(parts_.state, std::move(ensemble_));
    parts_.state.remember(memory_);
    parts_.times.gather += watch.seconds();
  }

  Particles particles() override {
    ensemble_ = layout_.take_from(parts_.state);
    whole_ = runs_.whole_members(ensemble_);
    layout_.put_in(parts_.state, std::move(ensemble_));
    log_weights_ = Block(1, Partition{layout_.members(), parts_.communicator.size()}.count(parts_.communicator.rank()));
    return {whole_, log_weights_};
  }

 private:
  struct Memory {
    static constexpr const char* name = "local";
    bool was_updated = false;
    double bending = 0, looks = 0, windows_since_look = 0, steps_at_look = 0;
    double squared_innovation = 0, values = 0;  ///< recent sums
    double failures = 0;                        ///< as a share of the members
    auto fields() {
      return std::tie(was_updated, bending, looks, windows_since_look, steps_at_look, squared_innovation, values,
                      failures);
    }
  };

  [[nodiscard]] bool is_implicit() const { return parts_.settings.method == Method::local; }

  /// From a pair of numbers for each of this rank's values, to one for each row and each of its channels.
  [[nodiscard]] std::vector<double> for_own_channels(const std::vector<double>& pairs) const {
    const Partition channels{parts_.model.channel_count(), parts_.communicator.size()};
    std::vector<std::vector<double>> lists(channels.ranks);
    for (std::size_t k = 0; k < observed_ensemble_.count; ++k) {
      std::vector<double>& list = lists[channels.owner((observed_ensemble_.first + k) % channels.total)];
      list.insert(list.end(), {pairs[2 * k], pairs[2 * k + 1]});
    }
    std::vector<double> own;
    for (const std::vector<double>& list : parts_.communicator.all_to_all(std::move(lists)))
      own.insert(own.end(), list.begin(), list.end());
    return own;
  }

  /// A look costs three members' runs, so it is taken only now and then.
  std::size_t choose_passes() {
    if (!is_implicit() || parts_.settings.passes) return is_implicit() ? parts_.settings.passes.value_or(1) : 1;
    constexpr double most_pause = 10, other_length = 1.5;  // windows between looks; a ratio that calls for a new one
    constexpr double nearly_linear = 0.05, bent = 0.1;     // the bending that one pass, and two, can take
    const auto steps = static_cast<double>(steps_.size());
    const bool is_other_length =
        steps > other_length * memory_.steps_at_look || other_length * steps < memory_.steps_at_look;
    if (++memory_.windows_since_look >= std::min(most_pause, memory_.looks) || is_other_length) {
      const double found = runs_.bending(ensemble_, steps_);
      memory_.bending = is_other_length ? found : (memory_.bending + found) / 2;
      memory_.steps_at_look = steps;
      memory_.windows_since_look = 0;
      ++memory_.looks;
    }
    return memory_.bending < nearly_linear ? 1 : (memory_.bending < bent ? 2 : 4);
  }

  void run(const Window& window, const SiteEnsemble& from, const MemberRuns::Plan& plan, SiteEnsemble& to) {
    const std::size_t failed = runs_.run(from, plan, to, observed_ensemble_);
    if (std::ranges::any_of(parts_.model.spec().states,
                            [](const StateSpec& state) { return state.period.has_value(); }) &&
        failed < layout_.members()) {
      layout_.unwrap_angles(to, parts_.model);
      if (plan.observation != nullptr) runs_.run(to, {.observation = plan.observation}, to, observed_ensemble_);
    }
    failures_ = std::max(failures_, failed);
    if (failed + 2 <= layout_.members()) return;
    throw RunError(fmt::format("{} of {} members became NaN or infinite by time {}; {}", failed, layout_.members(),
                               window.observation.label, cure_for_nan()));
  }

  /// What the noise added to each member, which the later passes add to runs without noise.
  SiteEnsemble effect_of_noise(const Window& window) {
    SiteEnsemble effect = layout_.blank();
    run(window, start_, {.steps = steps_, .with_noise = false, .with_program = false}, effect);
    SiteEnsemble only_noise = runs_.program() != nullptr ? layout_.blank() : SiteEnsemble();
    if (runs_.program() != nullptr) run(window, start_, {.steps = steps_, .with_program = false}, only_noise);
    const SiteEnsemble& loud = runs_.program() != nullptr ? only_noise : ensemble_;
    for (std::size_t g = 0; g < effect.groups.size(); ++g) {
      for (std::size_t row = 0; row < effect.groups[g].rows(); ++row) {
        double* own = effect.groups[g].row(row);
        std::transform(own, own + layout_.site_count(g), loud.groups[g].row(row), own,
                       [](double quiet, double noisy) { return noisy - quiet; });
      }
    }
    std::ranges::transform(loud.unplaced, effect.unplaced, effect.unplaced.begin(), std::minus<>());
    return effect;
  }

  // The likelihood comes in by powers that double. Each but the last corrects the window's start and its noise, and
  // the model is run again.
  void assimilate(const Window& window, Report& report) {
    const Observation& observation = window.observation;
    Stopwatch watch;
    if (parts_.ownership.values_in(observation) != values_)
      run(window, ensemble_, {.observation = &observation}, ensemble_);  // less outliers
    const bool has_noise = passes_ > 1 && parts_.model.noise_count(false) > 0;
    SiteEnsemble noise = has_noise ? effect_of_noise(window) : SiteEnsemble();
    for (std::size_t pass = 0; pass < passes_; ++pass) {
      const bool is_last = pass + 1 == passes_;
      const double power = std::ldexp(1, static_cast<int>(pass)) / (std::ldexp(1, static_cast<int>(passes_)) - 1);
      std::vector<SiteEnsemble*> moved{is_last ? &ensemble_ : &start_};
      if (has_noise && !is_last) moved.push_back(&noise);
      Factors factors = factors_.make(observation, observed_ensemble_, power, pass == 0);
      observed_ensemble_ = {};
      parts_.times.solve += watch.lap();
      const SiteUpdates::Findings findings =
          updates_.run(std::move(factors), moved, pass == 0 ? &ensemble_ : nullptr, is_last);
      watch.lap();
      parts_.state.log_likelihood += findings.log_likelihood;
      if (pass == 0) review_pass(window, findings, report);
      if (!is_last) run(window, start_, {steps_, false, has_noise ? &noise : nullptr, &observation}, ensemble_);
    }
    if (parts_.model.dynamics(false).has_bounds) {
      parts_.evaluator.enter_time(observation.time, 0);
      run(window, ensemble_, {}, ensemble_);
    }
    memory_.was_updated = true;
    parts_.times.solve += watch.lap();
  }

  void wrap_angles(Estimate& estimate) const {
    for (const StateSpec& state : parts_.model.spec().states) {
      if (!state.period) continue;
      const std::size_t begin = parts_.model.symbols()[state.name].first;
      for (std::size_t before = 0; const auto& [first, count] : parts_.ownership.states()) {
        for (std::size_t row = std::max(begin, first); row < std::min(begin + state.size(), first + count); ++row) {
          const std::size_t own = before + row - first;
          const double turns = estimate.mean[own] - std::remainder(estimate.mean[own], *state.period);
          estimate.mean[own] -= turns;
          const std::size_t levels = estimate.quantiles.size() / estimate.mean.size();
          for (std::size_t k = 0; k < levels; ++k) estimate.quantiles[own * levels + k] -= turns;
        }
        before += count;
      }
    }
  }

  void fill(Estimate& estimate) {
    layout_.summarise(ensemble_, parts_.settings.quantiles, estimate);
    const auto members = static_cast<double>(layout_.members());
    wrap_angles(estimate);
    estimate.mean_se = estimate.sd;
    for (double& error : estimate.mean_se) error /= std::sqrt(members);
    estimate.ess = members;
    estimate.set(output::largest_weight, 1 / members);
    estimate.log_likelihood = parts_.state.log_likelihood;
    estimate.approximate = 1;
    estimate.set(output::nan_particles, static_cast<double>(failures_));
  }

  void review_pass(const Window& window, const SiteUpdates::Findings& findings, Report& report) const {
    report.estimate.set(mean_inflation, findings.mean_inflation);
    report.estimate.set(pass_count, static_cast<double>(passes_));
    if (findings.unusable > 0) {
      report.diagnostics.push_back(diagnostic_at(
          window, "unusable values",
          fmt::format("{} value(s) were left out, because they are impossible for the ensemble or their "
                      "distribution is NaN for a member; keep the arguments of the distribution, and of any "
                      "log or sqrt in it, in range, as with a `min` on the states",
                      findings.unusable),
          Trust::doubtful));
    }
    if (findings.sites_reached == 0 && findings.unusable == 0) {
      report.diagnostics.push_back(diagnostic_at(
          window, "out of reach",
          fmt::format("no state has an observed value within filter.radius, {}, so the data changed nothing; raise it",
                      parts_.settings.radius),
          Trust::lost));
      report.diagnostics.back().most_kept = 1;
    }
  }

  // Among many values a modest excess of the squared innovations is already significant, and may be a region that has
  // lost track.
  void review_members(const Window& window, Report& report) {
    runs_.wild_members().review(window, report);
    if (runs_.program() != nullptr) runs_.program()->report(window, "replaced by the others' mean", report);
    if (failures_ > 0 && report.estimate[output::failed_runs] == 0) {
      memory_.failures += static_cast<double>(failures_) / static_cast<double>(layout_.members());
      report.diagnostics.push_back(
          diagnostic_at(window, "NaN",
                        fmt::format("{} member(s) became NaN or infinite, and were replaced by the others' mean; {}",
                                    failures_, cure_for_nan()),
                        memory_.failures > 1 ? Trust::lost : Trust::doubtful));
    }
    if (std::isnan(report.squared_innovation)) return;
    const double before = memory_.squared_innovation / memory_.values;
    const double values_before = memory_.values;
    constexpr double kept = 0.95;  // so about twenty windows count
    // Mean squared innovations, whose expectation is 1, past allowances of 4 and 8 standard errors.
    constexpr double too_wide = 0.7, doubtful = 1.4, lost = 3;
    memory_.values = kept * memory_.values + static_cast<double>(values_);
    memory_.squared_innovation =
        kept * memory_.squared_innovation + static_cast<double>(values_) * report.squared_innovation;
    if (parts_.settings.inflation > 1 &&
        memory_.squared_innovation / memory_.values + 4 / std::sqrt(memory_.values) < too_wide) {
      report.diagnostics.push_back(diagnostic_at(
          window, "too much spread",
          R"(the recent values lie much nearer their predictions than expected; lower filter.inflation, or set it to "auto")",
          Trust::doubtful));
      report.diagnostics.back().most_kept = 1;
    }
    const auto verdict = [&](double squared_innovation, double values) {
      const double excess = squared_innovation - 8 / std::sqrt(values);
      return excess > lost ? Trust::lost : (excess > doubtful ? Trust::doubtful : Trust::good);
    };
    const Trust now = verdict(memory_.squared_innovation / memory_.values, memory_.values);
    if (now <= verdict(before, values_before)) return;
    report.diagnostics.push_back(diagnostic_at(
        window, "too little spread",
        fmt::format(
            "the recent values miss their predictions by {:.1f} times the expected variance, so some states are "
            "further out than their spread says; use more members, a shorter filter.radius{} or more model noise",
            memory_.squared_innovation / memory_.values,
            parts_.settings.inflation ? R"(, filter.inflation = "auto")" : ""),
        now));
  }

  [[nodiscard]] std::string cure_for_nan() const {
    if (parts_.stepper.program() != nullptr)
      return "look at what the program makes of the corrected states, or give those a `min` or a `max`";
    return fmt::format("try a smaller time.step{}, or put a `min` on the states under log, sqrt or a power",
                       parts_.settings.inflation > 1 ? " or filter.inflation" : "");
  }

  FilterParts& parts_;
  Geometry geometry_;
  EnsembleLayout layout_;
  std::vector<ObservationOperator> operators_;
  MemberRuns runs_;
  FactorMaker factors_;
  SiteUpdates updates_;

  // These last for one window.
  Memory memory_;
  std::span<const Step> steps_;
  std::size_t passes_ = 1, failures_ = 0, values_ = 0;
  SiteEnsemble start_, ensemble_;
  ObservedEnsemble observed_ensemble_;
  Block whole_, log_weights_;
};

}  // namespace

extern constinit const MethodTraits local_traits{.ensemble = "members",
                                                 .splits_states = true,
                                                 .fewest_members = 2,
                                                 .for_accuracy = "use more members or a shorter filter.radius",
                                                 .outputs = local_outputs,
                                                 .make = make_analysis<LocalAnalysis>,
                                                 .resources = local_resources,
                                                 .accept = accept_local,
                                                 .own_settings = local_settings};

}  // namespace ipf::impl
