// Any bytes are either refused, or read as a table whose numbers are finite or missing. The first byte picks options.
#include "tables/rows/table.hpp"

#include <cmath>

using namespace ipf::impl;

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) try {
  if (size == 0) return 0;
  const auto has = [&](unsigned bit) { return ((data[0] >> bit) & 1U) != 0; };
  TableSpec spec{.skip = has(0) ? 1U : 0U};
  if (has(1)) spec.columns = {"time", "m", "y"};
  if (has(2)) spec.time = {"time", "m"};
  spec.time_is_list = has(2);
  if (has(3)) spec.missing = {{"y", {"-99", "M"}}};
  const std::unique_ptr<Table> table =
      parse_text_table({reinterpret_cast<const char*>(data) + 1, size - 1}, spec, {"time", "m", "y"});
  const TimeAxis axis{0, 86400, has(4) ? 1 : 0};
  if (has(5)) {
    for (const double instant : table->instants(axis)) {
      if (axis.label(axis.time_of(instant)).empty()) std::abort();
    }
  }
  for (const double value : table->numbers(table->require("y", {}))) {
    if (std::isinf(value)) std::abort();
  }
  return 0;
} catch (const InputError&) {
  return 0;
}
