#include "tables/table.hpp"

namespace ipf::impl {
namespace {

class MemoryTable : public Table {
 public:
  explicit MemoryTable(const TableSpec& spec) : Table(spec), columns_(*spec.in_memory) {
    std::vector<std::string> names;
    for (const auto& [name, values] : columns_) {
      names.push_back(name);
      if (values.size() != columns_[0].values.size()) {
        Origin{spec.file}.refuse("column '{}' has {} values and column '{}' has {}; make them equally long", name,
                                 values.size(), columns_[0].name, columns_[0].values.size());
      }
    }
    set_names(std::move(names));
  }

  [[nodiscard]] std::size_t rows() const override { return columns_.empty() ? 0 : columns_[0].values.size(); }
  [[nodiscard]] Origin origin(std::size_t row) const override { return {spec_.file, 0, fmt::format("index {}", row)}; }

  std::vector<double> numbers(std::size_t column) override {
    std::vector<double> values = columns_[column].values;
    apply_missing_codes(column, values);
    return values;
  }

  std::vector<double> instants(const TimeAxis& /*axis*/) override {
    if (spec_.time.size() > 1) spec_.time_origin.refuse("for data in memory the time is one column");
    return instants_since(spec_.time_units.value_or(TimeUnits{0, 1}), require(spec_.time[0], spec_.time_origin));
  }

 private:
  const std::vector<MemoryColumn>& columns_;
};

}  // namespace

std::unique_ptr<Table> open_memory_table(const TableSpec& spec) { return std::make_unique<MemoryTable>(spec); }

}  // namespace ipf::impl
