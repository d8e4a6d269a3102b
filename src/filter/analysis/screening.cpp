#include <cmath>
#include <numeric>

#include "core/text.hpp"
#include "ensemble/exact_sum.hpp"
#include "filter/analysis/normal_scores.hpp"
#include "filter/analysis/review.hpp"
#include "model/evaluation/rows.hpp"

namespace ipf::impl {
namespace {

/// The degrees of freedom of a Student's t, or the trials of a binomial, for `count` values from `first` on the row
/// last entered. NaN for other families, and where the states change them.
std::vector<double> shapes_of(const Observed& observed, Evaluator& evaluator, std::size_t first, std::size_t count) {
  const Expr shape = observed.element.distribution.arguments[0];
  const bool has_one = observed.family() == Family::student_t || has_trials(observed.family());
  return has_one && !shape.varies() ? evaluator.evaluate(shape, observed.indices, first, count)
                                    : std::vector(count, not_a_number);
}

std::string place_of(std::size_t channel, const Row& row, const Model& model) {
  const Observed& observed = model.observed_at(channel);
  std::vector<std::string> parts;
  for (const Column* column : place_columns(model.symbols())) {
    const auto number = static_cast<std::size_t>(column - model.symbols().columns.data());
    if (std::ranges::count(observed.input_columns, number) > 0)
      parts.push_back(column->name + " = " + cell_text(*column, row[column->positions[0]]));
  }
  return parts.empty() ? "" : " (" + listed(parts) + ")";
}

/// Each rank looks at its own channels.
class Screen {
 public:
  Screen(const Predictions& predictions, FilterParts& parts, Report& report)
      : predictions_(predictions),
        model_(parts.model),
        evaluator_(parts.evaluator),
        ownership_(parts.ownership),
        reject_above_(parts.settings.reject_above),
        report_(report),
        counts_(ownership_.channels().count) {
    report.offsets.assign(counts_.size(), 0);
  }

  void look_at(const Observed& observed, const Row& row, std::size_t row_number) {
    constexpr double gross_outlier = 8;  // a normal score
    constexpr double most_square = 12, most_offset = 3,
                     most_nearness = 4;  // so that one wild value does not pass for a lost track
    const auto [own_first, own_count] = ownership_.channels();
    const std::size_t begin = std::max(own_first, observed.first);
    const std::size_t end = std::min(own_first + own_count, observed.first + observed.size());
    if (begin >= end) return;
    const bool in_logs = observed.family() == Family::lognormal;
    const bool tells_of_spread = !is_never_negative(observed.family()) && observed.family() != Family::log_density &&
                                 observed.element.distribution.arguments.back().varies();
    const std::vector<double> shapes = shapes_of(observed, evaluator_, begin - observed.first, end - begin);
    const std::vector<bool> censored = censored_values(evaluator_, observed, row, begin - observed.first, end - begin);
    Estimate& estimate = report_.estimate;
    for (std::size_t channel = begin; channel < end; ++channel) {
      const std::size_t k = channel - own_first;
      const double value = row[observed.values.positions[channel - observed.first]];
      const auto [mean, sd, given_score] = predictions_.values[row_number * own_count + k];
      if (std::isnan(value) || (std::isnan(mean) && std::isnan(given_score))) continue;
      const bool no_variance = observed.family() == Family::student_t && shapes[channel - begin] <= 2;
      estimate.predicted[k] = in_logs ? apply(Op::exp, mean) : mean;
      estimate.predicted_sd[k] = no_variance ? not_a_number : (in_logs ? estimate.predicted[k] * sd : sd);
      if (!estimate.observed_rows.empty()) {
        estimate.predicted_rows[row_number * own_count + k] = estimate.predicted[k];
        estimate.predicted_sd_rows[row_number * own_count + k] = estimate.predicted_sd[k];
      }
      const double seen = in_logs ? apply(Op::log, value) : value;
      const double score =
          std::isnan(mean) ? given_score : normal_score(observed.family(), seen, mean, sd, shapes[channel - begin]);
      if (!predictions_.can_judge || std::isnan(score) || censored[channel - begin]) continue;
      squares_.add(std::min(score * score, most_square));
      report_.offsets[k] += std::clamp(score, -most_offset, most_offset);
      ++counts_[k];
      if (tells_of_spread) {
        nearness_[0].add(std::min(-apply(Op::log, std::min(std::abs(score), most_offset)), most_nearness));
        nearness_[1].add(1);
      }
      // `reject_above` counts standard deviations, of which one event is never more than one.
      const bool may_reject = rejects() && !no_variance && !std::isnan(mean);
      const double deviations =
          std::abs(may_reject ? (seen - mean) / (is_count(observed.family()) ? std::max(sd, 1.0) : sd) : score);
      // A Student's t expects far values, and they do it no harm.
      if (!may_reject && (rejects() || observed.family() == Family::student_t)) continue;
      if (deviations <= (rejects() ? reject_above_ : gross_outlier)) continue;
      outliers_.insert(outliers_.end(), {static_cast<double>(row_number), static_cast<double>(channel), value,
                                         estimate.predicted[k], deviations});
    }
  }

