#include "filter/review.hpp"

#include "core/text.hpp"

namespace ipf::impl {

bool is_collapse(double ess, std::size_t particles) {
  return ess < std::min(5.0, 1 + static_cast<double>(particles - 1) / 20);
}

std::optional<Concern> review_smoothed(std::span<const Smoothed> smoothed, const FilterSettings& settings) {
  const auto fewest = std::ranges::min_element(smoothed, {}, &Smoothed::distinct);
  if (fewest == smoothed.end() || fewest->distinct >= std::min(10.0, static_cast<double>(settings.particles) / 4))
    return std::nullopt;
  return Concern{
      "collapsed smoother",
      fmt::format("collapsed smoother: the oldest smoothed estimates rest on about {:.0f} of {} particles, so their "
                  "means are unreliable and their spreads too small; {}use a shorter smoother.lag or more particles",
                  fewest->distinct, settings.particles, settings.backward ? "" : "set smoother.backward = true, or "),
      Trust::doubtful, 1};
}

void review(FilterParts& parts, const Window& window, Report& report) {
  const Model& model = parts.model;
  const FilterSettings& settings = parts.settings;
  const auto warn = [&](const std::string& kind, const std::string& text) {
    report.concerns.push_back({kind, fmt::format("{} at time {}: {}", kind, window.observation.label, text),
                               kind == "collapse" ? Trust::doubtful : Trust::good, kind == "outlier" ? 20U : 3U});
  };
  if (const auto concern = review_smoothed(report.settled, settings)) report.concerns.push_back(*concern);
  for (const Outlier& outlier : report.outliers) {
    warn("outlier", fmt::format("{} = {} is {:.0f} standard deviations from the predicted {:.6g}; {}",
                                model.channels()[outlier.channel].name, round_trip(outlier.value), outlier.deviations,
                                outlier.predicted,
                                outlier.rejected ? "it was rejected" : "filter.reject_above would leave it out"));
  }
  const Estimate& estimate = report.estimate;
  if (estimate.assimilated != 0 && is_collapse(estimate.ess, settings.particles)) {
    warn("collapse", fmt::format("the effective sample size is {:.1f} of {}; try {}more particles, or check the noise "
                                 "levels and this observation",
                                 estimate.ess, settings.particles,
                                 settings.method == Method::bootstrap ? "filter.method = \"implicit\" or " : ""));
  }
  if (estimate.nan_particles > 0) {
    warn("NaN", fmt::format("{} particle(s) went NaN or infinite and have weight zero; try a smaller time.step, or a "
                            "`min` on states under log or sqrt",
                            estimate.nan_particles));
  }
  if (estimate.fell_back > 0) {
    warn("failed solve", fmt::format("{} particle(s) fell back to the model's own draw, with correct weights; F or its "
                                     "slope is not finite at the forecast",
                                     estimate.fell_back));
  }
  if (estimate.diverged > 0) {
    warn("divergence", fmt::format("the map's iteration diverged for {} particle(s), which have weight zero, so the "
                                   "result may be biased; try a smaller time.step, or filter.map = \"auto\"",
                                   estimate.diverged));
  }
  if (estimate.heavy_tailed > 0) {
    warn("infinite variance",
         "the problem is too far from isotropic for this map, so its weights have infinite variance; use filter.map = "
         "\"linear\" or \"auto\"");
  }
}

}  // namespace ipf::impl
