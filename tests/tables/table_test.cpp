#include <rapidcheck.h>

#include <array>
#include <cmath>

#include "core/text.hpp"
#include "support/models.hpp"
#include "tables/text/text_layout.hpp"

namespace ipf::impl {
namespace {

using namespace std::string_literals;

/// Column y as text, with "nan" where it is missing.
std::string values_in(const std::string& file, TableSpec spec = {}) {
  spec.file = "data.csv";
  const std::unique_ptr<Table> table = parse_text_table(file, spec, {"time", "y"});
  std::vector<std::string> values;
  for (const double value : table->numbers(table->require("y", {}))) values.push_back(round_trip(value));
  return listed(values);
}

std::string dates_in(const std::string& cells, const TableSpec& spec = {}) {
  std::vector<std::string> dates;
  const std::unique_ptr<Table> table =
      parse_text_table(spec.time_is_list ? cells : "time\ty\n" + cells, spec, spec.time);
  for (const double instant : table->instants({*parse_instant("1960-01-01"), 86400}))
    dates.push_back(iso_8601(instant, false));
  return listed(dates);
}

TEST(TextTable, OrdinaryFilesGiveTheCleanFilesValues) {
  for (const std::string& file :
       {"time,y\n1,1250.5\n2,\n3,-2\n"s, "time;y\r\n1;1250,5\r\n2;NA\r\n3;-2"s, "time;y\r1;1.250,5\r2;nan\r3;-2\r"s,
        "time\ty\n1\t1 250,5\n2\t\n3\t\u22122\n"s,
        "\xef\xbb\xbf\"Time\" , \"Y\"\n1,\"1,250.5\"\n\n,\n2,#N/A\n3, -2 \n"s,
        "y over time\n# time and y\ntime,y\ns,m\n1,1.2505D+03\n2,NA\n3,-2\nSource: somewhere\n"s,
        "#time      y  z\n    1 1250.5  0\n    2         0\n    3     -2  0\n"s,
        "sep=|\ntime|note|y\n1|\"two\nlines | \"\"x\"\"\"|1250.5\n2|caf\xe9|\n3||-2\n"s,
        "time,y,\n1,1250.5,\ntime,y,\n2,,\n3,-2,\n"s,
        "time  y  the place\n1  1250.5  a b c\n2  NA  c\n3  -2  d e f\n"s}) {
    EXPECT_EQ(values_in(file), "1250.5, nan, -2") << file;
  }
}

TEST(TextTable, WideEncodingsAreRecognised) {
  std::string little;
  for (const char letter : "time,y\r\n1,5\r\n"s) little += {letter, '\0'};
  for (const std::string& file : {"\xff\xfe" + little, little, "\xfe\xff\0"s + little.substr(0, little.size() - 1)})
    EXPECT_EQ(values_in(file), "5");
}

TEST(TextTable, TheLimitOnSizeHoldsAfterUnpacking) {
  const std::string packed =
      "\x1f\x8b\x08\x00\x00\x00\x00\x00\x02\x03\xab\xac\x1c\x05\xa3\x60\x14\x0c\x77\x00\x00\x22\x1e\xaa\x20\xe8\x03\x00\x00"s;
  EXPECT_EQ(decode_text(packed, {}, "", 1000), std::string(1000, 'y'));
  EXPECT_TRUE(refuses([&] { decode_text(packed, {}, "", 999); }, "larger than the limit"));
}

TEST(TextTable, DoubtfulFilesAreRefusedWithTheCause) {
  const std::vector<std::pair<std::string, std::string>> cases{
      {"time,y\n1,2\n2,1.2.3\n", "data.csv:3: '1.2.3' in column 'y'"},
      {"time,y\n1,2,5\n", "has 3 cells"},
      {"time;y\n1;1,250\n2;963\n", "data.decimal"},
      {"time;y\n1;1.250\n2;963\n", "data.decimal"},
      {"time,y\n1,2\nbroken\n3,4\n", "data.csv:3: 'broken'"},
      {"time,y,Y\n1,\"2\n", "never closed"},
      {"time,y,y\n1,2,3\n", "2 columns are named"},
      {"1,2\n3,4\n", "data.columns"},
      {"time,yy\n1,2\n", "no column 'y'"},
      {"time,y\n1,inf\n", "'inf'"},
      {"time,y\n1,1e999\n", "'1e999'"},
      {"PK\x03\x04", "spreadsheet"}};
  for (const auto& entry : cases) EXPECT_TRUE(refuses([&] { values_in(entry.first); }, entry.second)) << entry.first;
}

TEST(TextTable, EmptyQuotedCellsKeepTheirPlaceInAlignedColumns) {
  EXPECT_TRUE(refuses([] { values_in("time y\n1 2\n2 \"\" 12:00\n"); }, "has 3 cells"));
  EXPECT_EQ(values_in("time  y  z\n   1 \"\"  5\n"), "nan");
}

TEST(TextTable, MissingCodesApplyToTheirOwnColumn) {
  EXPECT_EQ(values_in("time,y,z\n1,99.0,99\n2,M,1\n3,999,1\n", {.missing = {{"y", {"99", "M"}}, {"z", {"999"}}}}),
            "nan, nan, 999");
}

TEST(TextTable, NumbersSurviveAnyDelimiterAndDecimalMark) {
  EXPECT_TRUE(rc::check([](double value, std::uint8_t style) {
    const char delimiter = ",;\t |"[style % 5];
    std::string cell = fmt::format("{:.17e}", value);
    if (delimiter != ',' && style % 2 == 0) std::ranges::replace(cell, '.', ',');
    RC_ASSERT(values_in(fmt::format("time{0}y\n1{0}{1}\n", delimiter, cell)) == round_trip(value));
  }));
}

TEST(Dates, CommonSpellingsAgree) {
  for (const char* text : {"2003-02-21T14:30:00Z", "2003/2/21 14:30", "2003.02.21 14:30:00.000", "21.02.2003 14:30",
                           "2/21/2003 2:30 PM", "21 Feb 2003 14:30 UTC", "Friday, February 21st, 2003 14:30",
                           "21-Feb-2003 15:30+01:00", "20030221T1430", "200302211430", "2003-02-21 09:00 -0530"}) {
    EXPECT_EQ(dates_in(text + "\t1\n"s), "2003-02-21T14:30:00") << text;
  }
  EXPECT_EQ(dates_in("1997-09\t1\nOct 1997\t1\n"), "1997-09-01, 1997-10-01");
  EXPECT_EQ(dates_in("Y m d H\n1958 3 2 7\n", {.time = {"Y", "m", "d", "H"}, .time_is_list = true}),
            "1958-03-02T07:00:00");
  EXPECT_EQ(dates_in("day,clock\n13/3/1958,07:05\n", {.time = {"day", "clock"}, .time_is_list = true}),
            "1958-03-13T07:05:00");
}

TEST(Dates, TheOrderIsSettledByTheWholeColumnOrByTheUser) {
  EXPECT_EQ(dates_in("01/02/2003\t1\n13/02/2003\t1\n"), "2003-02-01, 2003-02-13");
  EXPECT_EQ(dates_in("01/02/2003\t1\n02/13/2003\t1\n"), "2003-01-02, 2003-02-13");
  EXPECT_EQ(dates_in("01/02/58\t1\n", {.date_order = DateOrder::dmy}), "1958-02-01");
  EXPECT_TRUE(refuses([] { dates_in("01/02/2003\t1\n01/03/2003\t1\n"); }, "data.date_order"));
  for (const char* text :
       {"13/02/2003\t1\n02/13/2003", "2003-02-30", "2003.25", "2003-02-21 14:30 or so", "2003-02-21 25:00", "37000"}) {
    EXPECT_TRUE(refuses([&] { dates_in(text + "\t1\n"s); }, "not a readable date")) << text;
  }
}

TEST(Dates, AFormatIsFollowedToTheEndOfTheText) {
  const std::vector<std::array<std::string, 3>> cases{
      {"%d%b%Y:%H%M", "21FEB2003:1430", "2003-02-21T14:30:00"},
      {"%b-%y", "Feb-03", "2003-02-01"},
      {"%Y%m", "200302", "2003-02-01"},
      {"%Y", "2003", "2003-01-01"},
      {"%Y%j", "2003052", "2003-02-21"},
      {"%G%V", "202002", "2020-01-06"},
      {"%Y %U", "2020 1", "2020-01-05"},
      {"%Y %W", "2020 1", "2020-01-06"},
      {"%m/%d/%Y %I %p", "2/1/2003 2 PM", "2003-02-01T14:00:00"},
      {"%F %H:%M:%S.%f%z", "2003-02-21 14:30:00.25+0100", "2003-02-21T13:30:00.250"},
      {"%a %b %d %T %Z %Y", "Fri Feb 21 14:30:00 EST 2003", "2003-02-21T19:30:00"}};
  for (const auto& [format, text, date] : cases)
    EXPECT_EQ(dates_in(text + "\t1\n" + text + "\t1\n", {.time_format = format}), date + ", " + date);
  EXPECT_EQ(dates_in("m,y\nJan,2003\nFeb,2003\n", {.time = {"m", "y"}, .time_is_list = true, .time_format = "%b %Y"}),
            "2003-01-01, 2003-02-01");
  for (const char* text : {"2003-02-21 14", "2003-02-30", "2003-02"})
    EXPECT_TRUE(refuses([&] { dates_in(text + "\t1\n"s, {.time_format = "%Y-%m-%d"}); }, "data.time_format")) << text;
}

TEST(Dates, AZoneIsANameOrAColumn) {
  EXPECT_EQ(dates_in("2021-11-07 00:00\t1\n2021-11-07 01:00\t1\n2021-11-07 01:00\t1\n2050-07-01 00:00\t1\n",
                     {.zone = "America/New_York"}),
            "2021-11-07T04:00:00, 2021-11-07T05:00:00, 2021-11-07T06:00:00, 2050-07-01T04:00:00");
  EXPECT_EQ(dates_in("2020-07-01 08:00 CST\t1\n2020-07-02 00:00Z\t1\n", {.zone = "Asia/Shanghai"}),
            "2020-07-01, 2020-07-02");
  EXPECT_EQ(dates_in("2020-07-01 02:00\t1\n", {.zone = "CET"}), "2020-07-01");
  EXPECT_EQ(dates_in("2020-07-01 01:00\tCET\n2020-07-02 05:30\t+05:30\n", {.zone = "y"}), "2020-07-01, 2020-07-02");
  EXPECT_TRUE(refuses([] { dates_in("2020-07-01\t1\n", {.zone = "Europe/Pariss"}); }, "neither a known zone"));
  // Two sites, each with one row in the hour that came twice.
  EXPECT_TRUE(refuses(
      [] {
        dates_in("2021-11-07 00:00\t1\n2021-11-07 00:00\t1\n2021-11-07 01:00\t1\n2021-11-07 01:00\t1\n",
                 {.zone = "America/New_York"});
      },
      "twice"));
}

TEST(Dates, WeeksAreNumberedAsTheUserSays) {
  EXPECT_EQ(dates_in("2015-W01\t1\n", {.weeks = Weeks::iso}), "2014-12-29");
  EXPECT_EQ(dates_in("2015-W01\t1\n", {.weeks = Weeks::mmwr}), "2015-01-04");
}

TEST(Dates, CalendarUnitsAndCfEpochsAreExact) {
  const TimeAxis months{*parse_instant("2000-01-31"), 0, 1};
  EXPECT_EQ(months.parse("2000-02-29"), 1);
  EXPECT_EQ(months.label(13), "2001-02-28");
  TimeUnits units = TimeUnits::parse("hours since 1-1-1 00:00:0.0").value();
  units.calendar = Calendar::standard;
  EXPECT_EQ(iso_8601(units.instant(17067072), false), "1948-01-01");  // NCEP's
  EXPECT_TRUE(rc::check([&](std::int32_t seconds) {
    const double instant = seconds;
    RC_ASSERT(months.instant_of(months.time_of(instant)) == instant &&
              parse_instant(iso_8601(instant, false)) == instant);
  }));
}

TEST(Durations, ReadUnitsAndSlurmsForm) {
  EXPECT_EQ(parse_duration("1h30m"), 5400);
  EXPECT_EQ(parse_duration("1-02:03:04"), 93784);
  EXPECT_EQ(parse_duration("0.5s"), 0.5);
  for (const char* text : {"55", "", "m", "5 parsecs", "10:30"}) EXPECT_FALSE(parse_duration(text)) << text;
}

}  // namespace
}  // namespace ipf::impl
