#pragma once

#include "core/file.hpp"
#include "ensemble/communicator.hpp"
#include "filter/analysis/state.hpp"
#include "model/language/spec.hpp"

namespace ipf::impl {

/// Checks a NetCDF or HDF5 file that supplies the states without an `initial`, and returns what reads a rank's part of
/// it. Particle i takes the member at (i + 1/2) / particles of the cumulative weight, so the counts need not match.
/// Members with a missing value are left out, with a caution. Collective.
InitialEnsemble open_initial_ensemble(const FilePath& path, const Origin& origin, const ModelSpec& model,
                                      Communicator& communicator, std::vector<std::string>& cautions);

}  // namespace ipf::impl
