#pragma once

#include <map>

#include "filter/analysis/settings.hpp"
#include "tables/time/calendar.hpp"

namespace ipf::impl {

/// Everything in a config that the results depend on, key by key. Spacing, comments, paths and defaults written
/// out make no difference. Checkpoints store it, so the values of these keys may never change their form.
struct Fingerprint {
  struct Item {
    std::string value;
    std::string shown;  ///< for a message
  };
  std::map<std::string, Item> items;

  Fingerprint() = default;
  Fingerprint(const ModelSpec& model, const TimeAxis& axis, const FilterSettings& filter);

  void add(const std::string& key, const std::string& value) { items[key] = {value, value}; }
  void add(const std::string& key, const Formula& formula);

  /// The method and the `refresh` of a checkpoint's metadata, with the defaults for the other settings.
  static FilterSettings method_in(const std::string& metadata);

  /// Refuses to go on from a checkpoint that was made with other settings, naming them.
  void require_same_as(const Fingerprint& stored, const std::string& where) const;
};

/// The digest of an observation's time and rows.
std::uint64_t digest_of(const Observation& observation);

/// The digest of what a forcing does from the start up to a time; what is appended later makes no difference.
std::uint64_t digest_of(const ForcingSpec& forcing, double start, double until);

}  // namespace ipf::impl
