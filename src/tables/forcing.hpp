#pragma once

#include "model/language/spec.hpp"
#include "tables/rows/table.hpp"

namespace ipf::impl {

struct ForcingSource {
  TableSpec table;
  Formula value;               ///< an expression of the file's columns
  std::string index;           ///< in a long table, the column that names each row's element
  std::optional<double> fill;  ///< for missing values
  bool is_in_data = false;     ///< it has no file of its own, so a service's files add to it
  Formula data_where;          ///< if it is in the data file
};

bool has_columns_of(const ForcingSource& source, const ForcingSpec& forcing);

/// Fills in a forcing's times and values, with NaN where an element has none; or an event's occurrences.
void read_forcing_rows(const ForcingSource& source, const TimeAxis& axis, ForcingSpec& forcing,
                       std::vector<std::string>& cautions);

/// Bridges each element's gaps as the forcing is interpolated, and drops the first and last times, as far as some
/// element does not reach them. `file` is for messages.
void bridge_gaps(ForcingSpec& forcing, const std::string& file);

}  // namespace ipf::impl
