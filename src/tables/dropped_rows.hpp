#pragma once

#include "tables/rows/timed_table.hpp"

namespace ipf::impl {

/// Of the rows that `where` drops after `previous`, those that are reports of the same series as the kept ones, and so
/// still end a total. They are in order of time. `cautions` gets what was taken for what.
std::vector<std::size_t> dropped_reports(const TimedTable& source, double previous, const TimeAxis& axis,
                                         std::vector<std::string>& cautions);

/// The median distance between some times, or 0 if there is none.
double usual_gap(std::span<const double> times);

}  // namespace ipf::impl
