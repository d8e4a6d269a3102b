#include "filter/screening.hpp"

#include <cmath>
#include <utility>

namespace ipf::impl {
namespace {

/// Of a Student's t that has no variance, on the row last entered.
std::optional<double> too_few_degrees(const Channel& channel, const Model& model) {
  const Expr degrees = channel.distribution.arguments[0];
  if (channel.distribution.family != Family::student_t || degrees.varies()) return std::nullopt;
  const double value = model.evaluate(degrees);
  return value <= 2 ? std::optional(value) : std::nullopt;
}

/// About the standard normal value that is as rare as this one of Student's t (Wallace 1959).
double normal_score(double value, double degrees) {
  const double size = std::sqrt(degrees * apply(Op::log, 1 + value * value / degrees));
  return std::copysign(size * (8 * degrees + 1) / (8 * degrees + 3), value);
}

}  // namespace

std::vector<std::string> screening_cautions(const Model& model, double reject_above) {
  std::vector<std::string> cautions;
  const ObserveSpec* last = nullptr;
  for (const Channel& channel : model.channels()) {
    const auto& [family, arguments, requirements] = channel.distribution;
    const bool no_variance =
        family == Family::student_t && model.symbols().is_fixed(arguments[0]) && model.evaluate(arguments[0]) <= 2;
    if (reject_above == infinity || !(no_variance || family == Family::log_density) ||
        std::exchange(last, channel.spec) == channel.spec)
      continue;
    cautions.push_back(fmt::format(
        "filter.reject_above cannot act on {}, because {} has no standard deviation to measure by; {}",
        channel.spec->name, no_variance ? "a student_t with 2 degrees of freedom or fewer" : "a log_density",
        no_variance ? "such tails already give a far value little weight"
                    : "use a named distribution, or choose the rows with data.where"));
  }
  return cautions;
}

void screen(Observation& observation, const Predictions& predictions, Model& model, double reject_above,
            Report& report) {
  constexpr double gross_outlier = 8;  // predicted standard deviations
  const bool rejects = reject_above < infinity;
  const std::vector<Channel>& channels = model.channels();
  Estimate& estimate = report.estimate;
  double squares = 0;
  double count = 0;
  std::vector<double> counts(channels.size());
  report.offsets.assign(channels.size(), 0);

  // Backward, so that the first of several values is the one that stays in the estimate.
  for (std::size_t r = observation.rows.size(); r-- > 0;) {
    model.enter_row(observation.time, observation.rows[r]);
    for (std::size_t k = 0; k < channels.size(); ++k) {
      double& value = observation.rows[r][channels[k].position];
      const auto [mean, sd] = predictions.values[r * channels.size() + k];
      if (std::isnan(value) || std::isnan(mean)) continue;
      const Family family = channels[k].distribution.family;
      const bool in_logs = family == Family::lognormal;
      estimate.predicted[k] = in_logs ? apply(Op::exp, mean) : mean;
      const std::optional<double> degrees = too_few_degrees(channels[k], model);
      estimate.predicted_sd[k] = degrees ? not_a_number : (in_logs ? estimate.predicted[k] * sd : sd);
      if (!estimate.observed_rows.empty()) {
        estimate.predicted_rows[r * channels.size() + k] = estimate.predicted[k];
        estimate.predicted_sd_rows[r * channels.size() + k] = estimate.predicted_sd[k];
      }
      // One event is no outlier, however rare events are.
      const double unit = is_count(family) ? std::max(sd, 1.0) : sd;
      double offset = ((in_logs ? apply(Op::log, value) : value) - mean) / unit;
      if (degrees) offset = normal_score(offset, *degrees);
      const double deviations = std::abs(offset);
      if (!predictions.can_judge || std::isnan(deviations) || model.is_censored(channels[k], value)) continue;
      squares += std::min(deviations * deviations, 12.0);
      ++count;
      report.offsets[k] += std::clamp(offset, -3.0, 3.0);
      ++counts[k];
      // A Student's t expects far values, and they do it no harm.
      if (degrees || (!rejects && family == Family::student_t)) continue;
      if (deviations <= (rejects ? reject_above : gross_outlier)) continue;
      report.outliers.push_back({k, value, estimate.predicted[k], deviations, rejects});
      if (rejects) value = not_a_number;
    }
  }
  for (std::size_t k = 0; k < channels.size(); ++k) report.offsets[k] /= counts[k];
  if (count > 0) report.surprise = squares / count;
  if (rejects) std::erase_if(observation.rows, [&](const Row& row) { return !model.observes(row); });
}

}  // namespace ipf::impl
