#include "storage/archive.hpp"

#include <algorithm>

#include "core/digest.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

/// A sum of terms that each depend on a value and its place, so ranks can add their parts in any order.
std::uint64_t checksum(std::span<const double> values, std::size_t first_place) {
  std::uint64_t sum = 0;
  std::uint64_t place = first_place * golden_stride;
  for (const double value : values) sum += scrambled(std::bit_cast<std::uint64_t>(value) + (place += golden_stride));
  return sum;
}

std::uint64_t checksum(const NamedBlocks& blocks, const Partition& partition, Communicator& communicator) {
  std::uint64_t sum = 0;
  std::size_t place = partition.first(communicator.rank());
  for (const auto& [name, block] : blocks) {
    for (std::size_t row = 0; row < block->rows(); ++row, place += partition.total)
      sum += checksum({block->row(row), partition.count(communicator.rank())}, place);
  }
  communicator.wrapping_sum({&sum, 1});
  return sum;
}

}  // namespace

void write_archive(const FilePath& path, const std::string& metadata, std::span<const double> table,
                   std::span<const double> shared_numbers, const NamedBlocks& blocks, std::size_t particles,
                   Communicator& communicator) {
  const Partition partition{particles, communicator.size()};
  std::string names;
  std::vector<SharedRows> shared;
  std::size_t bytes = 8192 + metadata.size() + table.size_bytes() + shared_numbers.size_bytes();
  for (const auto& [name, block] : blocks) {
    names += name + "\n";
    shared.push_back({name, block->view()});
    bytes += 1024 + block->rows() * particles * sizeof(double);
  }
  const std::uint64_t block_sum = checksum(blocks, partition, communicator);
  const auto build = [&](Hdf5File& file) {
    file.set_checked_attribute("format_version", std::array{checkpoint_format_version});
    file.set_checked_attribute("checksums", std::array{Digest().add(metadata).add(names).value(), checksum(table, 0),
                                                       block_sum, checksum(shared_numbers, 0)});
    file.add_bytes("metadata", metadata);
    file.add_bytes("blocks", names);
    file.add("table", {table.size()}, table);
    file.add("shared", {shared_numbers.size()}, shared_numbers);
    for (const auto& [name, block] : blocks) file.declare(name, {block->rows(), particles});
  };
  Hdf5File::write(path, bytes, build, shared, partition, communicator);
}

// Each rank opens the file for itself: a collective open of a damaged file could fail on some ranks and hang the rest.
Archive read_archive(const FilePath& path, Communicator& communicator) {
  Archive archive;
  NamedBlocks blocks;
  Partition partition{0, communicator.size()};
  std::vector<std::uint64_t> expected;
  communicator.collectively([&] {
    const Hdf5File file = Hdf5File::open(path);
    archive.version = file.checked_attribute("format_version").at(0);
    if (archive.version > checkpoint_format_version) {
      Origin{path}.refuse("it has format version {}, and this ipf reads up to {}; use a newer ipf", archive.version,
                          checkpoint_format_version);
    }
    expected = file.checked_attribute("checksums");
    archive.metadata = file.bytes("metadata");
    const std::string names = file.bytes("blocks");
    if (expected.size() != (archive.version == 1 ? 3 : 4) ||
        Digest().add(archive.metadata).add(names).value() != expected[0])
      throw RunError("its metadata fail their checksum");
    if (communicator.is_root() && checksum(archive.table = file.read("table"), 0) != expected[1])
      throw RunError("its estimates fail their checksum");
    if (archive.version > 1 && checksum(archive.shared = file.read("shared"), 0) != expected[3])
      throw RunError("its shared numbers fail their checksum");
    for (const std::string& name : split(names, '\n')) {
      if (name.empty()) continue;
      const Shape shape = file.shape(name);
      partition.total = shape.at(1);
      try {
        blocks.emplace_back(name, &(archive.blocks[name] = Block(shape[0], partition.count(communicator.rank()))));
      } catch (const std::bad_alloc&) {
        Origin{path}.refuse("it does not fit in memory; use more nodes");  // and must not be taken for damaged
      }
      file.read_rows({name, blocks.back().second->view()}, partition.first(communicator.rank()),
                     partition.count(communicator.rank()));
    }
  });
  if (checksum(blocks, partition, communicator) != expected[2]) throw RunError("its particles fail their checksum");
  return archive;
}

std::vector<FilePath> list_checkpoints(const FilePath& run_folder) {
  const FilePath folder = run_folder / "checkpoints";
  std::vector<FilePath> paths;
  if (!std::filesystem::is_directory(folder)) return paths;
  for (const auto& entry : std::filesystem::directory_iterator(folder)) {
    if (entry.path().extension() == ".h5" && !entry.path().filename().string().starts_with('.'))
      paths.push_back(entry.path());
  }
  std::ranges::sort(paths);
  return paths;
}

bool has_damaged_checkpoint(const FilePath& run_folder) {
  const std::filesystem::directory_iterator entries(run_folder / "checkpoints");
  return std::any_of(begin(entries), end(entries),
                     [](const auto& entry) { return entry.path().extension() == ".damaged"; });
}

bool CheckpointFolder::is_empty() {
  return communicator_.max(communicator_.is_root() && !list_checkpoints(folder_.parent_path()).empty() ? 1 : 0) == 0;
}

void CheckpointFolder::add(std::size_t number, const std::function<void(const FilePath&)>& write) {
  write(folder_ / fmt::format("{:010}.h5", number));
  communicator_.on_root([this] {
    const std::vector<FilePath> paths = list_checkpoints(folder_.parent_path());
    for (std::size_t k = 0; k + keep_ < paths.size(); ++k) std::filesystem::remove(paths[k]);
  });
}

std::optional<Archive> CheckpointFolder::load(const std::function<void(const std::string&)>& report_damage) {
  std::string joined;
  communicator_.on_root([&] {
    for (const FilePath& path : list_checkpoints(folder_.parent_path())) joined += path.filename().string() + "/";
  });
  communicator_.broadcast(joined);
  std::vector<std::string> names = split(joined, '/');
  names.pop_back();
  std::vector<std::string> faults;
  for (std::size_t k = names.size(); k-- > 0;) {
    std::optional<Archive> archive;
    try {
      archive = read_archive(folder_ / names[k], communicator_);
    } catch (const RunError& error) {
      faults.push_back(fmt::format("{} is damaged ({})", (folder_ / names[k]).string(), error.what()));
      continue;
    }
    for (const std::string& fault : faults) report_damage(fault + "; going on from " + names[k]);
    communicator_.on_root([&] {
      for (std::size_t later = k + 1; later < names.size(); ++later)
        std::filesystem::rename(folder_ / names[later], folder_ / (names[later] + ".damaged"));
    });
    return archive;
  }
  if (faults.empty()) return std::nullopt;
  std::string all;
  for (const std::string& fault : faults) all += fault + "; ";
  throw InputError("no checkpoint is whole: " + all + "restore one from a backup, or start again with --overwrite");
}

}  // namespace ipf::impl
