#include "filter/analysis/review.hpp"

#include <cmath>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

/// Running means are over about the last ten observations.
constexpr double recent = 0.1;
/// Recent means of the squared innovations. A right model gives 1, and one value adds at most 1.2.
constexpr double doubtful_track = 4.5, lost_track = 8;
constexpr double lost_by_collapses = 0.25;  // their recent share; three in a row pass it
constexpr double blown_up = 1e15;           // times the first size, when a double has no digit of that left
constexpr std::size_t many_values = 10, many_channels = 100;

struct ReviewMemory {
  static constexpr const char* name = "review";
  double squared_innovation = 1;  ///< the recent mean of the reports'
  double collapses = 0;           ///< their recent share
  double first_size = 0;
  bool told_of_error = false;
  double values = 0, outliers = 0;  ///< so far
  double nearness = 0;              ///< a cumulative sum
  auto fields() {
    return std::tie(squared_innovation, collapses, first_size, told_of_error, values, outliers, nearness);
  }
};

class Reviewer {
 public:
  Reviewer(FilterParts& parts, const Window& window, Report& report)
      : model_(parts.model),
        settings_(parts.settings),
        ownership_(parts.ownership),
        window_(window),
        report_(report),
        estimate_(report.estimate) {}

  void outliers(ReviewMemory& memory) {
    memory.values += report_.judged;
    memory.outliers += static_cast<double>(report_.outliers.size());
    for (const Outlier& outlier : report_.outliers) {
      const char* advice = outlier.rejected
                               ? "it was rejected"
                               : "if the value is wrong, mark it as missing; if it is right, the model needs "
                                 "more noise, or errors with heavier tails, such as student_t";
      const std::string distance = std::isnan(outlier.predicted)
                                       ? "far out in the tail of its prediction"
                                       : fmt::format("{:.0f} standard deviations from the predicted {:.6g}",
                                                     outlier.deviations, outlier.predicted);
      warn("outlier",
           fmt::format("{} = {}{} is {}; {}", model_.channel_name(outlier.channel), round_trip(outlier.value),
                       outlier.place, distance, advice),
           Trust::good)
          .most_kept = 20;
    }
  }

  void track(ReviewMemory& memory) {
    if (std::isnan(report_.squared_innovation)) return;
    const auto verdict = [](double squared_innovation) {
      return squared_innovation > lost_track ? Trust::lost
                                             : (squared_innovation > doubtful_track ? Trust::doubtful : Trust::good);
    };
    const Trust before = verdict(memory.squared_innovation);
    memory.squared_innovation += recent * (report_.squared_innovation - memory.squared_innovation);
    if (verdict(memory.squared_innovation) <= before) return;
    const bool has_cut_its_past = traits_.has_weights && report_.estimate.approximate != 0;
    const char* const for_accuracy = has_cut_its_past
                                         ? R"(set filter.refresh = "exact", which is slower but keeps the whole past)"
                                         : traits_.for_accuracy;
    warn(
        "lost track",
        fmt::format("the recent values lie {:.0f} or more standard deviations from their predictions, time after "
                    "time; give the model more noise or larger errors{}{}",
                    std::sqrt(memory.squared_innovation), traits_.is_exact() ? "" : std::string(", or ") + for_accuracy,
                    settings_.reject_above < infinity ? "; filter.reject_above may be dropping good data" : ""),
        verdict(memory.squared_innovation));
  }

  /// Page's (1954) cumulative sums, one for each channel and side. A right model passes the limit about once in a
  /// million times.
  void one_sided(View sums) {
    constexpr double allowance = 0.35;
    const double limit = 18 + apply(Op::log, static_cast<double>(model_.channel_count())) / (2 * allowance);
    std::vector<double> passed;
    for (std::size_t k = 0; k < 2 * report_.offsets.size(); ++k) {
      const double offset = report_.offsets[k / 2];
      if (std::isnan(offset)) continue;
      double& sum = ownership_.is_split() ? sums.row(k % 2)[k / 2] : sums.data[k];
      sum = std::max(0.0, sum + (k % 2 == 0 ? offset : -offset) - allowance);
      if (sum <= limit) continue;
      sum = 0;
      passed.push_back(static_cast<double>(2 * ownership_.channels().first + k));
    }
    for (const double number : ownership_.communicator().gather_everywhere(passed)) {
      const auto k = static_cast<std::size_t>(number);
      const bool above = k % 2 == 0;
      warn("one-sided",
           fmt::format("{} has long been {} its predictions; the model needs more noise, or lacks a term{}",
                       model_.channel_name(k / 2), above ? "above" : "below",
                       traits_.is_exact()
                           ? ""
                           : "; or the particles have lost a mode or lag behind, and more of them would help"),
           traits_.splits_states && model_.channel_count() > many_channels ? Trust::good : Trust::doubtful)
          .most_kept = 1;
    }
  }

