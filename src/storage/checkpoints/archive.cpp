#include "storage/checkpoints/archive.hpp"

#include <fmt/ranges.h>

#include <algorithm>

#include "core/digest.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

std::uint64_t checksum_of_blocks(const NamedBlocks& blocks, Communicator& communicator) {
  std::uint64_t sum = 0;
  for (std::size_t place = 0; const auto& [name, block, columns] : blocks) {
    const Partition partition{columns, communicator.size()};
    for (std::size_t row = 0; row < block->rows(); ++row, place += columns)
      sum += checksum({block->row(row), partition.count(communicator.rank())},
                      place + partition.first(communicator.rank()));
  }
  communicator.wrapping_sum({&sum, 1});
  return sum;
}

/// Returns the checksums.
std::vector<std::uint64_t> read_head(const Hdf5File& file, const FilePath& path, Archive& archive) {
  archive.version = file.checked_attribute("format_version").at(0);
  if (archive.version > checkpoint_format_version) {
    Origin{path}.refuse("it has format version {}, and this ipf reads up to {}; use a newer ipf", archive.version,
                        checkpoint_format_version);
  }
  std::vector<std::uint64_t> expected = file.checked_attribute("checksums");
  archive.metadata = file.bytes("metadata");
  if (expected.size() != (archive.version == 1 ? 3 : 4) ||
      Digest().add(archive.metadata).add(file.bytes("blocks")).value() != expected[0])
    throw Damaged("its metadata fail their checksum");
  if (archive.version > 2) {
    const std::vector<std::uint64_t> extent = file.checked_attribute("journal");
    archive.journal = {extent.at(0), extent.at(1)};
  }
  return expected;
}

NamedBlocks read_blocks(const Hdf5File& file, const FilePath& path, std::size_t rank, std::size_t ranks,
                        Archive& archive) try {
  NamedBlocks blocks;
  for (const std::string& name : split(file.bytes("blocks"), '\n')) {
    if (name.empty()) continue;
    const Shape shape = file.shape(name);
    const Partition partition{shape.at(1), ranks};
    blocks.push_back({name, &(archive.blocks[name] = Block(shape[0], partition.count(rank))), partition.total});
    file.read_rows({name, blocks.back().block->view()}, partition.first(rank), partition.count(rank));
  }
  return blocks;
} catch (const std::bad_alloc&) {
  Origin{path}.refuse("it does not fit in memory; use more nodes");
}

/// Runs work on every rank. Damage counts only if the system let all of them read, and all then throw it alike.
void looking_for_damage(const FilePath& path, Communicator& communicator, const std::function<void()>& work) {
  std::string damage;
  communicator.collectively([&] {
    try {
      work();
    } catch (const Hdf5Error& error) {
      if (error.system_error != 0)
        fail_to_read(fmt::format("{} on rank {}", path.string(), communicator.rank()), error.system_error);
      damage = error.what();
    } catch (const Damaged& error) {
      damage = error.what();
    }
  });
  try {
    communicator.collectively([&] {
      if (!damage.empty()) throw RunError(damage);
    });
  } catch (const RunError& error) {
    throw Damaged(error.what());
  }
}

}  // namespace

void write_archive(const FilePath& path, const Archive& head, const NamedBlocks& blocks, Communicator& communicator,
                   const std::vector<SharedFile>* files) {
  Hdf5File::Work work{.bytes = 8192 + head.metadata.size() + (head.table.size() + head.shared.size()) * sizeof(double)};
  std::string names;
  for (const auto& [name, block, columns] : blocks) {
    names += name + "\n";
    work.shared.push_back({name, block->view()});
    work.bytes += 1024 + block->rows() * columns * sizeof(double);
  }
  const std::uint64_t block_sum = checksum_of_blocks(blocks, communicator);
  work.build = [&](Hdf5File& file) {
    file.set_checked_attribute("format_version", std::array{checkpoint_format_version});
    file.set_checked_attribute("checksums", std::array{Digest().add(head.metadata).add(names).value(),
                                                       checksum(head.table, 0), block_sum, checksum(head.shared, 0)});
    file.set_checked_attribute("journal", std::array{head.journal.numbers, head.journal.checksum});
    file.add_bytes("metadata", head.metadata);
    file.add_bytes("blocks", names);
    file.add("table", {head.table.size()}, head.table);
    file.add("shared", {head.shared.size()}, head.shared);
    for (const auto& [name, block, columns] : blocks) file.declare(name, {block->rows(), columns});
  };
  if (files != nullptr) add_files(work, *files, communicator);
  Hdf5File::write(path, work, communicator);
}

// Each rank opens the file for itself: a collective open of a damaged file could fail on some ranks and hang the rest.
Archive read_archive(const FilePath& path, Communicator& communicator, ArchivePart part) {
  Archive archive{.path = path};
  NamedBlocks blocks;
  std::vector<std::uint64_t> expected;
  looking_for_damage(path, communicator, [&] {
    const Hdf5File file = Hdf5File::open(path);
    expected = read_head(file, path, archive);
    if (part == ArchivePart::metadata) return;
    if (communicator.is_root() && checksum(archive.table = file.read("table"), 0) != expected[1])
      throw Damaged("its estimates fail their checksum");
    if (archive.version > 1 && checksum(archive.shared = file.read("shared"), 0) != expected[3])
      throw Damaged("its shared numbers fail their checksum");
    blocks = read_blocks(file, path, communicator.rank(), communicator.size(), archive);
    read_files(file, communicator);
  });
  if (part == ArchivePart::whole && checksum_of_blocks(blocks, communicator) != expected[2])
    throw Damaged("its particles fail their checksum");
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

std::vector<std::string> CheckpointFolder::names() {
  std::string joined;
  communicator_.on_root([&] {
    for (const FilePath& path : list_checkpoints(folder_.parent_path())) joined += path.filename().string() + "/";
  });
  communicator_.broadcast(joined);
  std::vector<std::string> found = split(joined, '/');
  found.pop_back();
  return found;
}

std::optional<std::string> CheckpointFolder::newest_metadata() {
  for (std::vector<std::string> left = names(); !left.empty(); left.pop_back()) {
    try {
      return read_archive(folder_ / left.back(), communicator_, ArchivePart::metadata).metadata;
    } catch (const Damaged&) {
      continue;
    }
  }
  return std::nullopt;
}

void CheckpointFolder::add(std::size_t number, const std::function<void(const FilePath&)>& write) {
  write(folder_ / fmt::format("{:010}.h5", number));
  communicator_.on_root([this] {
    const std::vector<FilePath> paths = list_checkpoints(folder_.parent_path());
    for (std::size_t k = 0; k + keep_ < paths.size(); ++k) std::filesystem::remove(paths[k]);
  });
}

std::optional<Archive> CheckpointFolder::load(const std::function<void(const std::string&)>& report_damage) {
  const std::vector<std::string> names = this->names();
  std::vector<std::string> faults;
  for (std::size_t k = names.size(); k-- > 0;) {
    std::optional<Archive> archive;
    try {
      archive = read_archive(folder_ / names[k], communicator_);
      looking_for_damage(folder_, communicator_, [&] {
        if (!communicator_.is_root()) return;
        if (const std::optional<FilePath> mended = Journal::mend(folder_, archive->journal))
          report_damage(mended->string() + " was damaged or missing, and is restored from its twin");
      });
    } catch (const Damaged& error) {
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
  Origin{}.refuse("no checkpoint is whole: {}; restore one from a backup, or start again with --overwrite",
                  fmt::join(faults, "; "));
}

}  // namespace ipf::impl
