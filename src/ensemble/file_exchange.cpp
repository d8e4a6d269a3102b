#include <array>
#include <map>

#include "ensemble/migration.hpp"
#include "ensemble/partition.hpp"

namespace ipf::impl {

// All ranks go through the heirs in one order, so that none waits for ever. A failure waits until the end.
std::vector<SharedFile> inherit_files(const std::vector<SharedFile>& own, std::size_t owners,
                                      std::span<const std::size_t> ancestors,
                                      const std::function<SharedFile()>& new_file, Communicator& communicator) {
  const std::size_t rank = communicator.rank();
  const Partition before{owners, communicator.size()};
  const Partition after{ancestors.size(), communicator.size()};
  std::vector<double> sizes;
  communicator.collectively([&] {
    for (const SharedFile& file : own) sizes.push_back(static_cast<double>(std::filesystem::file_size(*file)));
    if (after.count(rank) > 0) new_file();
  });
  sizes = communicator.gather_everywhere(sizes);
  std::map<std::pair<std::size_t, std::size_t>, SharedFile> moved;  // by ancestor and receiver
  std::vector<SharedFile> result;
  bool is_whole = true;
  for (std::size_t heir = 0; heir < ancestors.size(); ++heir) {
    const std::size_t ancestor = ancestors[heir];
    const std::size_t sender = before.owner(ancestor);
    const std::size_t receiver = after.owner(heir);
    if (sender != rank && receiver != rank) continue;
    const auto [entry, is_new] = moved.try_emplace({ancestor, receiver});
    if (is_new) entry->second = sender == rank ? own[ancestor - before.first(rank)] : new_file();
    const auto bytes = static_cast<std::size_t>(sizes[ancestor]);
    if (is_new && receiver != rank)
      is_whole &= read_words(*entry->second, bytes, [&](std::size_t /*first*/, std::span<double> words) {
        communicator.transfer(std::array{Transfer{receiver, words}}, {});
      });
    if (is_new && sender != rank)
      is_whole &= write_words(*entry->second, bytes, [&](std::size_t /*first*/, std::span<double> words) {
        communicator.transfer({}, std::array{Transfer{sender, words}});
      });
    if (receiver == rank) result.push_back(entry->second);
  }
  communicator.collectively([&] {
    if (!is_whole)
      throw RunError(
          fmt::format("rank {} could not pass on a restart file; check the free space of the working folders", rank));
  });
  return result;
}

}  // namespace ipf::impl
