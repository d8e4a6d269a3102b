#include "filter/review.hpp"

#include <cmath>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

/// Running means are over about the last ten observations.
constexpr double recent = 0.1;

struct ReviewMemory {
  static constexpr const char* name = "review";
  double surprise = 1;   ///< the recent mean of `Report::surprise`
  double collapses = 0;  ///< their recent share
  double first_size = 0;
  double told_of_error = 0;
};

class Reviewer {
 public:
  Reviewer(FilterParts& parts, const Window& window, Report& report)
      : model_(parts.model), settings_(parts.settings), window_(window), report_(report), estimate_(report.estimate) {}

  void outliers() {
    for (const Outlier& outlier : report_.outliers) {
      const char* advice = outlier.rejected
                               ? "it was rejected"
                               : "if the value is wrong, mark it as missing; if it is right, the model needs "
                                 "more noise, or errors with heavier tails, such as student_t";
      warn("outlier",
           fmt::format("{} = {}{} is {:.0f} standard deviations from the predicted {:.6g}; {}",
                       model_.channel_name(outlier.channel), round_trip(outlier.value), outlier.place,
                       outlier.deviations, outlier.predicted, advice),
           Trust::good)
          .most_kept = 20;
    }
  }

  void track(ReviewMemory& memory) {
    if (std::isnan(report_.surprise)) return;
    const auto verdict = [](double surprise) {
      return surprise > 8 ? Trust::lost : (surprise > 4.5 ? Trust::doubtful : Trust::good);
    };
    const Trust before = verdict(memory.surprise);
    memory.surprise += recent * (report_.surprise - memory.surprise);
    if (verdict(memory.surprise) <= before) return;
    warn("lost track",
         fmt::format("the recent values lie {:.0f} or more standard deviations from their predictions, time after "
                     "time; give the model more noise or larger errors{}{}",
                     std::sqrt(memory.surprise),
                     settings_.method == Method::bootstrap || settings_.method == Method::implicit
                         ? ", or use more particles"
                         : (settings_.is_local() ? ", or use more members or a shorter filter.radius" : ""),
                     settings_.reject_above < infinity ? "; filter.reject_above may be dropping good data" : ""),
         verdict(memory.surprise));
  }

  /// Page's (1954) cumulative sums, one for each channel and side. A right model passes the limit about once in a
  /// million times.
  void one_sided(std::vector<double>& sums) {
    constexpr double allowance = 0.35;
    sums.resize(2 * model_.channel_count());
    const double limit = 18 + apply(Op::log, static_cast<double>(model_.channel_count())) / (2 * allowance);
    for (std::size_t k = 0; k < 2 * report_.offsets.size(); ++k) {
      const bool above = k % 2 == 0;
      const double offset = report_.offsets[k / 2];
      if (std::isnan(offset)) continue;
      sums[k] = std::max(0.0, sums[k] + (above ? offset : -offset) - allowance);
      if (sums[k] <= limit) continue;
      sums[k] = 0;
      warn("one-sided",
           fmt::format("{} has long been {} its predictions; the model needs more noise, or lacks a term{}",
                       model_.channel_name(k / 2), above ? "above" : "below",
                       settings_.method == Method::kalman
                           ? ""
                           : "; or the particles have lost a mode or lag behind, and more of them would help"),
           settings_.is_local() && model_.channel_count() > 100 ? Trust::good : Trust::doubtful)
          .most_kept = 1;
    }
  }

  void collapse(ReviewMemory& memory) {
    if (estimate_.assimilated == 0) return;
    const bool collapsed = is_collapse(estimate_.ess, settings_.particles);
    memory.collapses += recent * ((collapsed ? 1 : 0) - memory.collapses);
    if (!collapsed) return;
    warn("collapse",
         fmt::format("the effective sample size is {:.1f} of {}; try {}more particles, or check the noise levels and "
                     "this observation{}",
                     estimate_.ess, settings_.particles,
                     settings_.method == Method::bootstrap ? "filter.method = \"implicit\" or " : "",
                     std::min(model_.state_count(), model_.values_in(window_.observation)) >= 10
                         ? "; with so many values at a time, set filter.radius to use the local filter"
                         : ""),
         memory.collapses > 0.25 ? Trust::lost : Trust::doubtful);
  }

