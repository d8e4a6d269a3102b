#include <date/date.h>

#include <algorithm>
#include <sstream>

#include "tables/time/calendar.hpp"

namespace ipf::impl {

std::optional<ClockReading> parse_by_format(const std::string& text, std::string format) {
  if (const std::size_t at = format.find("%S.%f"); at != std::string::npos) format.erase(at + 2, 3);  // %S takes it
  const auto has = [&](std::string_view fields) {
    return std::ranges::any_of(fields, [&](char field) { return format.find({'%', field}) != std::string::npos; });
  };
  // The mark shows that the whole text was read. After it come the fields that the format leaves out.
  std::string ending = "|";
  std::string fields = "|";
  if (has("UVW") && !has("aAuw")) {
    ending += has("U") ? "0" : "1";
    fields += "%w";
  } else if (!has("UVWjcxDF")) {
    ending += std::string(has("mbBh") ? "" : "01") + (has("de") ? "" : "01");
    fields += std::string(has("mbBh") ? "" : "%m") + (has("de") ? "" : "%d");
  }
  std::istringstream stream(text + ending);
  date::fields<std::chrono::nanoseconds> read;
  read.has_tod = true;
  constexpr std::chrono::minutes no_offset = std::chrono::minutes::min();
  std::chrono::minutes offset = no_offset;
  std::string zone;
  date::from_stream(stream, (format + fields).c_str(), read, &zone, &offset);
  if (stream.fail() || stream.peek() != EOF || !read.ymd.ok() || !read.tod.in_conventional_range()) return std::nullopt;
  using Seconds = std::chrono::duration<double>;
  return ClockReading{(Seconds(date::sys_days(read.ymd).time_since_epoch()) + Seconds(read.tod.to_duration())).count(),
                      offset == no_offset ? std::nullopt : std::optional(Seconds(offset).count()), zone};
}

}  // namespace ipf::impl
