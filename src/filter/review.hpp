#pragma once

#include "core/warnings.hpp"
#include "filter/estimate.hpp"
#include "filter/settings.hpp"

namespace ipf::impl {

bool is_collapse(double ess, std::size_t particles);

/// Adds the warnings that one cycle calls for, and returns those that were kept.
std::vector<std::string> review(const Report& report, const std::string& time, const Model& model,
                                const FilterSettings& settings, Warnings& warnings);

}  // namespace ipf::impl
