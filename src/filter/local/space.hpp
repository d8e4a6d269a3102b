#pragma once

// filter/local/ estimates large states site by site. A *site* is a position with the states that lie there, and only
// the observed values within a radius of it count. docs/local.md explains the method.

#include <array>

#include "model/evaluation/evaluator.hpp"

namespace ipf::impl {

using Position = std::array<double, 3>;

/// Where distances are measured: a box some of whose axes wrap. The Earth is the surface of a ball in it, in km.
struct Space {
  static constexpr Position nowhere{not_a_number, not_a_number, not_a_number};

  Position periods{infinity, infinity, infinity};
  std::array<GridAxis::Kind, 3> kinds{};

  [[nodiscard]] bool is_sphere() const;
  /// From coordinates as the user gives them. On an axis that wraps, the result lies within the first period.
  [[nodiscard]] Position position_of(Position coordinates) const;
  /// The shortest way.
  [[nodiscard]] Position offset(const Position& from, const Position& to) const;
  [[nodiscard]] double distance(const Position& a, const Position& b) const;
  [[nodiscard]] Position moved(const Position& from, const Position& offset) const;
  /// The straight distance that a radius stands for.
  [[nodiscard]] double reach_of(double radius) const;
};

/// States of one shape that lie at the same positions. Each is a *field*.
struct SiteGroup {
  std::size_t sites;
  std::vector<std::size_t> fields;  ///< the first row of each
  const StateSpec* first;           ///< null for the one site of a model that has no positions
  std::vector<Position> given;      ///< unless they follow from the grid or the index
};

/// The sites of a model's states.
class Geometry {
 public:
  explicit Geometry(Evaluator& evaluator);

  [[nodiscard]] const Space& space() const { return space_; }
  [[nodiscard]] const std::vector<SiteGroup>& groups() const { return groups_; }
  /// The rows of the states that have no position.
  [[nodiscard]] const std::vector<std::size_t>& unplaced() const { return unplaced_; }
  [[nodiscard]] bool has_positions() const { return groups_[0].first != nullptr; }

  [[nodiscard]] Position position(const SiteGroup& group, std::size_t site) const;
  /// The distances between neighbouring points, along each axis of the grid or the ring; none without those.
  [[nodiscard]] const std::vector<double>& spacings() const { return spacings_; }
  /// The group of the state that begins at a row; null if it has no position.
  [[nodiscard]] const SiteGroup* group_of(std::size_t first_row) const;

 private:
  void choose_space(const ModelSpec& spec);
  [[nodiscard]] std::vector<Position> given_positions(const StateSpec& state, Evaluator& evaluator) const;

  Space space_;
  std::size_t rank_ = 0;  ///< how many coordinates a position has
  std::vector<SiteGroup> groups_;
  std::vector<std::size_t> unplaced_;
  std::vector<double> spacings_;
};

}  // namespace ipf::impl
