#pragma once

#include "tables/array_file.hpp"

namespace ipf::impl {

/// Fills in a parameter's values and axes from a list or a matrix, with or without a header and row names.
void read_text_array(const ArraySource& source, const std::vector<LabelledAxis>& labelled, ParameterSpec& parameter,
                     std::vector<std::string>& cautions);

}  // namespace ipf::impl
