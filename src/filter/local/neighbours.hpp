#pragma once

#include "filter/local/factors.hpp"

namespace ipf::impl {

/// Sends each factor to the ranks that have a site within its reach.
class Router {
 public:
  /// Collective.
  Router(const Geometry& geometry, const EnsembleLayout& layout, double reach, Communicator& communicator);

  /// What this rank gets, by sender, and so in the order of the values. Collective.
  [[nodiscard]] std::vector<std::vector<double>> route(std::vector<double> factors, std::size_t length) const;

 private:
  /// It holds all of a rank's sites of one group.
  struct Box {
    std::size_t rank;
    Position low, high;
  };
  [[nodiscard]] double distance(const Box& box, const Box& other) const;
  /// Round all the factors' positions, or none if one has no position.
  [[nodiscard]] static std::optional<Box> hull_of(const std::vector<double>& factors, std::size_t length);
  /// So that a factor is not tried against every rank.
  [[nodiscard]] std::vector<Box> boxes_within(double range, const std::optional<Box>& hull) const;

  const Space& space_;
  double reach_;
  Communicator& communicator_;
  std::vector<Box> boxes_;
};

/// Finds the factors near some sites, by cells as wide as the reach, so the cost does not grow with the whole.
class Neighbours {
 public:
  Neighbours(const Space& space, double reach, std::vector<std::vector<double>> lists, std::size_t length);

  /// Each begins with its `Factor`.
  [[nodiscard]] const std::vector<const double*>& factors() const { return factors_; }

  /// In rising order, and including all within reach of any of the sites. They last until the next call.
  const std::vector<std::uint32_t>& near(std::span<const Position> sites);

 private:
  using Cell = std::array<long, 3>;
  [[nodiscard]] Cell cell_of(const Position& position) const;
  [[nodiscard]] static std::uint64_t key_of(const Cell& cell);
  void add_around(const Cell& cell, std::vector<std::uint64_t>& keys) const;

  std::vector<std::vector<double>> lists_;
  std::vector<const double*> factors_;
  Position widths_{};
  Cell counts_{};  ///< round an axis that wraps; otherwise 0
  std::array<bool, 3> is_used_{};
  std::vector<std::pair<std::uint64_t, std::uint32_t>> by_cell_;
  std::vector<std::uint32_t> everywhere_, found_;
  std::optional<std::vector<Cell>> last_cells_;
};

}  // namespace ipf::impl
