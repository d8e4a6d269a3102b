#include "ensemble/migration.hpp"

namespace ipf::impl {
namespace {

/// The local particle whose offspring fill `slot`.
std::size_t ancestor_of(const OffspringBounds& bounds, std::size_t slot) {
  return static_cast<std::size_t>(std::upper_bound(bounds.begin(), bounds.end(), slot) - bounds.begin()) - 1;
}

}  // namespace

std::vector<Shipment> plan_shipments(const Partition& partition, std::size_t first_slot, std::size_t end_slot) {
  std::vector<Shipment> shipments;
  for (std::size_t slot = first_slot; slot < end_slot; slot = shipments.back().end_slot) {
    const std::size_t rank = partition.owner(slot);
    shipments.push_back({rank, slot, std::min(end_slot, partition.first(rank + 1))});
  }
  return shipments;
}

// A parcel is its first slot, then for each ancestor the number of its copies and its values.
Parcel Migration::pack(const Shipment& shipment, const OffspringBounds& bounds) const {
  Parcel parcel{static_cast<int>(shipment.rank), {static_cast<double>(shipment.first_slot)}};
  std::size_t slot = shipment.first_slot;
  for (std::size_t i = ancestor_of(bounds, slot); slot < shipment.end_slot; ++i) {
    const std::size_t end = std::min<std::size_t>(bounds[i + 1], shipment.end_slot);
    if (end == slot) continue;
    parcel.content.push_back(static_cast<double>(end - slot));
    for (const double* row : rows_) parcel.content.push_back(row[i]);
    slot = end;
  }
  return parcel;
}

std::size_t Migration::unpack(std::span<const double> content) {
  const std::size_t first = static_cast<std::size_t>(content[0]) - partition_.first(communicator_.rank());
  std::size_t slot = first;
  for (std::size_t at = 1; at < content.size();) {
    const auto copies = static_cast<std::size_t>(content[at++]);
    for (double* row : rows_) std::fill_n(row + slot, copies, content[at++]);
    slot += copies;
  }
  return slot - first;
}

void Migration::keep(const Shipment& shipment, const OffspringBounds& bounds) {
  // Each particle marks its first slot, later ones overwriting the childless; a running maximum fills the rest.
  // Unlike a loop over copies, this has no branch to mispredict.
  const std::size_t count = shipment.end_slot - shipment.first_slot;
  const std::size_t first = ancestor_of(bounds, shipment.first_slot);
  const std::size_t last = ancestor_of(bounds, shipment.end_slot - 1);
  ancestors_.assign(count, static_cast<std::uint32_t>(first));
  for (std::size_t i = first + 1; i <= last; ++i)
    ancestors_[bounds[i] - shipment.first_slot] = static_cast<std::uint32_t>(i);
  std::uint32_t running = 0;
  for (std::uint32_t& ancestor : ancestors_) ancestor = running = std::max(running, ancestor);

  spare_row_.resize(count);
  for (double* row : rows_) {
    for (std::size_t k = 0; k < count; ++k) spare_row_[k] = row[ancestors_[k]];
    std::copy(spare_row_.begin(), spare_row_.end(), row + (shipment.first_slot - partition_.first(shipment.rank)));
  }
}

void Migration::run(const OffspringBounds& bounds, std::span<Block* const> blocks) {
  rows_.clear();
  for (Block* block : blocks) {
    for (std::size_t row = 0; row < block->rows(); ++row) rows_.push_back(block->row(row));
  }
  const std::size_t rank = communicator_.rank();
  const std::vector<Shipment> shipments = plan_shipments(partition_, bounds.front(), bounds.back());
  std::vector<Parcel> parcels;
  for (const Shipment& shipment : shipments) {
    if (shipment.rank != rank) parcels.push_back(pack(shipment, bounds));
  }
  std::size_t vacant = partition_.count(rank);
  for (const Shipment& shipment : shipments) {
    if (shipment.rank != rank) continue;
    keep(shipment, bounds);
    vacant -= shipment.end_slot - shipment.first_slot;
  }
  communicator_.exchange(
      parcels, [&] { return vacant > 0; }, [&](std::span<const double> content) { vacant -= unpack(content); });
}

}  // namespace ipf::impl
