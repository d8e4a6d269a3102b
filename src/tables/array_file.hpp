#pragma once

#include "model/language/spec.hpp"
#include "tables/rows/table.hpp"

namespace ipf::impl {

/// A file that holds a parameter's numbers.
struct ArraySource {
  std::size_t parameter;  ///< its place in the spec
  TableSpec table;
  std::string variable;        ///< of a NetCDF file, or a column of a text file
  std::string index;           ///< the column of a text file that names each row's element
  std::optional<double> fill;  ///< for missing values
};

/// Fills in the parameter's values and axes.
void read_array(const ArraySource& source, const ModelSpec& model, ParameterSpec& parameter,
                std::vector<std::string>& cautions);

}  // namespace ipf::impl
