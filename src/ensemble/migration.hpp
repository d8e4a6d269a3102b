#pragma once

#include "core/block.hpp"
#include "core/file.hpp"
#include "ensemble/communicator.hpp"
#include "ensemble/partition.hpp"
#include "ensemble/resampling.hpp"

namespace ipf::impl {

/// The offspring of one rank's particles that fill consecutive slots on one rank.
struct Shipment {
  std::size_t rank;
  std::size_t first_slot, end_slot;
  bool operator==(const Shipment&) const = default;
};

/// Who gets the offspring in slots first ... end. A pure function, apart from the sending.
std::vector<Shipment> plan_shipments(const Partition& partition, std::size_t first_slot, std::size_t end_slot);

/// Replaces particles by their offspring. Each distinct ancestor travels once to each rank that needs it.
class Migration {
 public:
  Migration(Communicator& communicator, Partition partition) : communicator_(communicator), partition_(partition) {}

  /// `blocks` hold everything that belongs to this rank's particles.
  void run(const OffspringBounds& bounds, std::span<Block* const> blocks);

 private:
  [[nodiscard]] Parcel pack(const Shipment& shipment, const OffspringBounds& bounds) const;
  std::size_t unpack(std::span<const double> content);
  void keep(const Shipment& shipment, const OffspringBounds& bounds);

  Communicator& communicator_;
  Partition partition_;
  std::vector<double*> rows_;
  std::vector<std::uint32_t> ancestors_;
  std::vector<double> spare_row_;
};

/// For members that each own a file, shared out evenly: gives each of `ancestors.size()` heirs its ancestor's. A file
/// travels once to each rank that needs it, where `new_file` names it. Collective.
std::vector<SharedFile> inherit_files(const std::vector<SharedFile>& own, std::size_t owners,
                                      std::span<const std::size_t> ancestors,
                                      const std::function<SharedFile()>& new_file, Communicator& communicator);

}  // namespace ipf::impl
