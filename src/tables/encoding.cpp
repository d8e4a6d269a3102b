#include "tables/encoding.hpp"

#include <iconv.h>

#include <algorithm>
#include <array>
#include <optional>

#include "core/text.hpp"

namespace ipf::impl {
namespace {

using namespace std::string_view_literals;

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

}  // namespace

std::string decode_text(std::string bytes, const Origin& file, const std::string& encoding) {
  if (bytes.starts_with("\x1f\x8b") || bytes.starts_with("PK\x03\x04"))
    file.refuse("this is a compressed file or a spreadsheet; unpack it, or save it as CSV");
  for (const std::string& candidate : encoding.empty() ? likely_encodings(bytes) : std::vector{encoding}) {
    const std::optional<std::string> text = converted(bytes, candidate);
    if (text && text->find('\0') == std::string::npos) return made_plain(*text);
  }
  file.refuse("this is not text in {}; save it as UTF-8", encoding.empty() ? "a known encoding" : in_quotes(encoding));
}

}  // namespace ipf::impl
