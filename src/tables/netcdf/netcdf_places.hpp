#pragma once

// Matches a variable's elements to a model's array: by the names of its dimensions, their coordinates or their labels.

#include <functional>

#include "core/sequence.hpp"
#include "model/language/spec.hpp"
#include "tables/netcdf/netcdf_file.hpp"

namespace ipf::impl {

/// Bounds the memory of one read from a variable.
constexpr std::size_t values_at_once = 1U << 20U;

/// Whether a variable is a longitude or a latitude, by its name, its standard name or its units.
GridAxis::Kind kind_of_variable(const NetcdfVariable& variable);

/// A variable without one of its dimensions, such as time or the members.
struct StoredArray {
  const NetcdfFile& file;
  const NetcdfVariable& variable;
  std::size_t left_out;  ///< the rank, for none

  [[nodiscard]] std::size_t size() const;
  /// Its axes longer than 1, with labels where a text variable runs along one, or numbers that are labels.
  [[nodiscard]] Axes axes(const std::vector<LabelledAxis>& labelled) const;
  /// Whether its dimensions are the grid's, by their names or their lengths.
  [[nodiscard]] bool lies_on(const Axes& grid) const;
  /// Where each of these places of the model's array is stored. Refuses a variable that does not hold them.
  [[nodiscard]] std::vector<std::size_t> find(const Axes& wanted, const Sequence<long>& places) const;
  [[nodiscard]] std::vector<std::size_t> find_all(const Axes& wanted) const;
  /// A caution if one index runs through a field, and no further than along one of its axes; or nothing.
  [[nodiscard]] std::string doubt_about(const Axes& wanted, const Sequence<long>& places) const;

  /// Passes on each index of the dimension that is left out, from `first` to `end`, with the values at those places.
  void read(const std::vector<std::size_t>& stored, std::size_t first, std::size_t end,
            const std::function<void(std::size_t, const std::vector<double>&)>& visit) const;
};

}  // namespace ipf::impl
