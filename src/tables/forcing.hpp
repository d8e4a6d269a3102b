#pragma once

#include "model/language/spec.hpp"
#include "tables/rows/table.hpp"

namespace ipf::impl {

struct ForcingSource {
  TableSpec table;
  Formula value;               ///< an expression of the file's columns
  std::string index;           ///< in a long table, the column that names each row's element
  std::optional<double> fill;  ///< for missing values
};

/// Fills in a forcing's times and values. An element's gaps are bridged as the forcing is interpolated.
void read_forcing(const ForcingSource& source, const TimeAxis& axis, ForcingSpec& forcing,
                  std::vector<std::string>& cautions);

}  // namespace ipf::impl
