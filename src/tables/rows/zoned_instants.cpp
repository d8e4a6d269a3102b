#include <algorithm>
#include <cmath>
#include <regex>

#include "core/text.hpp"
#include "tables/rows/dates.hpp"
#include "tables/time/zone.hpp"

namespace ipf::impl {
namespace {

class ZoneReader {
 public:
  ZoneReader(const std::vector<ClockReading>& readings, Table& table, const TableSpec& spec)
      : readings_(readings), table_(table), spec_(spec), of_table_(Zone::named(spec.zone)) {
    if (spec.zone.empty()) {
      doubt_unused_column();
    } else if (of_table_) {
      doubt(*of_table_, spec.zone, key_);
    } else if (const std::optional<std::size_t> column = table.find(spec.zone)) {
      names_ = table.texts(*column);
    } else {
      key_.refuse("{} is neither a known zone, such as \"Europe/Paris\" or \"+01:00\", nor a column of {}",
                  in_quotes(spec.zone), spec.file.string());
    }
  }

  std::vector<double> read() {
    std::vector<double> instants;
    while (instants.size() < readings_.size()) {
      const std::size_t row = instants.size();
      const std::vector<double> found = candidates(row);
      if (found.empty()) {
        table_.origin(row).refuse(
            "the clocks of its zone skipped {}; mend the row, or if the file ignores summer time, set {}.zone to an "
            "offset such as \"-05:00\"",
            iso_8601(readings_[row].clock, true), spec_.section);
      }
      if (found.size() == 1) {
        instants.push_back(found[0]);
      } else {
        append_repeated_hour(instants);
      }
    }
    std::ranges::transform(instants, instants.begin(), to_microsecond);
    return instants;
  }

 private:
  std::vector<double> candidates(std::size_t row) {
    const auto& [clock, offset, own_name] = readings_[row];
    if (offset || !std::isfinite(clock)) return {clock - offset.value_or(0)};
    if (own_name.empty() && names_.empty()) return of_table_ ? of_table_->instants_at(clock) : std::vector{clock};
    const std::string& name = own_name.empty() ? names_[row] : own_name;
    if (std::vector<double> found; of_table_ && !(found = of_table_->instants_at(clock, name)).empty()) return found;
    if (!of_rows_.contains(name)) {
      const std::optional<Zone> zone = Zone::named(name, true);
      if (!zone) {
        table_.origin(row).refuse(
            "{} is not a known zone; write it as +01:00 or Europe/Paris, or put it after the date and name its region "
            "in {}.zone",
            in_quotes(name), spec_.section);
      }
      doubt(of_rows_.emplace(name, *zone).first->second, name, table_.origin(row));
    }
    return of_rows_.at(name).instants_at(clock);
  }

  /// When clocks go back an hour comes twice. In a series that is in order, the second begins where it goes back.
  void append_repeated_hour(std::vector<double>& instants) {
    const std::size_t first = instants.size();
    const auto goes_back = [&](std::size_t row) { return readings_[row].clock <= readings_[row - 1].clock; };
    std::size_t turns = 0;
    for (std::size_t row = first; row < readings_.size() && turns < 2; ++row) {
      const std::vector<double> found = candidates(row);
      if (found.size() != 2) break;
      turns += row > first && goes_back(row) ? 1 : 0;
      instants.push_back(found[std::min<std::size_t>(turns, 1)]);
    }
    // The rows on each side show whether there is just one series, and in order.
    bool is_in_order = turns == 1;
    for (const std::size_t row : {first - 1, first, instants.size(), instants.size() + 1})
      is_in_order = is_in_order && (row == 0 || row >= readings_.size() || !goes_back(row));
    if (is_in_order) return;
    table_.origin(first).refuse(
        "the clocks of its zone showed {} twice, and the order of the rows does not say which this is; write its "
        "offset after it, as in -04:00",
        iso_8601(readings_[first].clock, true));
  }

  void doubt(const Zone& zone, const std::string& name, const Origin& where) {
    if (zone.presumed_region == nullptr || table_.find("tz_cd")) return;  // the USGS's column
    table_.cautions.push_back(where.describe(fmt::format(
        "several regions use {}, and it is read as in {}; name the region in {}.zone, as in \"Asia/Shanghai\"", name,
        zone.presumed_region, spec_.section)));
  }

  void doubt_unused_column() {
    if (readings_.empty() || readings_[0].offset || !readings_[0].zone.empty()) return;
    for (std::size_t column = 0; column < table_.names().size(); ++column) {
      const std::string name = plain_name(table_.names()[column]);
      static const std::regex zone_in_name(R"(\b((GMT|UTC) ?[-+] ?0?[1-9]|[A-Z]{1,2}[SDE]T\b|[Ll]ocal\b))");
      constexpr std::size_t longest = 200;
      if (table_.is_time(column) && name.size() < longest && std::regex_search(table_.names()[column], zone_in_name)) {
        table_.cautions.push_back(key_.describe(fmt::format(
            R"(the times in {} are read as UTC, though their column is called {}; set this, as to "-05:00" or "UTC")",
            spec_.file.string(), in_quotes(table_.names()[column]))));
      }
      if ((name != "tz_cd" && name != "tz" && name != "timezone" && name != "time_zone") ||
          !table_.holds_text(column) ||
          std::ranges::all_of(table_.texts(column), [](const std::string& cell) { return parse_offset(cell) == 0; }))
        continue;
      table_.cautions.push_back(key_.describe(fmt::format(
          "the times in {0} are read as UTC, though it has a column {1}; set this to \"{1}\", or to \"UTC\"",
          spec_.file.string(), table_.names()[column])));
    }
  }

  const std::vector<ClockReading>& readings_;
  Table& table_;
  const TableSpec& spec_;
  Origin key_{spec_.origin.file, 0, spec_.section + ".zone"};
  std::optional<Zone> of_table_;
  std::vector<std::string> names_;  ///< by row, if a column gives them
  std::map<std::string, Zone> of_rows_;
};

}  // namespace

std::vector<double> zoned_instants(const std::vector<ClockReading>& readings, Table& table, const TableSpec& spec) {
  return ZoneReader(readings, table, spec).read();
}

}  // namespace ipf::impl
