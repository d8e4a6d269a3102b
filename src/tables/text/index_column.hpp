#pragma once

#include "tables/rows/table.hpp"

namespace ipf::impl {

/// A column that names elements of an array, by their labels or their indices.
class IndexColumn {
 public:
  IndexColumn(Table& table, std::size_t column, const Labels& labels, bool admits_others = false);

  /// NaN if the cell is missing. Refuses an unknown label, so rows that are left out may hold any;
  /// but with `admits_others` that is `Column::other_text`.
  [[nodiscard]] double at(std::size_t row) const;

 private:
  const Table* table_;
  std::size_t column_;
  const Labels* labels_;
  bool admits_others_;
  std::vector<std::string> cells_, missing_codes_;
  std::map<double, double> by_number_;  ///< the labels that are numbers; if any is, no cell is an index
};

}  // namespace ipf::impl
