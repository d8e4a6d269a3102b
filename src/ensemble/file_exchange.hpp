#pragma once

#include "core/file.hpp"
#include "ensemble/communicator.hpp"

namespace ipf::impl {

/// For members that each own a file, shared out evenly: gives each of `ancestors.size()` heirs its ancestor's. A file
/// travels once to each rank that needs it, where `new_file` names it. Collective.
std::vector<SharedFile> inherit_files(const std::vector<SharedFile>& own, std::size_t owners,
                                      std::span<const std::size_t> ancestors,
                                      const std::function<SharedFile()>& new_file, Communicator& communicator);

}  // namespace ipf::impl
