#include "filter/screening.hpp"

#include <cmath>

namespace ipf::impl {

void screen(Observation& observation, const Predictions& predictions, const Model& model, double reject_above,
            Report& report) {
  constexpr double gross_outlier = 8;  // predicted standard deviations
  const bool rejects = reject_above < infinity;
  const std::vector<Channel>& channels = model.channels();
  Estimate& estimate = report.estimate;

  // Backward, so that the first of several values is the one that stays in the estimate.
  for (std::size_t r = observation.rows.size(); r-- > 0;) {
    for (std::size_t k = 0; k < channels.size(); ++k) {
      double& value = observation.rows[r][channels[k].position];
      const auto [mean, sd] = predictions.values[r * channels.size() + k];
      if (std::isnan(value) || std::isnan(mean)) continue;
      const Family family = channels[k].distribution.family;
      const bool in_logs = family == Family::lognormal;
      estimate.predicted[k] = in_logs ? apply(Op::exp, mean) : mean;
      estimate.predicted_sd[k] = in_logs ? estimate.predicted[k] * sd : sd;
      if (!estimate.observed_rows.empty()) {
        estimate.predicted_rows[r * channels.size() + k] = estimate.predicted[k];
        estimate.predicted_sd_rows[r * channels.size() + k] = estimate.predicted_sd[k];
      }
      // One event is no outlier, however rare events are.
      const double unit = family == Family::poisson || family == Family::negative_binomial ? std::max(sd, 1.0) : sd;
      const double deviations = std::abs((in_logs ? apply(Op::log, value) : value) - mean) / unit;
      if (!predictions.can_judge || !(deviations > (rejects ? reject_above : gross_outlier))) continue;
      report.outliers.push_back({k, value, estimate.predicted[k], deviations, rejects});
      if (rejects) value = not_a_number;
    }
  }
  if (rejects) std::erase_if(observation.rows, [&](const Row& row) { return !model.observes(row); });
}

}  // namespace ipf::impl