  /// Where a state sets the spread, quiet data pull on it as far ones do, but their scores are small.
  void too_near(ReviewMemory& memory) {
    constexpr double allowance = 1.6, limit = 16;
    if (std::isnan(report_.nearness) ||
        (memory.nearness = std::max(0.0, memory.nearness + report_.nearness - allowance)) <= limit)
      return;
    memory.nearness = 0;
    warn("too near",
         "the values have long been far nearer their predictions than the model expects, so the particles may lag "
         "behind "
         "a falling spread; give the state that sets the spread more noise",
         Trust::doubtful)
        .most_kept = 1;
  }

  void collapse(ReviewMemory& memory) {
    if (estimate_.assimilated == 0) return;
    const bool collapsed = is_collapse(estimate_.ess, settings_.particles);
    memory.collapses += recent * ((collapsed ? 1 : 0) - memory.collapses);
    if (!collapsed) return;
    const bool is_lost = memory.collapses > lost_by_collapses;
    warn("collapse",
         fmt::format("the effective sample size is {:.1f} of {}; try {}more particles, or check the noise levels and "
                     "this observation{}",
                     estimate_.ess, settings_.particles,
                     traits_.has_weights && !traits_.steers ? "filter.method = \"implicit\" or " : "",
                     std::min(model_.state_count(), model_.values_in(window_.observation)) >= many_values
                         ? "; with so many values at a time, set filter.radius to use the local filter"
                         : ""),
         is_lost ? Trust::lost : Trust::doubtful,
         is_lost ? "the log-likelihood and all the states" : "the states near this time");
  }

  void monte_carlo_error(ReviewMemory& memory) {
    constexpr double too_large = 1.5;
    const double error = estimate_.log_likelihood_se;
    if (error <= too_large || estimate_.assimilated == 0 || std::exchange(memory.told_of_error, true)) return;
    if (settings_.particles == 1) {
      warn("one particle",
           "a single particle can tell neither the state's spread nor its own error; use more particles",
           Trust::doubtful);
    } else if (error > too_large) {
      warn("Monte Carlo error",
           fmt::format("the log-likelihood's standard error has passed {}, so it is probably too low by 1 or more; use "
                       "more particles",
                       too_large),
           Trust::doubtful, "the log-likelihood");
    }
  }

  void blow_up(ReviewMemory& memory) {
    const auto size_of = [this](std::size_t own) { return std::abs(estimate_.mean[own]) + estimate_.sd[own]; };
    std::array<double, 2> largest{};
    auto& [size, observed] = largest;
    for (std::size_t own = 0; own < estimate_.mean.size(); ++own) size = std::max(size, size_of(own));
    for (const double value : estimate_.observed) observed = std::max(observed, std::abs(value));
    Communicator& communicator = ownership_.communicator();
    communicator.max(largest);
    if (memory.first_size == 0) memory.first_size = std::min(std::max(size, 1.0), 1e25);
    memory.first_size = std::max(memory.first_size, observed);
    if (size <= blown_up * memory.first_size) return;

    double first_row = infinity;
    std::size_t first = 0;
    for (std::size_t own = 0; own < estimate_.mean.size(); ++own) {
      if (size_of(own) == size && static_cast<double>(ownership_.row_at(own)) < first_row)
        first_row = static_cast<double>(ownership_.row_at(first = own));
    }
    std::string text;
    if (communicator.max(-first_row) == -first_row)
      text = fmt::format("{} has reached {:.3g} +- {:.3g}; try a smaller time.step, or check the model's equations",
                         model_.state_name(ownership_.row_at(first)), estimate_.mean[first], estimate_.sd[first]);
    warn("blow-up", communicator.first_text(text), Trust::lost).most_kept = 1;
  }

  void solves() {
    if (estimate_[output::fell_back] > 0) {
      warn("failed solve",
           fmt::format("{} particle(s) fell back to the model's own draw, with correct weights; F or its slope is not "
                       "finite at the forecast",
                       estimate_[output::fell_back]),
           Trust::good);
    }
    if (estimate_[output::diverged] > 0) {
      warn("divergence",
           fmt::format("the map's iteration diverged for {} particle(s), which have weight zero, so the result may be "
                       "biased; try a smaller time.step, or filter.map = \"auto\"",
                       estimate_[output::diverged]),
           Trust::doubtful);
    }
    if (estimate_[output::heavy_tailed] > 0) {
      warn("infinite variance",
           "the problem is too far from isotropic for this map, so its weights have infinite variance; use filter.map "
           "= \"linear\" or \"auto\"",
           Trust::doubtful);
    }
  }

