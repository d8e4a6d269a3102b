#include "core/digest.hpp"
#include "storage/checkpoints/archive.hpp"
#include "storage/files/journal.hpp"

namespace ipf::impl {
namespace {

constexpr const char* contents_name = "restarts";
constexpr const char* index_name = "restart_index";
constexpr std::size_t index_width = 3;  ///< a file's bytes, and the halves of its checksum

std::size_t words_in(double bytes) { return (static_cast<std::size_t>(bytes) + sizeof(double) - 1) / sizeof(double); }

std::size_t words_before(const std::vector<double>& index, std::size_t file) {
  std::size_t words = 0;
  for (std::size_t k = 0; k < file; ++k) words += words_in(index[k * index_width]);
  return words;
}

std::array<double, 2> halves_of(std::uint64_t bits) {
  return {static_cast<double>(bits >> 32U), static_cast<double>(bits & 0xffffffffU)};
}

void pass_over(const FilePath& file, const std::function<void(std::size_t, std::span<double>)>& visit) {
  if (!read_words(file, std::filesystem::file_size(file), visit)) fail_to_read(file, EIO);
}

}  // namespace

void add_files(Hdf5File::Work& work, const std::vector<SharedFile>& files, Communicator& communicator) {
  std::vector<double> index;
  communicator.collectively([&] {
    for (const SharedFile& file : files) {
      std::uint64_t sum = 0;
      pass_over(*file, [&](std::size_t first, std::span<double> words) { sum += checksum(words, first); });
      index.insert(index.end(),
                   {static_cast<double>(std::filesystem::file_size(*file)), halves_of(sum)[0], halves_of(sum)[1]});
    }
  });
  index = communicator.gather_everywhere(index);
  const Partition members{index.size() / index_width, communicator.size()};
  const std::size_t words = words_before(index, members.total);
  work.bytes += 4096 + sizeof(double) * (index.size() + words);
  work.build = [build = work.build, index, words](Hdf5File& archive) {
    build(archive);
    archive.set_checked_attribute("restart_checksum", std::array{checksum(index, 0)});
    archive.add(index_name, {index.size() / index_width, index_width}, index);
    archive.declare(contents_name, {words});
  };
  work.fill = [&files, own = words_before(index, members.first(communicator.rank()))](Hdf5File& archive) {
    for (std::size_t place = own; const SharedFile& file : files) {
      pass_over(*file, [&](std::size_t /*first*/, std::span<double> piece) {
        archive.set_stretch(contents_name, place, piece);
        place += piece.size();
      });
    }
  };
}

std::vector<SharedFile> read_files(const Hdf5File& archive, const Communicator& communicator,
                                   const std::function<SharedFile()>& new_file) {
  std::vector<SharedFile> files;
  if (!new_file && !archive.has(index_name)) return files;
  const std::vector<double> index = archive.read(index_name);
  if (checksum(index, 0) != archive.checked_attribute("restart_checksum").at(0))
    throw Damaged("its list of restart files fails its checksum");
  const Partition members{index.size() / index_width, communicator.size()};
  for (std::size_t k = members.first(communicator.rank()), place = words_before(index, k);
       k < members.first(communicator.rank() + 1); ++k) {
    const double* entry = &index[k * index_width];
    std::uint64_t sum = 0;
    const FilePath path = new_file ? *files.emplace_back(new_file()) : "/dev/null";
    const bool is_written =
        write_words(path, static_cast<std::size_t>(entry[0]), [&](std::size_t first, std::span<double> words) {
          std::ranges::copy(archive.read(contents_name, place + first, words.size()), words.begin());
          sum += checksum(words, first);
        });
    if (!is_written) fail_to_write(path, errno);
    if (halves_of(sum) != std::array{entry[1], entry[2]}) throw Damaged("a restart file in it fails its checksum");
    place += words_in(entry[0]);
  }
  return files;
}

}  // namespace ipf::impl
