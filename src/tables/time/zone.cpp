#include "tables/time/zone.hpp"

#include <algorithm>
#include <array>
#include <cctype>
#include <cmath>

#include "tables/time/calendar.hpp"

namespace ipf::impl {
namespace {

struct Abbreviation {
  std::string_view name;
  double hours;
  const char* presumed_region = nullptr;
};

// clang-format off
constexpr std::array<Abbreviation, 32> abbreviations{{
    {"HST", -10}, {"HDT", -9}, {"AKST", -9}, {"AKDT", -8}, {"PST", -8, "North America"}, {"PDT", -7},
    {"MST", -7}, {"MDT", -6}, {"CST", -6, "North America"}, {"CDT", -5}, {"EST", -5}, {"EDT", -4},
    {"AST", -4, "North America"}, {"ADT", -3}, {"NST", -3.5}, {"NDT", -2.5},
    {"WET", 0}, {"WEST", 1}, {"BST", 1, "Britain"}, {"CET", 1}, {"CEST", 2}, {"EET", 2}, {"EEST", 3},
    {"AWST", 8}, {"JST", 9}, {"KST", 9}, {"ACST", 9.5}, {"ACDT", 10.5}, {"AEST", 10}, {"AEDT", 11},
    {"NZST", 12}, {"NZDT", 13}}};
// clang-format on

/// cctz would also open a path, and `localtime`, which differs from one machine to the next.
bool may_name_a_region(const std::string& name) {
  return !name.empty() && std::isupper(static_cast<unsigned char>(name[0])) != 0 &&
         name.find_first_of(".:") == std::string::npos;
}

}  // namespace

std::optional<Zone> Zone::named(const std::string& name, bool in_a_row) {
  Zone zone;
  std::optional<double> offset = parse_offset(name);
  const auto* known = std::ranges::find(abbreviations, name, &Abbreviation::name);
  const bool is_known = known != abbreviations.end();
  if (!offset && !(is_known && in_a_row) && may_name_a_region(name) && cctz::load_time_zone(name, &zone.rules_))
    return zone;
  if (is_known) {
    offset = 3600 * known->hours;
    zone.presumed_region = known->presumed_region;
  }
  if (!offset) return std::nullopt;
  zone.rules_ = cctz::fixed_time_zone(cctz::seconds(std::lround(*offset)));
  return zone;
}

std::vector<double> Zone::instants_at(double clock, const std::string& abbreviation) const {
  constexpr double farthest = 1e12;  // seconds; the calendar's years end at 32767
  const cctz::civil_second shown =
      cctz::civil_second(1970) + std::lround(std::floor(std::clamp(clock, -farthest, farthest)));
  const cctz::time_zone::civil_lookup found = rules_.lookup(shown);
  std::vector<double> instants;
  for (const auto& candidate : {found.pre, found.post}) {
    const cctz::time_zone::absolute_lookup then = rules_.lookup(candidate);
    if (then.cs == shown && (abbreviation.empty() || abbreviation == then.abbr))
      instants.push_back(clock - then.offset);
    if (found.pre == found.post) break;
  }
  return instants;
}

}  // namespace ipf::impl
