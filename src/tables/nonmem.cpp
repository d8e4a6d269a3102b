#include "tables/nonmem.hpp"

#include <algorithm>
#include <cmath>

#include "core/limits.hpp"
#include "core/precision.hpp"
#include "core/text.hpp"
#include "tables/rows/row_formula.hpp"

namespace ipf::impl {
namespace {

/// Empty cells and absent columns are zeros.
std::vector<double> codes_in(Table& table, const std::string& name) {
  const std::optional<std::size_t> column = table.find(name);
  std::vector<double> codes = column ? table.numbers(*column) : std::vector<double>(table.rows());
  std::ranges::replace_if(
      codes, [](double code) { return std::isnan(code); }, 0);
  return codes;
}

std::vector<std::string> spellings_in(Table& table, const std::string& name) {
  const std::optional<std::size_t> column = table.find(name);
  if (!column || table.holds_text(*column)) return column ? table.texts(*column) : std::vector<std::string>();
  std::vector<std::string> cells;
  for (const double number : table.numbers(*column)) cells.push_back(round_trip(number));
  return cells;
}

bool uses_column(const Formula& formula, const char* column) {
  std::vector<std::string> names;
  RowFormula(formula).add_wanted(names);
  return std::ranges::count(names, plain_name(column), plain_name) > 0;
}

SyntaxPointer with_empty_codes_as_zero(const SyntaxPointer& syntax) {
  using Kind = Syntax::Kind;
  constexpr std::array<std::string_view, 7> codes{"rate", "dur", "ss", "evid", "mdv", "addl", "ii"};
  if ((syntax->kind == Kind::name || syntax->kind == Kind::column) &&
      std::ranges::count(codes, plain_name(syntax->name)) > 0)
    return make_syntax(Kind::call, "if", {make_syntax(Kind::call, "==", {syntax, syntax}), syntax, make_number(0)});
  if (syntax->kind != Kind::call) return syntax;
  std::vector<SyntaxPointer> arguments;
  for (const SyntaxPointer& argument : syntax->arguments) arguments.push_back(with_empty_codes_as_zero(argument));
  return make_syntax(Kind::call, syntax->name, std::move(arguments));
}

}  // namespace

Formula where_in_nonmem(const ForcingSource& source) {
  Formula where = source.table.where;
  if (!where || !uses_column(source.value, "AMT")) return where;
  if (uses_column(source.data_where, "ID") && !uses_column(where, "ID") && source.index.empty())
    where.refuse("this takes the place of data.where, which chooses subjects; repeat that condition here");
  where.syntax = with_empty_codes_as_zero(where.syntax);
  return where;
}

std::vector<bool> nonmem_samples(Table& table) {
  std::vector<bool> is_sample(table.rows(), true);
  if (!table.find("AMT") || !table.find("DV")) return is_sample;
  const bool is_marked = table.find("MDV") || table.find("EVID");
  const std::vector<double> first = codes_in(table, is_marked ? "MDV" : "AMT");
  const std::vector<double> second = codes_in(table, is_marked ? "EVID" : "DV");
  for (std::size_t row = 0; row < table.rows(); ++row)
    is_sample[row] = is_marked ? first[row] == 0 && second[row] == 0 : first[row] == 0 || second[row] != 0;
  return is_sample;
}

NonmemDoses::NonmemDoses(Table& table, const ForcingSource& source) : table_(table) {
  RowFormula(source.value).add_wanted(heeded_);
  if (!heeds("AMT") || !table.find("AMT")) return;
  RowFormula(source.table.where).add_wanted(heeded_);
  heeded_.push_back(source.index);
  amounts_ = codes_in(table, "AMT");
  kinds_ = table.find("EVID") ? codes_in(table, "EVID") : std::vector<double>(table.rows(), 1);
  additional_ = codes_in(table, "ADDL");
  intervals_ = codes_in(table, "II");
  subjects_ = spellings_in(table, "ID");
}

bool NonmemDoses::heeds(const std::string& column) const {
  return std::ranges::any_of(heeded_, [&](const std::string& name) { return plain_name(name) == plain_name(column); });
}

bool NonmemDoses::is_dose(std::size_t row) const {
  return amounts_.empty() || kinds_[row] > 2 || (amounts_[row] != 0 && kinds_[row] == 1);
}

std::vector<double> NonmemDoses::times_of(std::size_t row, double time) const {
  const double more = additional_.empty() ? 0 : additional_[row];
  if (more != 0 && (more < 0 || more != std::floor(more) || more > limits::steps_between_times || intervals_[row] <= 0))
    table_.origin(row).refuse("ADDL is {}; it must be a whole number of further doses, with their interval in II",
                              more);
  std::vector<double> times{time};
  while (static_cast<double>(times.size()) <= more)
    times.push_back(without_rounding(time + static_cast<double>(times.size()) * intervals_[row]));
  return times;
}

void NonmemDoses::require_plain_doses(std::span<const std::size_t> rows) const {
  if (amounts_.empty()) return;
  const auto refuse_any = [&](const std::string& column, const char* meaning, const char* mend, const auto& is_odd) {
    const auto row = std::ranges::find_if(rows, is_odd);
    if (row != rows.end() && !heeds(column)) table_.origin(*row).refuse("its {} {}; {}", column, meaning, mend);
  };
  const char* infusion = R"(write it as a held forcing, and leave it out of the event with a `where` on that column)";
  for (const auto& [column, meaning, mend] :
       {std::tuple("RATE", "makes it an infusion, but an event comes at once", infusion),
        {"DUR", "makes it an infusion, but an event comes at once", infusion},
        {"SS", "asks for a steady state", "list the earlier doses, as with ADDL and II, and set SS to 0"}}) {
    refuse_any(column, meaning, mend, [codes = codes_in(table_, column)](std::size_t row) { return codes[row] != 0; });
  }
  refuse_any("EVID", "asks for the states to be emptied",
             R"(give each kind of row its own event, with where = "EVID == 3")",
             [this](std::size_t row) { return kinds_[row] > 2; });
  for (const auto& [column, mend] :
       {std::pair("CMT", R"(give each compartment its own event, with where = "CMT == 1")"),
        {"ID", R"(give the event `labels` and index = "ID", or choose one subject with data.where)"}}) {
    refuse_any(column, "differs from that of an earlier dose", mend,
               [&, cells = spellings_in(table_, column)](std::size_t row) {
                 return !cells.empty() && cells[row] != cells[rows[0]];
               });
  }
}

std::set<std::string> NonmemDoses::subjects_in(std::span<const std::size_t> rows) const {
  std::set<std::string> subjects;
  for (const std::size_t row : rows) subjects.insert(subject_in(row));
  return subjects;
}

}  // namespace ipf::impl
