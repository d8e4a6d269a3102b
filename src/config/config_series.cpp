// The sections that name files of rows: [data], forcings and events.

#include "config/section.hpp"
#include "core/limits.hpp"

namespace ipf::impl {
namespace {

void read_missing(const Entry& missing, TableSpec& table) {
  for (const Entry& column : missing.is_table() ? missing.members() : std::vector{missing}) {
    for (const Entry& code : column.items())
      table.missing[missing.is_table() ? column.name() : ""].push_back(code.spelling());
  }
}

/// Without a file of its own, a series is a column of the data file.
ForcingSpec& add_series(const Entry& entry, const std::vector<std::string>& own_keys, Config& config) {
  std::vector<std::string> keys = table_keys();
  keys.insert(keys.end(), {"value", "size", "labels", "grid", "index"});
  keys.insert(keys.end(), own_keys.begin(), own_keys.end());
  entry.only(keys);
  ForcingSource source{entry["file"] ? TableSpec{} : config.data, entry["value"].formula()};
  read_table(entry, config.model.start, source.table);
  source.is_in_data = !entry["file"] && !source.table.every;
  if (!entry["file"]) source.data_where = config.data.where;
  if (!source.value) source.value = {make_syntax(Syntax::Kind::column, entry.name()), entry.name(), entry.origin()};
  ForcingSpec forcing{.name = entry.name(), .origin = entry.origin(), .axes = read_axes(entry, config.model)};
  if (const Entry fill = entry["fill"]) source.fill = fill.number();
  if (const Entry index = entry["index"]) {
    if (forcing.axes.size() != 1)
      index.origin().refuse("this names each row's element, so give `labels` or a `size` too");
    source.index = index.text();
  }
  config.forcing_sources.emplace_back(std::move(source));
  return config.model.forcings.emplace_back(std::move(forcing));
}

ForcingSpec& add_listed_event(const Entry& entry, Config& config) {
  entry.only({"times", "value", "set", "size", "labels", "grid"});
  ForcingSpec event{.name = entry.name(), .origin = entry.origin(), .axes = read_axes(entry, config.model)};
  const std::vector<Entry> times = entry["times"].items();
  const std::vector<Entry> values = entry["value"].items();
  if (entry["value"].is_list() && values.size() != times.size())
    entry["value"].origin().refuse("there are {} times and {} values; give one value for all, or one for each",
                                   times.size(), values.size());
  for (std::size_t k = 0; k < times.size(); ++k) {
    const std::optional<double> time =
        config.axis.epoch && !times[k].is_number() ? config.axis.parse(times[k].spelling()) : times[k].number();
    if (!time) times[k].expected("a date such as 2003-02-01, or a number of units since time.start");
    for (std::size_t element = 0; element < element_count(event.axes); ++element)
      event.add_occurrence(time.value_or(0), element, values.empty() ? 1 : values[k % values.size()].number());
  }
  config.forcing_sources.emplace_back();
  return config.model.forcings.emplace_back(std::move(event));
}

}  // namespace

std::vector<std::string> table_keys() {
  return {"file", "time",    "time_units", "date_order", "delimiter",   "decimal", "encoding", "columns",
          "skip", "missing", "where",      "every",      "time_format", "zone",    "weeks"};
}

void read_table(const Entry& entry, double start, TableSpec& table) {
  table.section = entry.origin().key;
  if (const Entry file = entry["file"]; file || table.file.empty()) {
    table.origin = file.origin();
    if (file) table.file = file.path();
  }
  const Entry time = entry["time"];
  table.time_origin = time.origin();
  if (time) {
    table.every.reset();  // a forcing may have times where the data have none
    table.time = time.texts();
    table.time_is_list = time.is_list();
    if (table.time.empty() || table.time.size() > 6) time.origin().refuse("give one to six columns");
  }
  if (const Entry every = entry["every"]) {
    if (time || entry["time_units"])
      every.origin().refuse("this is for rows that have no time; remove it, or else `time` and `time_units`");
    table.every = every.positive();
    table.first_time = start;
  }
  if (const Entry units = entry["time_units"]) {
    table.time_units = TimeUnits::parse(units.text());
    if (!table.time_units) units.expected("units such as \"days since 1950-01-01\"");
  }
  if (const Entry format = entry["time_format"]) table.time_format = format.text();
  if (const Entry zone = entry["zone"]) table.zone = zone.text();
  if (const Entry weeks = entry["weeks"]) weeks.choose(table.weeks.emplace(), std::array{"iso", "mmwr"});
  if (const Entry order = entry["date_order"])
    order.choose(table.date_order.emplace(), std::array{"ymd", "dmy", "mdy"});
  if (const Entry delimiter = entry["delimiter"]) {
    table.delimiter = delimiter.text();
    if (table.delimiter.size() != 1)
      delimiter.expected(R"(one character, such as ";", "\t", or " " for aligned columns)");
  }
  if (const Entry decimal = entry["decimal"]) {
    table.decimal = decimal.text();
    if (table.decimal != "." && table.decimal != ",") decimal.expected(R"("." or ",")");
  }
  if (const Entry encoding = entry["encoding"]) table.encoding = encoding.text();
  if (const Entry columns = entry["columns"]) table.columns = columns.texts();
  if (const Entry skip = entry["skip"]) table.skip = skip.count(0, limits::times);
  if (const Entry where = entry["where"]) table.where = where.formula();
  read_missing(entry["missing"], table);
}

void read_forcing(const Entry& entry, Config& config) {
  entry["interpolation"].choose(add_series(entry, {"fill", "interpolation"}, config).holds,
                                std::array{"linear", "hold"});
}

void read_event(const Entry& entry, Config& config) {
  ForcingSpec& event =
      entry["times"] ? add_listed_event(entry, config) : add_series(entry, {"set", "times", "fill"}, config);
  for (const Entry& state : entry["set"].members()) event.sets.push_back({state.name(), state.formula()});
  if (event.sets.empty())
    entry["set"].origin().refuse(R"(say what the event changes, as in set = {{ A = "A + {}" }})", entry.name());
}

}  // namespace ipf::impl
