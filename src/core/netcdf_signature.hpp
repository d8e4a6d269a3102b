#pragma once

// What can be told of a NetCDF or HDF5 file from its first bytes, without the library.

#include "core/file.hpp"

namespace ipf::impl {

/// Whether a file is marked as NetCDF or HDF5.
bool is_netcdf(const FilePath& file);

/// Whether such a file is shorter than its header says. netCDF-C would read the rest of a classic one as zeros.
bool is_cut_short(const FilePath& file);

}  // namespace ipf::impl
