#include "filter/screening.hpp"

#include <cmath>

#include "core/text.hpp"
#include "model/rows.hpp"

namespace ipf::impl {
namespace {

/// Of each value, on the row last entered; infinite unless it is a Student's t whose degrees no state changes.
std::vector<double> degrees_of(const Observed& observed, const Model& model) {
  const Expr degrees = observed.element.distribution.arguments[0];
  if (observed.family() != Family::student_t || degrees.varies()) return std::vector(observed.size(), infinity);
  return model.equations().evaluate(degrees, observed.indices);
}

std::string place_of(const Row& row, const Model& model) {
  std::vector<std::string> parts;
  for (const Column* column : place_columns(model.symbols()))
    parts.push_back(column->name + " = " + cell_text(*column, row[column->positions[0]]));
  return parts.empty() ? "" : " (" + listed(parts) + ")";
}

/// About the standard normal value that is as rare as this one of Student's t (Wallace 1959).
double normal_score(double value, double degrees) {
  const double size = std::sqrt(degrees * apply(Op::log, 1 + value * value / degrees));
  return std::copysign(size * (8 * degrees + 1) / (8 * degrees + 3), value);
}

class Screen {
 public:
  Screen(const Predictions& predictions, Model& model, double reject_above, Report& report)
      : predictions_(predictions),
        model_(model),
        reject_above_(reject_above),
        report_(report),
        counts_(model.channel_count()) {
    report.offsets.assign(counts_.size(), 0);
  }

  /// `first` is where the row's predictions begin.
  void look_at(const Observed& observed, Row& row, std::size_t first) {
    constexpr double gross_outlier = 8;  // predicted standard deviations
    const bool rejects = reject_above_ < infinity;
    const bool in_logs = observed.family() == Family::lognormal;
    const std::vector<double> degrees = degrees_of(observed, model_);
    const std::vector<bool> censored = censored_values(model_.equations(), observed, row);
    Estimate& estimate = report_.estimate;
    for (std::size_t element = 0; element < observed.size(); ++element) {
      const std::size_t k = observed.first + element;
      double& value = row[observed.values.positions[element]];
      const auto [mean, sd] = predictions_.values[first + k];
      if (std::isnan(value) || std::isnan(mean)) continue;
      const bool no_variance = degrees[element] <= 2;
      estimate.predicted[k] = in_logs ? apply(Op::exp, mean) : mean;
      estimate.predicted_sd[k] = no_variance ? not_a_number : (in_logs ? estimate.predicted[k] * sd : sd);
      if (!estimate.observed_rows.empty()) {
        estimate.predicted_rows[first + k] = estimate.predicted[k];
        estimate.predicted_sd_rows[first + k] = estimate.predicted_sd[k];
      }
      // One event is no outlier, however rare events are.
      const double unit = is_count(observed.family()) ? std::max(sd, 1.0) : sd;
      double offset = ((in_logs ? apply(Op::log, value) : value) - mean) / unit;
      if (no_variance) offset = normal_score(offset, degrees[element]);
      const double deviations = std::abs(offset);
      if (!predictions_.can_judge || std::isnan(deviations) || censored[element]) continue;
      squares_ += std::min(deviations * deviations, 12.0);
      ++count_;
      report_.offsets[k] += std::clamp(offset, -3.0, 3.0);
      ++counts_[k];
      // A Student's t expects far values, and they do it no harm.
      if (no_variance || (!rejects && observed.family() == Family::student_t)) continue;
      if (deviations <= (rejects ? reject_above_ : gross_outlier)) continue;
      report_.outliers.push_back({k, value, estimate.predicted[k], deviations, rejects, place_of(row, model_)});
      if (rejects) value = not_a_number;
    }
  }

  void finish() {
    for (std::size_t k = 0; k < counts_.size(); ++k) report_.offsets[k] /= counts_[k];
    if (count_ > 0) report_.surprise = squares_ / count_;
  }

 private:
  const Predictions& predictions_;
  Model& model_;
  double reject_above_;
  Report& report_;
  std::vector<double> counts_;
  double squares_ = 0, count_ = 0;
};

}  // namespace

std::vector<std::string> screening_cautions(const Model& model, double reject_above) {
  std::vector<std::string> cautions;
  for (const Observed& observed : model.observed()) {
    if (reject_above == infinity) break;
    const bool no_variance = observed.element.distribution.arguments[0].constancy() <= Constancy::fixed &&
                             std::ranges::min(degrees_of(observed, model)) <= 2;
    if (!no_variance && observed.family() != Family::log_density) continue;
    cautions.push_back(fmt::format(
        "filter.reject_above cannot act on {}, because {} has no standard deviation to measure by; {}",
        observed.spec->name, no_variance ? "a student_t with 2 degrees of freedom or fewer" : "a log_density",
        no_variance ? "such tails already give a far value little weight"
                    : "use a named distribution, or choose the rows with data.where"));
  }
  return cautions;
}

void screen(Observation& observation, const Predictions& predictions, Model& model, double reject_above,
            Report& report) {
  Screen screen(predictions, model, reject_above, report);
  // Backward, so that the first of several values is the one that stays in the estimate.
  for (std::size_t r = observation.rows.size(); r-- > 0;) {
    model.enter_row(observation.time, observation.rows[r]);
    for (const Observed& observed : model.observed())
      screen.look_at(observed, observation.rows[r], r * model.channel_count());
  }
  screen.finish();
  if (reject_above < infinity) std::erase_if(observation.rows, [&](const Row& row) { return !model.observes(row); });
}

}  // namespace ipf::impl
