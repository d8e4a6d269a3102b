#include "ensemble/transposition.hpp"

namespace ipf::impl {

std::optional<std::size_t> Transposer::member_of(std::size_t rank, std::size_t round) const {
  return round < members_.count(rank) ? std::optional(members_.first(rank) + round) : std::nullopt;
}

void Transposer::move(std::span<const Strip> strips, std::size_t round, double* whole, bool to_whole) const {
  std::vector<Transfer> of_columns;
  std::vector<Transfer> of_whole;
  for (const Strip& strip : strips) {
    const Partition columns{strip.total, communicator_.size()};
    const std::size_t own = columns.count(communicator_.rank());
    for (std::size_t rank = 0; rank < communicator_.size(); ++rank) {
      if (const std::optional<std::size_t> member = member_of(rank, round); member && own > 0)
        of_columns.push_back({rank, {strip.members.row(*member), own}});
      if (member_in(round) && columns.count(rank) > 0)
        of_whole.push_back({rank, {whole + strip.offset + columns.first(rank), columns.count(rank)}});
    }
  }
  communicator_.transfer(to_whole ? of_columns : of_whole, to_whole ? of_whole : of_columns);
}

}  // namespace ipf::impl
