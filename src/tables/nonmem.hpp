#pragma once

// NONMEM's layout has doses and samples in one table, with fixed names for the columns that tell them apart.

#include "tables/forcing.hpp"

namespace ipf::impl {

/// Whether each row is a sample. All are, unless the table has the columns AMT and DV.
std::vector<bool> nonmem_samples(Table& table);

/// An event's `where`, in which an empty code, such as a RATE, is 0 if the event's value uses the column AMT.
Formula where_in_nonmem(const ForcingSource& source);

/// What the layout says of an event's rows. It says nothing unless the event's value uses the column AMT.
class NonmemDoses {
 public:
  NonmemDoses(Table& table, const ForcingSource& source);

  [[nodiscard]] bool is_dose(std::size_t row) const;
  [[nodiscard]] bool has_amount(std::size_t row) const {
    return !amounts_.empty() && amounts_[row] != 0 && is_dose(row);
  }
  /// Its own, and those of its additional doses.
  [[nodiscard]] std::vector<double> times_of(std::size_t row, double time) const;
  /// Refuses rows that mean more than an amount at a time, unless the event heeds the column that says so.
  void require_plain_doses(std::span<const std::size_t> rows) const;
  /// Empty without a column ID.
  [[nodiscard]] std::string subject_in(std::size_t row) const { return subjects_.empty() ? "" : subjects_[row]; }
  [[nodiscard]] std::set<std::string> subjects_in(std::span<const std::size_t> rows) const;

 private:
  [[nodiscard]] bool heeds(const std::string& column) const;

  Table& table_;
  std::vector<std::string> heeded_;
  std::vector<double> amounts_, kinds_, additional_, intervals_;
  std::vector<std::string> subjects_;
};

}  // namespace ipf::impl