  void finish(Observation& observation) {
    std::array sums{squares_, ExactSum(), ExactSum(), nearness_[0], nearness_[1]};
    sums[1].add(std::reduce(counts_.begin(), counts_.end()));
    sums[2].add(static_cast<double>(outliers_.size()));
    const std::vector<double> totals = ExactSum::totals(sums, ownership_.communicator());
    for (std::size_t k = 0; k < counts_.size(); ++k) report_.offsets[k] /= counts_[k];
    report_.judged = totals[1];
    if (totals[1] > 0) report_.squared_innovation = totals[0] / totals[1];
    if (totals[4] > 0) report_.nearness = totals[3] / totals[4];
    if (totals[2] > 0) take_up_outliers(observation);
  }

 private:
  [[nodiscard]] bool rejects() const { return reject_above_ < infinity; }

  void take_up_outliers(Observation& observation) {
    const std::vector<double> all = ownership_.communicator().gather_everywhere(outliers_);
    std::vector<const double*> found;
    for (std::size_t at = 0; at < all.size(); at += 5) found.push_back(&all[at]);
    std::ranges::stable_sort(found, std::greater<>(), [](const double* outlier) { return outlier[0]; });
    for (const double* outlier : found) {
      Row& row = observation.rows[static_cast<std::size_t>(outlier[0])];
      const auto channel = static_cast<std::size_t>(outlier[1]);
      report_.outliers.push_back(
          {channel, outlier[2], outlier[3], outlier[4], rejects(), place_of(channel, row, model_)});
      if (rejects()) row.forget(model_.positions()[channel]);
    }
    if (!rejects()) return;
    // Where the values were dealt out by their numbers, an empty row must keep its place.
    if (!ownership_.is_split()) {
      std::erase_if(observation.rows, [&](const Row& row) { return !model_.observes(row); });
    } else if (ownership_.values_in(observation) == 0) {
      observation.rows.clear();
    }
  }

  const Predictions& predictions_;
  const Model& model_;
  Evaluator& evaluator_;
  const Ownership& ownership_;
  double reject_above_;
  Report& report_;
  std::vector<double> counts_;
  ExactSum squares_;
  std::array<ExactSum, 2> nearness_;  ///< its sum and its count
  std::vector<double> outliers_;      ///< of each: its row, channel, value, prediction and deviations
};

}  // namespace

std::vector<std::string> screening_cautions(const Model& model, double reject_above) {
  std::vector<std::string> cautions;
  Evaluator evaluator(model);
  for (const Observed& observed : model.observed()) {
    if (reject_above == infinity) break;
    const bool no_variance =
        observed.family() == Family::student_t &&
        observed.element.distribution.arguments[0].constancy() <= Constancy::fixed &&
        std::ranges::any_of(shapes_of(observed, evaluator, 0, observed.size()), [](double each) { return each <= 2; });
    if (!no_variance && observed.family() != Family::log_density) continue;
    cautions.push_back(fmt::format(
        "filter.reject_above cannot act on {}, because {} has no standard deviation to measure by; {}",
        observed.spec->name, no_variance ? "a student_t with 2 degrees of freedom or fewer" : "a log_density",
        no_variance ? "such tails already give a far value little weight"
                    : "use a named distribution, or choose the rows with data.where"));
  }
  return cautions;
}

void screen(Observation& observation, const Predictions& predictions, FilterParts& parts, Report& report) {
  Screen screen(predictions, parts, report);
  // Backward, so that the first of several values is the one that stays in the estimate.
  for (std::size_t r = observation.rows.size(); r-- > 0;) {
    parts.evaluator.enter_row(observation.time, observation.rows[r]);
    for (const Observed& observed : parts.model.observed()) screen.look_at(observed, observation.rows[r], r);
  }
  screen.finish(observation);
}

}  // namespace ipf::impl