  void monte_carlo_error(ReviewMemory& memory) {
    constexpr double too_large = 1.5;
    const double error = estimate_.log_likelihood_se;
    if (error <= too_large || estimate_.assimilated == 0 || std::exchange(memory.told_of_error, 1) != 0) return;
    if (settings_.particles == 1) {
      warn("one particle",
           "a single particle can tell neither the state's spread nor its own error; use more particles",
           Trust::doubtful);
    } else if (error > too_large) {
      warn("Monte Carlo error",
           fmt::format("the log-likelihood's standard error has passed {}, so it is probably too low by 1 or more; use "
                       "more particles",
                       too_large),
           Trust::doubtful);
    }
  }

  void blow_up(ReviewMemory& memory) {
    std::size_t row = 0;
    double size = 0;
    for (std::size_t i = 0; i < estimate_.mean.size(); ++i) {
      if (const double own = std::abs(estimate_.mean[i]) + estimate_.sd[i]; own > size)
        std::tie(row, size) = std::pair(i, own);
    }
    if (memory.first_size == 0) memory.first_size = std::min(std::max(size, 1.0), 1e25);
    for (const double value : estimate_.observed) memory.first_size = std::max(memory.first_size, std::abs(value));
    if (size <= 1e15 * memory.first_size) return;
    warn("blow-up",
         fmt::format("{} has reached {:.3g} +- {:.3g}; try a smaller time.step, or check the model's equations",
                     model_.state_name(row), estimate_.mean[row], estimate_.sd[row]),
         Trust::lost)
        .most_kept = 1;
  }

  void solves() {
    if (estimate_.fell_back > 0) {
      warn("failed solve",
           fmt::format("{} particle(s) fell back to the model's own draw, with correct weights; F or its slope is not "
                       "finite at the forecast",
                       estimate_.fell_back),
           Trust::good);
    }
    if (estimate_.diverged > 0) {
      warn("divergence",
           fmt::format("the map's iteration diverged for {} particle(s), which have weight zero, so the result may be "
                       "biased; try a smaller time.step, or filter.map = \"auto\"",
                       estimate_.diverged),
           Trust::doubtful);
    }
    if (estimate_.heavy_tailed > 0) {
      warn("infinite variance",
           "the problem is too far from isotropic for this map, so its weights have infinite variance; use filter.map "
           "= \"linear\" or \"auto\"",
           Trust::doubtful);
    }
  }

 private:
  Concern& warn(const std::string& kind, const std::string& text, Trust trust) {
    return report_.concerns.emplace_back(concern_at(window_, kind, text, trust));
  }

  const Model& model_;
  const FilterSettings& settings_;
  const Window& window_;
  Report& report_;
  const Estimate& estimate_;
};

}  // namespace

bool is_collapse(double ess, std::size_t particles) {
  const auto count = static_cast<double>(particles);
  return ess < std::max(std::min(5.0, 1 + (count - 1) / 20), std::min(10.0, count / 100));
}

Concern concern_at(const Window& window, const std::string& kind, const std::string& text, Trust trust) {
  return {kind, fmt::format("{} at time {}: {}", kind, window.observation.label, text), trust};
}

std::optional<Concern> review_smoothed(std::span<const Smoothed> smoothed, const FilterSettings& settings) {
  const auto fewest = std::ranges::min_element(smoothed, {}, &Smoothed::distinct);
  if (fewest == smoothed.end() || fewest->distinct >= std::min(10.0, static_cast<double>(settings.particles) / 8))
    return std::nullopt;
  return Concern{
      "collapsed smoother",
      fmt::format("collapsed smoother: the oldest smoothed estimates rest on about {:.0f} of {} particles, so their "
                  "means are unreliable and their spreads too small; {}use a shorter smoother.lag or more particles",
                  fewest->distinct, settings.particles, settings.backward ? "" : "set smoother.backward = true, or "),
      Trust::doubtful, 1};
}

void review(FilterParts& parts, const Window& window, Report& report) {
  auto memory = parts.state.recall<ReviewMemory>();
  Reviewer reviewer(parts, window, report);
  reviewer.outliers();
  reviewer.track(memory);
  reviewer.one_sided(parts.state.shared["one_sided"]);
  reviewer.collapse(memory);
  reviewer.monte_carlo_error(memory);
  reviewer.blow_up(memory);
  reviewer.solves();
  if (const auto concern = review_smoothed(report.settled, parts.settings)) report.concerns.push_back(*concern);
  parts.state.remember(memory);
}

}  // namespace ipf::impl
