#pragma once

#include <optional>

#include "core/block.hpp"
#include "ensemble/communicator.hpp"
#include "ensemble/partition.hpp"

namespace ipf::impl {

/// A stretch of a member's numbers, as it is kept between forecasts: each rank has some columns, of all the members.
struct Strip {
  View members;        ///< a row for each, with this rank's columns
  std::size_t total;   ///< columns on all ranks
  std::size_t offset;  ///< of the stretch, in a whole member
};

/// Brings whole members to the ranks that run them, and takes them back. Each rank has one member in each *round*, so
/// that it never holds more. Every call but the accessors is collective.
class Transposer {
 public:
  Transposer(std::size_t members, Communicator& communicator)
      : members_{members, communicator.size()}, communicator_(communicator) {}

  [[nodiscard]] std::size_t rounds() const { return members_.count(0); }
  /// This rank's, if it has one.
  [[nodiscard]] std::optional<std::size_t> member_in(std::size_t round) const {
    return member_of(communicator_.rank(), round);
  }

  void collect(std::span<const Strip> strips, std::size_t round, double* whole) const {
    move(strips, round, whole, true);
  }
  void deliver(std::span<const Strip> strips, std::size_t round, double* whole) const {
    move(strips, round, whole, false);
  }

 private:
  [[nodiscard]] std::optional<std::size_t> member_of(std::size_t rank, std::size_t round) const;
  void move(std::span<const Strip> strips, std::size_t round, double* whole, bool to_whole) const;

  Partition members_;
  Communicator& communicator_;
};

}  // namespace ipf::impl