 private:
  template <class... Concerns>
  Diagnostic& warn(const std::string& kind, const std::string& text, Trust trust, const Concerns&... concerns) {
    return report_.diagnostics.emplace_back(diagnostic_at(window_, kind, text, trust, concerns...));
  }

  const Model& model_;
  const FilterSettings& settings_;
  const MethodTraits& traits_ = settings_.traits();
  const Ownership& ownership_;
  const Window& window_;
  Report& report_;
  const Estimate& estimate_;
};

/// Side by side for each channel; or, if the ranks share the channels, as two rows of this rank's.
View one_sided_sums(FilterParts& parts) {
  constexpr const char* name = "one_sided";
  if (parts.ownership.is_split() && parts.model.channel_count() > 0) {
    const auto [entry, is_new] = parts.state.by_site.try_emplace(name);
    if (is_new) entry->second = {Block(2, parts.ownership.channels().count), parts.model.channel_count()};
    return entry->second.block.view();
  }
  std::vector<double>& sums = parts.state.shared[name];
  sums.resize(2 * parts.model.channel_count());
  return {sums.data()};
}

}  // namespace

bool is_collapse(double ess, std::size_t particles) {
  const auto count = static_cast<double>(particles);
  return ess < std::max(std::min(5.0, 1 + (count - 1) / 20), std::min(10.0, count / 100));
}

Diagnostic diagnostic_at(const Window& window, const std::string& kind, const std::string& text, Trust trust,
                         const std::string& concerns) {
  return {kind,
          fmt::format("{} at time {}: {}{}", kind, window.observation.label, text,
                      trust == Trust::good ? "" : ". This concerns " + concerns),
          trust};
}

Trust likelihood_trust(const Warnings& warnings) {
  constexpr std::array of_states_alone{"few values", "few ancestors", "collapse", "forecast"};
  Trust worst = Trust::good;
  for (const auto& kind : warnings.kinds) {
    if (kind.second.trust == Trust::lost ||
        std::ranges::none_of(of_states_alone, [&](const char* name) { return kind.first.starts_with(name); }))
      worst = std::max(worst, kind.second.trust);
  }
  return worst;
}

std::optional<Diagnostic> review_outliers(const FilterState& state) {
  const auto memory = state.recall<ReviewMemory>();
  if (2 * memory.outliers <= memory.values) return std::nullopt;
  return Diagnostic{"mostly outliers",
                    fmt::format("mostly outliers: {} of the {} values lie far from their predictions, so the model "
                                "does not describe the data; check their units, the initial values and the errors. "
                                "This concerns the log-likelihood and all the states",
                                memory.outliers, memory.values),
                    memory.outliers == memory.values ? Trust::lost : Trust::doubtful};
}

std::optional<Diagnostic> review_smoothed(std::span<const Smoothed> smoothed, const FilterSettings& settings) {
  const auto fewest = std::ranges::min_element(smoothed, {}, &Smoothed::distinct);
  if (fewest == smoothed.end() || fewest->distinct >= std::min(10.0, static_cast<double>(settings.particles) / 8))
    return std::nullopt;
  return Diagnostic{
      "collapsed smoother",
      fmt::format("collapsed smoother: the oldest smoothed estimates rest on about {:.0f} of {} particles, so their "
                  "means are unreliable and their spreads too small; {}use a shorter smoother.lag or more particles. "
                  "This concerns the smoothed states",
                  fewest->distinct, settings.particles, settings.backward ? "" : "set smoother.backward = true, or "),
      Trust::doubtful, 1};
}

void review(FilterParts& parts, const Window& window, Report& report) {
  auto memory = parts.state.recall<ReviewMemory>();
  Reviewer reviewer(parts, window, report);
  reviewer.outliers(memory);
  reviewer.track(memory);
  reviewer.one_sided(one_sided_sums(parts));
  reviewer.too_near(memory);
  reviewer.collapse(memory);
  reviewer.monte_carlo_error(memory);
  reviewer.blow_up(memory);
  reviewer.solves();
  if (const auto diagnostic = review_smoothed(report.settled, parts.settings))
    report.diagnostics.push_back(*diagnostic);
  parts.state.remember(memory);
}

}  // namespace ipf::impl
