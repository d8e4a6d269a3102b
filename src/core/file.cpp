#include "core/file.hpp"

#include <fcntl.h>
#include <unistd.h>

#include <array>
#include <cstring>
#include <fstream>
#include <utility>
#include <vector>

namespace ipf::impl {
namespace {

void in_pieces(std::size_t bytes, const std::function<void(std::size_t, std::span<double>, std::streamsize)>& visit) {
  constexpr std::size_t piece = 1U << 20U;
  std::vector<double> words;
  for (std::size_t done = 0; done < bytes; done += piece) {
    const std::size_t count = std::min(piece, bytes - done);
    words.resize((count + sizeof(double) - 1) / sizeof(double));
    words.back() = 0;
    visit(done / sizeof(double), words, static_cast<std::streamsize>(count));
  }
}

}  // namespace

Descriptor::Descriptor(const FilePath& path, int flags) : number_(open(path.c_str(), flags | O_CLOEXEC, 0666)) {}

Descriptor::~Descriptor() {
  if (number_ >= 0) close();
}

bool Descriptor::close() { return ::close(std::exchange(number_, -1)) == 0 || errno == EINTR; }

std::string read_file(const FilePath& path, std::size_t most_bytes, const Origin& named_at) {
  // Without blocking, so that a pipe with no writer reads as empty rather than hanging.
  const Descriptor file(path, O_RDONLY | O_NONBLOCK);
  const auto refuse = [&] {
    named_at.refuse("cannot read the file '{}': {}; check the path", path.string(), std::strerror(errno));
  };
  if (file.get() < 0 || fcntl(file.get(), F_SETFL, 0) != 0) refuse();
  std::error_code not_regular;
  const std::size_t size = std::filesystem::file_size(path, not_regular);
  std::string content;
  std::array<char, 1U << 16U> buffer{};
  for (long count = 1; count != 0;) {
    if (content.size() > most_bytes || (!not_regular && size > most_bytes)) {
      named_at.refuse("'{}' is larger than the limit of {} MiB", path.string(), most_bytes >> 20U);
    }
    count = read(file.get(), buffer.data(), buffer.size());
    if (count < 0 && errno != EINTR) refuse();
    if (count > 0) content.append(buffer.data(), static_cast<std::size_t>(count));
  }
  return content;
}

bool read_words(const FilePath& path, std::size_t bytes, const WordVisitor& visit) {
  std::ifstream file(path, std::ios::binary);
  in_pieces(bytes, [&](std::size_t first, std::span<double> words, std::streamsize count) {
    file.read(reinterpret_cast<char*>(words.data()), count);
    visit(first, words);
  });
  return !file.fail();
}

bool write_words(const FilePath& path, std::size_t bytes, const WordVisitor& fill) {
  std::ofstream file(path, std::ios::binary);
  in_pieces(bytes, [&](std::size_t first, std::span<double> words, std::streamsize count) {
    fill(first, words);
    file.write(reinterpret_cast<const char*>(words.data()), count);
  });
  file.close();
  return !file.fail();
}

}  // namespace ipf::impl
