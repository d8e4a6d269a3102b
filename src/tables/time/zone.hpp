#pragma once

#include <cctz/time_zone.h>

#include <optional>
#include <string>
#include <vector>

namespace ipf::impl {

/// A time zone: a fixed offset, or a region whose clocks change.
class Zone {
 public:
  /// "+01:00", "Europe/Paris" or "EDT". CET and the like are both a region and an offset; `in_a_row` takes the offset.
  static std::optional<Zone> named(const std::string& name, bool in_a_row = false);

  /// When its clocks showed this: never if they skipped it, and twice if they went back over it. With an
  /// `abbreviation`, only when that was in force.
  [[nodiscard]] std::vector<double> instants_at(double clock, const std::string& abbreviation = "") const;

  /// If the name is an abbreviation that several regions use, the one that it was taken for.
  const char* presumed_region = nullptr;

 private:
  cctz::time_zone rules_;
};

}  // namespace ipf::impl
