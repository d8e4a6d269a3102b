#include "storage/files/journal.hpp"

#include <fcntl.h>
#include <unistd.h>

#include "core/digest.hpp"
#include "core/numbers.hpp"
#include "storage/files/files.hpp"

namespace ipf::impl {
namespace {

static_assert(std::endian::native == std::endian::little, "the journal's numbers are stored as they lie in memory");

constexpr std::string_view journal_header = "ipf journal 3\n\n\n";
constexpr std::size_t longest_tail = 8192;
constexpr std::size_t numbers_at_once = 1U << 15U;

std::size_t byte_of(std::size_t place) { return journal_header.size() + place * sizeof(double); }

std::string_view bytes_of(std::span<const double> numbers) {
  return {reinterpret_cast<const char*>(numbers.data()), numbers.size_bytes()};
}

/// Passes on the numbers between two places, a piece at a time. Returns false if the file ends too soon.
bool read_pieces(const FilePath& path, std::size_t place, std::size_t end,
                 const std::function<void(std::span<const double>, std::size_t place)>& visit) {
  const Descriptor file(path, O_RDONLY);
  if (file.get() < 0) fail_to_read(path, errno);
  std::string header(journal_header.size(), '\0');
  if (read_at(file, 0, header, path) < header.size() || header != journal_header) return false;
  for (std::vector<double> piece; place < end; place += piece.size()) {
    piece.resize(std::min(numbers_at_once, end - place));
    const std::span bytes(reinterpret_cast<char*>(piece.data()), piece.size() * sizeof(double));
    if (read_at(file, byte_of(place), bytes, path) < bytes.size()) return false;
    visit(piece, place);
  }
  return true;
}

bool holds(const FilePath& path, Journal::Extent extent) {
  std::uint64_t sum = 0;
  const auto add = [&](std::span<const double> piece, std::size_t place) { sum += checksum(piece, place); };
  return std::filesystem::exists(path) && read_pieces(path, 0, extent.numbers, add) && sum == extent.checksum;
}

}  // namespace

void Journal::append(std::span<const double> list) {
  append_list(list, tail_);
  if (!folder_ || tail_.size() <= longest_tail || has_failed_) return;
  try {
    store_tail();
  } catch (const RunError&) {
    has_failed_ = true;  // the other ranks must hear of it, so it waits for `sync`
  }
}

void Journal::store_tail() {
  for (const FilePath& path : files_in(*folder_)) {
    if (stored_.numbers == 0) write_from(path, 0, journal_header, path);
    write_from(path, byte_of(stored_.numbers), bytes_of(tail_), path);
  }
  stored_ = {end(), stored_.checksum + checksum(tail_, stored_.numbers)};
  tail_.clear();
  is_synced_ = has_failed_ = false;
}

Journal::Extent Journal::sync() {
  if (has_failed_) store_tail();
  if (is_synced_) return stored_;
  for (const FilePath& path : files_in(*folder_)) sync_to_disk(path);
  sync_to_disk(*folder_);
  is_synced_ = true;
  return stored_;
}

void Journal::restore(Extent stored, std::vector<double> tail) {
  stored_ = stored;
  tail_ = std::move(tail);
  is_synced_ = true;
  has_failed_ = false;
}

void Journal::read(std::size_t place, const std::function<void(std::span<const double>)>& visit) const {
  const auto visit_whole_lists = [&](std::span<const double> numbers) {
    while (!numbers.empty() && numbers[0] < static_cast<double>(numbers.size())) visit(take_list(numbers));
    return numbers.size();
  };
  if (place < stored_.numbers) {
    if (place == 0) mend(*folder_, stored_);  // a service may have written the beginning years ago
    const FilePath path = files_in(*folder_)[0];
    std::vector<double> pending;
    const bool is_whole = read_pieces(path, place, stored_.numbers, [&](std::span<const double> piece, std::size_t) {
      pending.insert(pending.end(), piece.begin(), piece.end());
      pending.erase(pending.begin(), pending.end() - static_cast<long>(visit_whole_lists(pending)));
    });
    if (!is_whole || !pending.empty())
      throw RunError(fmt::format("{} was changed during the run; go on with --resume", path.string()));
    place = stored_.numbers;
  }
  visit_whole_lists(std::span(tail_).subspan(place - stored_.numbers));
}

std::optional<FilePath> Journal::mend(const FilePath& folder, Extent extent) {
  if (extent.numbers == 0) return std::nullopt;
  const auto [first, second] = files_in(folder);
  const std::array good{holds(first, extent), holds(second, extent)};
  if (good[0] && good[1]) return std::nullopt;
  if (!std::filesystem::exists(first) && !std::filesystem::exists(second))
    throw RunError(fmt::format("{} is missing, and holds the older results; restore it", first.string()));
  if (!good[0] && !good[1]) throw Damaged("both copies of its journal fail their checksum");

  const FilePath bad = good[0] ? second : first;
  const AsideFile mended(bad);
  mended.write(journal_header);
  read_pieces(good[0] ? first : second, 0, extent.numbers,
              [&](std::span<const double> piece, std::size_t place) { mended.write(bytes_of(piece), byte_of(place)); });
  mended.commit(true);
  return bad;
}

}  // namespace ipf::impl
