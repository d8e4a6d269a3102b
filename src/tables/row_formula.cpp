#include "tables/row_formula.hpp"

#include <algorithm>
#include <set>

#include "core/precision.hpp"
#include "core/text.hpp"

namespace ipf::impl {
namespace {

template <class Value>
bool holds_between(const Value& left, std::string_view sign, const Value& right) {
  if (sign == "!=") return left != right;
  return left == right ? sign.ends_with('=') : sign[0] == (left < right ? '<' : '>');
}

}  // namespace

RowFormula::RowFormula(const Formula& formula) : formula_(formula), symbols_(no_model_, graph_) {
  if (formula_) formula_.syntax = without_texts(formula_.syntax);
  expr_ = formula_ ? Scope(symbols_, {.columns = true}).lower(formula_) : graph_.constant(1);
}

SyntaxPointer RowFormula::without_texts(const SyntaxPointer& syntax) {
  using Kind = Syntax::Kind;
  if (syntax->kind != Kind::call) return syntax;
  const std::map<std::string, std::string> mirrored{{"==", "=="}, {"!=", "!="}, {"<", ">"},
                                                    {">", "<"},   {"<=", ">="}, {">=", "<="}};
  std::vector<SyntaxPointer> arguments = syntax->arguments;
  for (std::size_t side = 0; side < 2 && mirrored.contains(syntax->name); ++side) {
    const Syntax& column = *arguments[side];
    const Syntax& text = *arguments[1 - side];
    if (text.kind != Kind::text || (column.kind != Kind::name && column.kind != Kind::column)) continue;
    const std::string name = fmt::format("`{}", comparisons_.size());  // no column's name holds a backquote
    comparisons_[name] = {column.name, side == 0 ? syntax->name : mirrored.at(syntax->name), text.name};
    return make_syntax(Kind::column, name);
  }
  for (SyntaxPointer& argument : arguments) argument = without_texts(argument);
  return make_syntax(Kind::call, syntax->name, std::move(arguments));
}

void RowFormula::add_wanted(std::vector<std::string>& names) const {
  for (const Column& column : symbols_.columns) {
    const auto comparison = comparisons_.find(column.name);
    names.push_back(comparison == comparisons_.end() ? column.name : comparison->second.column);
  }
}

std::vector<double> RowFormula::compare(const TextComparison& comparison, Table& table,
                                        const std::vector<double>& times, const TimeAxis& axis) const {
  const auto& [name, sign, text] = comparison;
  const std::size_t column = table.require(name, formula_.origin);
  std::vector<double> holds;
  if (const std::optional<double> time = axis.epoch && table.is_time(column) ? axis.parse(text) : std::nullopt) {
    for (const double own : times) holds.push_back(holds_between(own, sign, *time) ? 1 : 0);
    return holds;
  }
  if (sign != "==" && sign != "!=")
    formula_.refuse(
        "text is compared with == or !=; only the time can be before or after a date, such as '2003-02-01'");
  const std::vector<std::string> cells = table.texts(column);
  for (const std::string& cell : cells) holds.push_back(holds_between(cell, sign, text) ? 1 : 0);
  if (sign == "==" && !cells.empty() && std::ranges::count(cells, text) == 0) {
    const std::set<std::string> seen(cells.begin(), cells.end());
    table.cautions.push_back(
        formula_.origin.describe(fmt::format("no row has {} in column {}{}", in_quotes(text), in_quotes(name),
                                             suggestion(text, {seen.begin(), seen.end()}))));
  }
  return holds;
}

std::vector<double> RowFormula::evaluate(Table& table, const std::vector<double>& times, const TimeAxis& axis,
                                         bool as_meant) {
  std::vector<std::vector<double>> columns;
  for (const Column& column : symbols_.columns) {
    if (const auto comparison = comparisons_.find(column.name); comparison != comparisons_.end()) {
      columns.push_back(compare(comparison->second, table, times, axis));
      continue;
    }
    const std::size_t found = table.require(column.name, column.first_use.origin);
    std::vector<double>& numbers = columns.emplace_back(table.numbers(found));
    if (as_meant)
      std::ranges::transform(numbers, numbers.begin(),
                             table.is_single_precision(found) ? shortest_in_single : without_rounding);
  }
  std::vector<double> uniforms(symbols_.first_row_slot() + columns.size());
  std::vector<double> result(table.rows(), expr_.constant().value_or(0));
  for (std::size_t row = 0; row < result.size() && !expr_.constant(); ++row) {
    uniforms[Symbols::time_slot] = times[row];
    for (std::size_t k = 0; k < columns.size(); ++k) uniforms[symbols_.first_row_slot() + k] = columns[k][row];
    result[row] = graph_.evaluate(expr_, uniforms);
  }
  return result;
}

std::vector<double> RowFormula::values(Table& table, const std::vector<double>& times, const TimeAxis& axis) {
  return evaluate(table, times, axis, false);
}

std::vector<double> RowFormula::choices(Table& table, const std::vector<double>& times, const TimeAxis& axis) {
  return evaluate(table, times, axis, true);
}

}  // namespace ipf::impl
