#include "model/evaluation/rows.hpp"

#include <algorithm>
#include <cmath>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

/// NaN, which no value is past, where there is none.
std::vector<double> limits_of(Evaluator& evaluator, const Observed& observed, const std::optional<Expr>& limit,
                              std::size_t first, std::size_t count) {
  return limit ? evaluator.evaluate(*limit, observed.indices, first, count) : std::vector(count, not_a_number);
}

std::vector<double> limits_of(Evaluator& evaluator, const Observed& observed, const std::optional<Expr>& limit) {
  return limits_of(evaluator, observed, limit, 0, observed.size());
}

std::string broken_requirement(Evaluator& evaluator, const Observed& observed, const Row& row) {
  for (const Requirement& requirement : observed.requirements) {
    if (requirement.rule == Requirement::Rule::inexact && evaluator.allows_exact_values) continue;
    Exprs indices = evaluator.arrays().own(observed.indices);
    for (const Expr index : evaluator.arrays().indices_in(requirement.value)) {
      if (std::ranges::count(indices, index) == 0) indices.push_back(index);  // of a sum
    }
    const std::vector<double> values = evaluator.evaluate(requirement.value, indices);
    for (std::size_t k = 0; k < values.size(); ++k) {
      const std::size_t element = k / (values.size() / observed.size());
      const std::string objection =
          std::isnan(row[observed.values.positions[element]]) ? "" : requirement.objection(values[k]);
      if (!objection.empty()) return fmt::format("for {}, {}", observed.values.name_of(element), objection);
    }
  }
  const Channel& element = observed.element;
  if (!element.below || !element.above) return "";
  const std::vector<double> below = limits_of(evaluator, observed, element.below);
  const std::vector<double> above = limits_of(evaluator, observed, element.above);
  for (std::size_t k = 0; k < observed.size(); ++k) {
    if (below[k] >= above[k] && !std::isnan(row[observed.values.positions[k]]))
      return fmt::format("for {}, censored_below is not less than censored_above", observed.values.name_of(k));
  }
  return "";
}

std::string impossible_value_in(Evaluator& evaluator, const Observed& observed, const Row& row) {
  const Expr first_argument = observed.element.distribution.arguments[0];
  const bool knows_trials = has_trials(observed.family()) && !first_argument.varies();
  const std::vector<double> trials =
      knows_trials ? evaluator.evaluate(first_argument, observed.indices) : std::vector<double>();
  const auto classes = static_cast<double>(observed.element.distribution.arguments.size());
  for (std::size_t k = 0; k < observed.size(); ++k) {
    const double value = row[observed.values.positions[k]];
    if (std::isnan(value)) continue;
    std::string objection = impossible_value(observed.family(), value);
    if (knows_trials && value > trials[k])
      objection = fmt::format("a count cannot exceed its {} trials", round_trip(trials[k]));
    if (observed.family() == Family::categorical && value >= classes)
      objection = fmt::format("the classes are numbered from 0 to {}", classes - 1);
    if (!objection.empty()) return objection_to_value(observed, k, value, objection);
  }
  return "";
}

}  // namespace

std::string objection_to_value(const Observed& observed, std::size_t element, double value, const std::string& cause) {
  return fmt::format("{}{} is {}, but {}", observed.values.name_of(element),
                     observed.source ? " = " + observed.spec->value.text : "", round_trip(value), cause);
}

std::string admit_row(Evaluator& evaluator, double time, Row& row, bool has_values) {
  evaluator.enter_row(time, row);
  for (const Observed& observed : evaluator.model().observed()) {
    if (!observed.lacks_input.is_zero()) {
      for (std::size_t k = 0; const double lacks : evaluator.evaluate(observed.lacks_input, observed.indices)) {
        double& value = row[observed.values.positions[k++]];
        if (lacks != 0) value = not_a_number;
      }
    }
    if (has_values) apply_limits(evaluator, observed, row);
    std::string objection = broken_requirement(evaluator, observed, row);
    if (objection.empty() && has_values) objection = impossible_value_in(evaluator, observed, row);
    if (objection.empty() && observed.covariance) {
      evaluator.enter_row(time, row);
      const std::string cause = evaluator.objection_to_covariance(*observed.covariance);
      if (!cause.empty()) objection = fmt::format("for {}, {}", observed.spec->name, cause);
    }
    if (!objection.empty()) return objection;
  }
  return "";
}

std::vector<bool> censored_values(Evaluator& evaluator, const Observed& observed, const Row& row, std::size_t first,
                                  std::size_t count) {
  std::vector<bool> censored(count);
  if (!observed.element.below && !observed.element.above) return censored;
  const std::vector<double> below = limits_of(evaluator, observed, observed.element.below, first, count);
  const std::vector<double> above = limits_of(evaluator, observed, observed.element.above, first, count);
  for (std::size_t k = 0; k < count; ++k) {
    const double value = row[observed.values.positions[first + k]];
    censored[k] = value <= below[k] || value >= above[k];
  }
  return censored;
}

void apply_limits(Evaluator& evaluator, const Observed& observed, Row& row) {
  if (!observed.element.below && !observed.element.above) return;
  const std::vector<double> below = limits_of(evaluator, observed, observed.element.below);
  const std::vector<double> above = limits_of(evaluator, observed, observed.element.above);
  for (std::size_t k = 0; k < observed.size(); ++k) {
    double& value = row[observed.values.positions[k]];
    value = value < below[k] ? below[k] : (value > above[k] ? above[k] : value);
  }
}

void order_rows(Observation& observation) {
  const auto before = [](double a, double b) { return a < b || (std::isnan(b) && !std::isnan(a)); };
  std::ranges::sort(observation.rows,
                    [&](const Row& a, const Row& b) { return std::ranges::lexicographical_compare(a, b, before); });
}

std::vector<const Column*> place_columns(const Symbols& symbols) {
  std::vector<const Column*> found;
  for (const Column& column : symbols.columns) {
    if (column.gives_place && column.axes.empty()) found.push_back(&column);
  }
  return found;
}

std::string cell_text(const Column& column, double value) {
  if (std::isnan(value)) return "";
  if (column.is_compared && value == Column::other_text) {
    std::string text = "other";
    while (column.labels->find(text)) text += '_';
    return text;
  }
  const bool has_label = column.labels && value >= 0 && value < static_cast<double>(column.labels->names().size());
  return has_label ? column.labels->names()[static_cast<std::size_t>(value)] : round_trip(value);
}

}  // namespace ipf::impl
