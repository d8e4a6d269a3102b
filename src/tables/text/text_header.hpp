#pragma once

#include "tables/text/text_lines.hpp"

namespace ipf::impl {

/// Finds the delimiter and the columns' names, and moves on past any header.
void find_columns(TextLines& text);

}  // namespace ipf::impl
