#pragma once

#include "inference/setup.hpp"

namespace ipf::impl {

/// The forcings that are columns of the data, as a service's files add to them. What a file gives them is one list of
/// numbers, so that it can be broadcast and put in the journal. No call is collective.
class DeliveredForcings {
 public:
  explicit DeliveredForcings(Setup& setup) : setup_(setup), kept_(setup.growing_forcings) {}

  /// A file's rows after the time that is `assimilated`.
  std::vector<double> read(const FilePath& file, std::optional<double> assimilated,
                           std::vector<std::string>& cautions) const;

  /// Gives the model the rows that are kept, and these.
  void try_out(std::span<const double> rows = {});
  void keep(std::span<const double> rows);
  /// Goes back to the data file's rows, and these, which may be those of many files.
  void restore(std::span<const double> rows);

 private:
  Setup& setup_;
  std::vector<GrowingForcing> kept_;
};

}  // namespace ipf::impl
