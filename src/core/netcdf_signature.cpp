#include <algorithm>
#include <array>
#include <cmath>
#include <fstream>
#include <vector>

#include "core/file.hpp"

namespace ipf::impl {
namespace {

/// Sizes are doubles here, so that a damaged header cannot make them wrap.
class HeaderReader {
 public:
  explicit HeaderReader(const FilePath& path) {
    std::error_code not_regular;
    const std::uintmax_t bytes = std::filesystem::file_size(path, not_regular);
    if (not_regular) return;
    size = static_cast<double>(bytes);
    stream_.open(path, std::ios::binary);
  }

  /// Zeros past the end.
  std::string bytes(std::size_t count) {
    std::string read(count, '\0');
    if (place < size) {
      stream_.clear();
      if (place != stream_place_) stream_.seekg(static_cast<std::streamoff>(place));
      stream_.read(read.data(), static_cast<std::streamsize>(count));
    }
    stream_place_ = place += static_cast<double>(count);
    return read;
  }

  double number(std::size_t width, bool big_endian = true) {
    std::string digits = bytes(width);
    if (!big_endian) std::ranges::reverse(digits);
    double value = 0;
    for (const unsigned char digit : digits) value = 256 * value + digit;
    return value;
  }

  [[nodiscard]] bool is_past_end() const { return place > size; }

  double size = 0, place = 0;

 private:
  std::ifstream stream_;
  double stream_place_ = 0;
};

/// 1, 2 or 5; or 0 if it is not a classic file.
int classic_version(HeaderReader& file) {
  const std::string head = file.bytes(4);
  return head.starts_with("CDF") && head[3] > 0 && head[3] <= 5 ? head[3] : 0;
}

/// Leaves the reader just past the signature, which follows any user block.
bool find_hdf5_signature(HeaderReader& file) {
  for (std::uint64_t place = 0; static_cast<double>(place) < file.size;
       place = std::max<std::uint64_t>(512, 2 * place)) {
    file.place = static_cast<double>(place);
    if (file.bytes(8) == "\x89HDF\r\n\x1a\n") return true;
  }
  return false;
}

double hdf5_size(HeaderReader& file) {
  const double superblock = file.place - 8;
  const double version = file.number(1);
  file.place = superblock + (version < 2 ? 13 : 9);
  const double width = std::min(8.0, file.number(1));
  file.place = superblock + (version < 2 ? 24 + 4 * version : 12);
  const double base = file.number(static_cast<std::size_t>(width), false);
  file.place += width;
  // A user block that was put in front later leaves the addresses as they were.
  return std::max(file.place, file.number(static_cast<std::size_t>(width), false) + superblock - base);
}

/// Follows the grammar of the NetCDF Classic Format Specification.
class ClassicHeader {
 public:
  ClassicHeader(HeaderReader& file, int version)
      : file_(file), count_width_(version == 5 ? 8 : 4), offset_width_(version == 1 ? 4 : 8) {}

  double file_size() {
    double records = count();
    if (records >= std::ldexp(1, 8 * static_cast<int>(count_width_)) - 1) records = 0;  // streamed, so not stated
    for_each_in_list([&] { lengths_.push_back(count()); });
    skip_attributes();
    for_each_in_list([&] { read_variable(); });
    // A lone record variable is not padded.
    const double record = record_variables_ == 1 ? unpadded_record_ : padded_record_;
    return std::max({file_.place, fixed_end_, records > 0 ? first_record_end_ + (records - 1) * record : 0});
  }

 private:
  static double padded(double bytes) { return 4 * std::ceil(bytes / 4); }
  double count() { return file_.number(count_width_); }

  double type_width() {
    constexpr std::array<double, 12> widths{0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8};
    const double type = file_.number(4);
    return type < widths.size() ? widths.at(static_cast<std::size_t>(type)) : 0;
  }

  /// Each entry begins with its name.
  template <class Read>
  void for_each_in_list(Read read_rest) {
    file_.place += 4;
    for (double left = count(); left > 0 && !file_.is_past_end(); --left) {
      const double name = padded(count());
      file_.place += name;
      read_rest();
    }
  }

  void skip_attributes() {
    for_each_in_list([&] {
      const double width = type_width();
      const double values = padded(width * count());
      file_.place += values;
    });
  }

  void read_variable() {
    double bytes = 1;
    bool has_records = false;
    for (double left = count(); left > 0 && !file_.is_past_end(); --left) {
      const double id = count();
      const double length = id < static_cast<double>(lengths_.size()) ? lengths_[static_cast<std::size_t>(id)] : 1;
      has_records = has_records || length == 0;
      bytes *= std::max(length, 1.0);
    }
    skip_attributes();
    bytes *= type_width();
    count();  // its size again, which a large one overflows
    double& end = has_records ? first_record_end_ : fixed_end_;
    end = std::max(end, file_.number(offset_width_) + bytes);
    if (!has_records) return;
    ++record_variables_;
    unpadded_record_ += bytes;
    padded_record_ += padded(bytes);
  }

  HeaderReader& file_;
  std::size_t count_width_, offset_width_;
  std::vector<double> lengths_;
  std::size_t record_variables_ = 0;
  double fixed_end_ = 0, first_record_end_ = 0, unpadded_record_ = 0, padded_record_ = 0;
};

}  // namespace

bool is_netcdf(const FilePath& file) {
  HeaderReader reader(file);
  return classic_version(reader) > 0 || find_hdf5_signature(reader);
}

bool is_cut_short(const FilePath& file) {
  HeaderReader reader(file);
  if (const int version = classic_version(reader); version > 0)
    return ClassicHeader(reader, version).file_size() > reader.size;
  return find_hdf5_signature(reader) && hdf5_size(reader) > reader.size;
}

}  // namespace ipf::impl
