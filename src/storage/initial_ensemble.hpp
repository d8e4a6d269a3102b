#pragma once

#include "filter/state.hpp"
#include "model/spec.hpp"
#include "storage/files.hpp"

namespace ipf::impl {

/// Checks an HDF5 file that supplies the states without an `initial`, and returns what reads a rank's part of it.
/// Particle i takes the member at (i + 1/2) / particles of the cumulative weight, so the counts need not match.
InitialEnsemble open_initial_ensemble(const FilePath& path, const Origin& origin, const ModelSpec& model);

}  // namespace ipf::impl
