#pragma once

#include "core/file.hpp"
#include "model/language/spec.hpp"

namespace ipf::impl {

/// A file that holds a parameter's numbers.
struct ArraySource {
  std::size_t parameter;  ///< its place in the spec
  FilePath file;
  std::string variable;        ///< of a NetCDF file, or a column of a text file
  std::optional<double> fill;  ///< for missing values
};

/// Fills in the parameter's values and axes. Text is a list or a matrix, with or without a header and row names.
void read_array(const ArraySource& source, const ModelSpec& model, ParameterSpec& parameter);

}  // namespace ipf::impl
