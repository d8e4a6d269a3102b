#pragma once

#include "model/language/spec.hpp"
#include "tables/rows/table.hpp"

namespace ipf::impl {

/// A table with the model time of each row, and the rows that pass its filter, in order of time.
struct TimedTable {
  /// With a model, a time that lies on one of its steps to the precision in which it was stored is put there.
  TimedTable(const TableSpec& spec, const TimeAxis& axis, std::vector<std::string> wanted,
             const ModelSpec* model = nullptr);

  std::unique_ptr<Table> table;
  std::vector<double> times;
  std::vector<std::size_t> rows;

 private:
  void read_dates(const TableSpec& spec, const TimeAxis& axis, const ModelSpec* model);
  void read_numbers(const TableSpec& spec, const ModelSpec* model);
};

}  // namespace ipf::impl
