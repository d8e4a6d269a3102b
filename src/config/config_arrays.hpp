#pragma once

// The parts of a config that give shapes: the grid, sizes and labels, and parameters that are arrays.

#include "config/section.hpp"

namespace ipf::impl {

void read_parameter(const Entry& entry, Config& config);
void read_grid(const Entry& entry, ModelSpec& model);

/// From the keys `size`, `labels` and `grid`.
Axes read_axes(const Entry& entry, ModelSpec& model);

/// A number that may use parameters, which can then no longer change.
double read_structural_number(const Entry& entry, ModelSpec& model);

}  // namespace ipf::impl
