#pragma once

// What a model asks of a row of data.

#include "model/evaluation/evaluator.hpp"

namespace ipf::impl {

/// Drops the values whose distribution lacks a column, and puts a limit in the place of any value past it. Returns why
/// the row cannot be used, or nothing. Without `has_values` they are only marks for those to be simulated.
std::string admit_row(Evaluator& evaluator, double time, Row& row, bool has_values = true);

std::string objection_to_value(const Observed& observed, std::size_t element, double value, const std::string& cause);

/// For `count` of an observation's values from `first`, on the row last entered: whether each is at or past a limit.
std::vector<bool> censored_values(Evaluator& evaluator, const Observed& observed, const Row& row, std::size_t first,
                                  std::size_t count);
/// Puts those at their limits.
void apply_limits(Evaluator& evaluator, const Observed& observed, Row& row);

/// Puts the rows of one time in an order of their own, so that the file's order cannot change a bit of the result.
void order_rows(Observation& observation);

/// The columns that say where a row's values were taken.
std::vector<const Column*> place_columns(const Symbols& symbols);
/// A label, or else the number.
std::string cell_text(const Column& column, double value);

}  // namespace ipf::impl
