#pragma once

#include <span>
#include <string>
#include <vector>

#include "filter/analysis/estimate.hpp"
#include "model/model.hpp"
#include "storage/results/growing_file.hpp"
#include "storage/results/output_plan.hpp"
#include "tables/time/calendar.hpp"

namespace ipf::impl {

/// Builds a CSV file whose numbers read back exactly. NaN is an empty cell.
class Csv {
 public:
  /// Quoted if need be, and with a leading ' if a spreadsheet would take it for a formula.
  Csv& name(std::string_view text);
  Csv& plain(std::string_view text);
  Csv& number(double value);
  void end_row() { text_.back() = '\n'; }

  [[nodiscard]] const std::string& text() const { return text_; }

 private:
  std::string text_;
};

/// Brings estimates.csv up to date with the record.
void publish_estimates_csv(GrowingFile& file, const RunRecord& record, const Model& model, const OutputPlan& plan,
                           const TimeAxis& axis, bool smoothed, bool durably);

std::string forecast_csv(std::span<const Estimate> estimates, const Model& model, const OutputPlan& plan,
                         const TimeAxis& axis);
std::string truth_csv(std::span<const Observation> times, const std::vector<std::vector<double>>& truth,
                      const Model& model);

/// The time is under `time`, and again under `time_column` so that the same config reads the file.
std::string observations_csv(std::span<const Observation> observations, const Model& model,
                             const std::string& time_column);

}  // namespace ipf::impl
