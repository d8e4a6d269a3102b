#pragma once

#include "model/language/spec.hpp"

namespace ipf::impl {

/// For a model with a program: finds its first restarts, and from them its states' variables, shapes, coordinates and
/// land.
void read_restart_layout(ModelSpec& model);

}  // namespace ipf::impl
