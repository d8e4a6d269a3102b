#include <iconv.h>
#include <zlib.h>

#include <algorithm>
#include <array>
#include <memory>
#include <optional>
#include <tuple>

#include "core/text.hpp"
#include "tables/text/text_layout.hpp"

namespace ipf::impl {
namespace {

using namespace std::string_view_literals;

constexpr std::string_view gzip_mark = "\x1f\x8b";

std::string gunzipped(std::string& bytes, const Origin& file, std::size_t most_bytes) {
  constexpr int with_gzip_header = 16;
  z_stream stream{};
  stream.next_in = reinterpret_cast<Bytef*>(bytes.data());
  stream.avail_in = static_cast<uInt>(bytes.size());
  if (inflateInit2(&stream, MAX_WBITS + with_gzip_header) != Z_OK) throw std::bad_alloc();
  const std::unique_ptr<z_stream, int (*)(z_streamp)> closer(&stream, inflateEnd);
  std::string text;
  std::array<char, 1U << 16U> buffer{};
  for (int status = Z_OK; status != Z_STREAM_END;) {
    stream.next_out = reinterpret_cast<Bytef*>(buffer.data());
    stream.avail_out = buffer.size();
    status = inflate(&stream, Z_NO_FLUSH);
    if (status != Z_OK && status != Z_STREAM_END)
      file.refuse("this gzip file is {}; copy it again", status == Z_BUF_ERROR ? "cut short" : "damaged");
    const std::size_t count = buffer.size() - stream.avail_out;
    if (text.size() + count > most_bytes)
      file.refuse("unpacked, it is larger than the limit of {} MiB", most_bytes >> 20U);
    text.append(buffer.data(), count);
    // Several may be joined end to end, and the last padded with zeros.
    if (status == Z_STREAM_END && bytes.find_first_not_of('\0', bytes.size() - stream.avail_in) != std::string::npos)
      status = inflateReset(&stream);
  }
  return text;
}

std::optional<std::string> converted(std::string& bytes, const std::string& from) {
  iconv_t converter = iconv_open("UTF-8", from.c_str());
  if (reinterpret_cast<std::intptr_t>(converter) == -1) return std::nullopt;
  std::string text(bytes.size() * (from == "UTF-8" ? 1 : 4), '\0');
  char* in = bytes.data();
  char* out = text.data();
  std::size_t in_left = bytes.size();
  std::size_t out_left = text.size();
  const bool failed = iconv(converter, &in, &in_left, &out, &out_left) == static_cast<std::size_t>(-1);
  iconv_close(converter);
  text.resize(text.size() - out_left);
  return failed ? std::nullopt : std::optional(std::move(text));
}

std::vector<std::string> likely_encodings(std::string_view bytes) {
  if (bytes.starts_with("\xff\xfe\0\0"sv) || bytes.starts_with("\0\0\xfe\xff"sv)) return {"UTF-32"};
  if (bytes.starts_with("\xff\xfe") || bytes.starts_with("\xfe\xff")) return {"UTF-16"};
  if (bytes.size() >= 4 && bytes[1] == 0 && bytes[3] == 0) return {"UTF-16LE"};
  if (bytes.size() >= 4 && bytes[0] == 0 && bytes[2] == 0) return {"UTF-16BE"};
  return {"UTF-8", "WINDOWS-1252", "ISO-8859-1"};
}

std::string made_plain(std::string_view text) {
  constexpr std::array<std::pair<std::string_view, std::string_view>, 9> respellings{{{"\r\r\n", "\n"},
                                                                                      {"\r\n", "\n"},
                                                                                      {"\r", "\n"},
                                                                                      {"\ufeff", ""},
                                                                                      {"\u200b", ""},
                                                                                      {"\u00a0", " "},
                                                                                      {"\u202f", " "},
                                                                                      {"\u2009", " "},
                                                                                      {"\u2212", "-"}}};
  std::string plain;
  plain.reserve(text.size());
  while (!text.empty()) {
    const auto* found =
        text[0] != '\r' && static_cast<unsigned char>(text[0]) < 0x80
            ? respellings.end()
            : std::ranges::find_if(respellings, [&](const auto& entry) { return text.starts_with(entry.first); });
    plain += found == respellings.end() ? text.substr(0, 1) : found->second;
    text.remove_prefix(found == respellings.end() ? 1 : found->first.size());
  }
  if (plain.ends_with('\x1a')) plain.pop_back();  // the DOS end of file
  return plain;
}

void refuse_other_formats(std::string_view bytes, const Origin& file) {
  constexpr const char* unpack = "unpack it";
  constexpr const char* unpack_if_packed = "if it is compressed, unpack it";
  constexpr const char* convert = "save it as CSV or NetCDF";
  static const std::vector<std::tuple<std::string_view, const char*, const char*>> formats{
      {gzip_mark, "compressed twice with gzip", unpack},
      {"\x89HDF", "NetCDF or HDF5, and not text", unpack_if_packed},
      {"CDF\x01", "NetCDF, and not text", unpack_if_packed},
      {"CDF\x02", "NetCDF, and not text", unpack_if_packed},
      {"\x1f\x9d", "compressed (.Z)", unpack},
      {"\xfd"
       "7zXZ",
       "compressed with xz", unpack},
      {"BZh9", "compressed with bzip2", unpack},
      {"\x28\xb5\x2f\xfd", "compressed with zstd", unpack},
      {"\x04\x22\x4d\x18", "compressed with lz4", unpack},
      {"7z\xbc\xaf", "compressed with 7-Zip", unpack},
      {"Rar!\x1a", "compressed with RAR", unpack},
      {"PK\x03\x04", "a compressed file or a spreadsheet", "unpack it, or save it as CSV"},
      {"\xd0\xcf\x11\xe0", "an Excel spreadsheet", "save it as CSV"},
      {"PAR1\x15", "a Parquet file", convert},
      {"ARROW1\0"sv, "a Feather file", convert},
      {"\x93NUMPY", "a NumPy file", convert},
      {"MATLAB 5.0 MAT", "a MATLAB file", convert},
      {"SQLite format 3", "an SQLite database", convert},
      {"GRIB\0"sv, "a GRIB file", convert},
      {"\x0e\x03\x13\x01", "an HDF4 file", convert},
      {"%PDF-", "a PDF document", "save its table as CSV"},
      {"<!DOCTYPE html", "a web page", "download the file itself"},
      {"<html", "a web page", "download the file itself"},
      {"version https://git-lfs", "a Git LFS pointer", "fetch the file itself"}};
  for (const auto& [mark, kind, mend] : formats) {
    if (lowercase(bytes.substr(0, mark.size())) == lowercase(mark)) file.refuse("this is {}; {}", kind, mend);
  }
  if (bytes.size() > 262 && bytes.substr(257, 5) == "ustar" && bytes[256] == 0)
    file.refuse("this is a tar archive; {}", unpack);
}

}  // namespace

std::string decode_text(std::string bytes, const Origin& file, const std::string& encoding, std::size_t most_bytes) {
  if (bytes.starts_with(gzip_mark)) bytes = gunzipped(bytes, file, most_bytes);
  refuse_other_formats(bytes, file);
  for (const std::string& candidate : encoding.empty() ? likely_encodings(bytes) : std::vector{encoding}) {
    const std::optional<std::string> text = converted(bytes, candidate);
    if (text && text->find('\0') == std::string::npos) return made_plain(*text);
  }
  if (bytes.size() > 8 && bytes.ends_with("\0\0\0\0\0\0\0\0"sv))
    file.refuse("it ends in zero bytes, as a file does whose writer was cut off; copy it again, or cut them away");
  file.refuse("this is not text in {}; save it as UTF-8", encoding.empty() ? "a known encoding" : in_quotes(encoding));
}

}  // namespace ipf::impl
