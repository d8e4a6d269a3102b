#pragma once

// Whole files inside an archive: one for each member, shared out as the members are. Every call is collective.

#include "storage/hdf5/hdf5_file.hpp"

namespace ipf::impl {

/// Adds this rank's files to what is to be written.
void add_files(Hdf5File::Work& work, const std::vector<SharedFile>& files, Communicator& communicator);

/// Checks this rank's share of an archive's files, if it has any, and throws Damaged. With `new_file`, also copies them
/// out. Not collective.
std::vector<SharedFile> read_files(const Hdf5File& archive, const Communicator& communicator,
                                   const std::function<SharedFile()>& new_file = {});

}  // namespace ipf::impl
