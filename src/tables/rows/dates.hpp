#pragma once

#include "tables/rows/table.hpp"

namespace ipf::impl {

/// The dates that a table's time columns spell out, as instants.
std::vector<double> written_dates(Table& table, const TableSpec& spec, const TimeAxis& axis);

/// Each row's instant. Its zone is the one in its date, or else the spec's, or else UTC.
std::vector<double> zoned_instants(const std::vector<ClockReading>& readings, Table& table, const TableSpec& spec);

}  // namespace ipf::impl
