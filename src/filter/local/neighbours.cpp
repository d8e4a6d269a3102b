#include "filter/local/neighbours.hpp"

#include <cmath>

namespace ipf::impl {
namespace {

Position position_in(const double* factor) { return {factor[0], factor[1], factor[2]}; }

constexpr std::size_t extent_entry = offsetof(Factor, extent) / sizeof(double);
constexpr std::size_t home_entry = offsetof(Factor, is_at_home) / sizeof(double);

void widen(Position& low, Position& high, const Position& point) {
  for (std::size_t k = 0; k < point.size(); ++k)
    std::tie(low[k], high[k]) = std::pair(std::min(low[k], point[k]), std::max(high[k], point[k]));
}

}  // namespace

Router::Router(const Geometry& geometry, const EnsembleLayout& layout, double reach, Communicator& communicator)
    : space_(geometry.space()), reach_(reach), communicator_(communicator) {
  std::vector<double> own;
  for (std::size_t group = 0; group < geometry.groups().size(); ++group) {
    if (layout.site_count(group) == 0) continue;
    Box box{communicator.rank(), {infinity, infinity, infinity}, {-infinity, -infinity, -infinity}};
    for (std::size_t k = 0; k < layout.site_count(group); ++k)
      widen(box.low, box.high, geometry.position(geometry.groups()[group], layout.first_site(group) + k));
    own.insert(own.end(), {static_cast<double>(box.rank), box.low[0], box.low[1], box.low[2], box.high[0], box.high[1],
                           box.high[2]});
  }
  const std::vector<double> all = communicator.gather_everywhere(own);
  for (std::size_t k = 0; k < all.size(); k += 7)
    boxes_.push_back({static_cast<std::size_t>(all[k]), position_in(&all[k + 1]), position_in(&all[k + 4])});
}

double Router::distance(const Box& box, const Box& other) const {
  double squares = 0;
  for (std::size_t k = 0; k < box.low.size(); ++k) {
    const double direct = std::max({0.0, other.low[k] - box.high[k], box.low[k] - other.high[k]});
    const double round_about =
        space_.periods[k] - (std::max(box.high[k], other.high[k]) - std::min(box.low[k], other.low[k]));
    const double gap = std::max(0.0, std::min(direct, round_about));
    squares += gap * gap;
  }
  return std::sqrt(squares);
}

std::optional<Router::Box> Router::hull_of(const std::vector<double>& factors, std::size_t length) {
  Box hull{0, {infinity, infinity, infinity}, {-infinity, -infinity, -infinity}};
  for (std::size_t at = 0; at < factors.size(); at += length) {
    if (std::isnan(factors[at])) return std::nullopt;
    widen(hull.low, hull.high, position_in(&factors[at]));
  }
  return hull;
}

std::vector<Router::Box> Router::boxes_within(double range, const std::optional<Box>& hull) const {
  std::vector<Box> near;
  std::ranges::copy_if(boxes_, std::back_inserter(near),
                       [&](const Box& box) { return !hull || !(distance(box, *hull) > 1.000001 * range); });
  return near;
}

// A factor is at home on the nearest rank, which must get its neighbours too. So all go a margin further than they
// reach.
std::vector<std::vector<double>> Router::route(std::vector<double> factors, std::size_t length) const {
  std::vector<std::vector<double>> parcels(communicator_.size());
  std::vector<std::uint32_t> homes;
  const std::optional<Box> hull = parcels.size() > 1 && !factors.empty() ? hull_of(factors, length) : std::nullopt;
  double farthest_home = infinity;
  if (hull) {
    for (const Box& box : boxes_) farthest_home = std::min(farthest_home, distance(box, *hull));
    farthest_home += Space().distance(hull->low, hull->high);
  }
  std::vector<Box> near = boxes_within(farthest_home, hull);
  double margin = 0;
  double widest = 0;
  for (std::size_t at = 0; at < factors.size() && parcels.size() > 1; at += length) {
    const Box point{0, position_in(&factors[at]), position_in(&factors[at])};
    const bool is_placed = !std::isnan(factors[at]);
    const Box& nearest = is_placed
                             ? *std::ranges::min_element(near, {}, [&](const Box& box) { return distance(box, point); })
                             : boxes_[0];
    if (is_placed) margin = std::max(margin, distance(nearest, point));
    widest = std::max(widest, factors[at + extent_entry]);
    homes.push_back(static_cast<std::uint32_t>(nearest.rank));
  }
  const double limit = 1.000001 * (reach_ + communicator_.max(margin));
  near = boxes_within(limit + widest, hull);
  std::size_t kept = 0;  // this rank's own stay where they are
  for (std::size_t at = 0, k = 0; at < factors.size(); at += length, ++k) {
    const Box point{0, position_in(&factors[at]), position_in(&factors[at])};
    bool stays = parcels.size() == 1;
    for (std::size_t b = 0, last = parcels.size(); b < near.size() && parcels.size() > 1; ++b) {
      const std::size_t rank = near[b].rank;
      if (rank == last ||
          (!std::isnan(factors[at]) && distance(near[b], point) > limit + 1.000001 * factors[at + extent_entry]))
        continue;
      factors[at + home_entry] = homes[k] == (last = rank) ? 1 : 0;
      stays |= rank == communicator_.rank();
      if (rank != communicator_.rank()) parcels[rank].insert(parcels[rank].end(), &factors[at], &factors[at] + length);
    }
    if (!stays) continue;
    factors[at + home_entry] = homes.empty() || homes[k] == communicator_.rank() ? 1 : 0;
    if (kept != at) std::copy_n(&factors[at], length, &factors[kept]);
    kept += length;
  }
  factors.resize(kept);
  parcels[communicator_.rank()] = std::move(factors);
  return communicator_.all_to_all(std::move(parcels));
}

Neighbours::Neighbours(const Space& space, double reach, std::vector<std::vector<double>> lists, std::size_t length)
    : lists_(std::move(lists)) {
  double widest = 0;
  for (const std::vector<double>& list : lists_) {
    for (std::size_t at = 0; at < list.size(); at += length) widest = std::max(widest, list[at + extent_entry]);
  }
  reach += widest;
  for (std::size_t k = 0; k < widths_.size(); ++k) {
    const double count = std::clamp(std::floor(space.periods[k] / (1.000001 * reach)), 1.0, 1e15);
    counts_[k] = space.periods[k] < infinity ? static_cast<long>(count) : 0;
    widths_[k] = space.periods[k] < infinity ? space.periods[k] / count : 1.000001 * reach;
  }
  for (const std::vector<double>& list : lists_) {
    for (std::size_t at = 0; at < list.size(); at += length) {
      const auto number = static_cast<std::uint32_t>(factors_.size());
      factors_.push_back(&list[at]);
      if (std::isnan(list[at])) {
        everywhere_.push_back(number);
        continue;
      }
      const Cell cell = cell_of(position_in(&list[at]));
      for (std::size_t k = 0; k < cell.size(); ++k) is_used_[k] |= cell[k] != 0;
      by_cell_.emplace_back(key_of(cell), number);
    }
  }
  if (!std::ranges::is_sorted(by_cell_)) std::ranges::sort(by_cell_);
}

Neighbours::Cell Neighbours::cell_of(const Position& position) const {
  Cell cell{};
  for (std::size_t k = 0; k < cell.size(); ++k) {
    cell[k] = static_cast<long>(std::clamp(std::floor(position[k] / widths_[k]), -1e15, 1e15));
    if (counts_[k] > 0) cell[k] = std::min(cell[k], counts_[k] - 1);
  }
  return cell;
}

/// Two cells that shared a key would only cost time.
std::uint64_t Neighbours::key_of(const Cell& cell) {
  return (static_cast<std::uint64_t>(cell[0]) << 32U) + (static_cast<std::uint64_t>(cell[1]) << 16U) +
         static_cast<std::uint64_t>(cell[2]);
}

void Neighbours::add_around(const Cell& cell, std::vector<std::uint64_t>& keys) const {
  std::array<std::array<long, 3>, 3> along{};
  std::array<std::size_t, 3> found{};
  for (std::size_t k = 0; k < cell.size(); ++k) {
    for (long other = cell[k] - 1; other <= cell[k] + 1; ++other) {
      const bool is_past_an_end = counts_[k] > 0 && (other < 0 || other >= counts_[k]);
      const long wrapped = is_past_an_end ? (other + counts_[k]) % counts_[k] : other;
      if (is_used_[k] || wrapped == 0) along[k][found[k]++] = wrapped;
    }
  }
  for (const long x : std::span(along[0]).first(found[0])) {
    for (const long y : std::span(along[1]).first(found[1])) {
      for (const long z : std::span(along[2]).first(found[2])) keys.push_back(key_of({x, y, z}));
    }
  }
}

const std::vector<std::uint32_t>& Neighbours::near(std::span<const Position> sites) {
  std::vector<Cell> cells;
  for (const Position& site : sites) {
    if (std::isnan(site[0])) continue;
    if (const Cell cell = cell_of(site); std::ranges::count(cells, cell) == 0) cells.push_back(cell);
  }
  if (last_cells_ == cells) return found_;
  std::vector<std::uint64_t> keys;
  for (const Cell& cell : cells) add_around(cell, keys);
  std::ranges::sort(keys);
  keys.erase(std::unique(keys.begin(), keys.end()), keys.end());
  found_ = everywhere_;
  for (const std::uint64_t key : keys) {
    for (auto entry = std::ranges::lower_bound(by_cell_, std::pair(key, 0U));
         entry != by_cell_.end() && entry->first == key; ++entry)
      found_.push_back(entry->second);
  }
  if (!std::ranges::is_sorted(found_)) std::ranges::sort(found_);
  last_cells_ = std::move(cells);
  return found_;
}

}  // namespace ipf::impl
