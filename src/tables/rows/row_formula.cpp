#include "tables/rows/row_formula.hpp"

#include <algorithm>
#include <set>

#include "core/precision.hpp"
#include "core/text.hpp"
#include "model/graph/tape.hpp"

namespace ipf::impl {
namespace {

template <class Value>
bool holds_between(const Value& left, std::string_view sign, const Value& right) {
  if (sign == "!=") return left != right;
  return left == right ? sign.ends_with('=') : sign[0] == (left < right ? '<' : '>');
}

}  // namespace

RowFormula::RowFormula(const Formula& formula, Axes axes)
    : formula_(formula), axes_(std::move(axes)), symbols_(no_model_) {
  if (formula_) formula_.syntax = without_texts(formula_.syntax);
  expr_ = formula_ ? Scope(symbols_, {.columns = true}).lower(formula_) : symbols_.graph.constant(1);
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
    names.push_back(comparison == comparisons_.end() ? column.name_of(0) : comparison->second.column);
    if (!axes_.empty()) add_names_of(as_array(column), names);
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

Cells RowFormula::as_array(const Column& column) const {
  return {column.name, axes_, Sequence<long>::counting(element_count(axes_))};
}

/// A value for each row, or for each element of each.
std::vector<double> RowFormula::read(const Column& column, Table& table, bool as_meant) const {
  if (!axes_.empty() && column.axes.empty() && !table.find(column.name))
    return table.cells(as_array(column), column.first_use.origin);
  const std::size_t found = table.require(column.name_of(0), column.first_use.origin);
  std::vector<double> numbers = table.numbers(found);
  if (as_meant)
    std::ranges::transform(numbers, numbers.begin(),
                           table.is_single_precision(found) ? shortest_in_single : without_rounding);
  return numbers;
}

std::vector<double> RowFormula::evaluate(Table& table, const std::vector<double>& times, const TimeAxis& axis,
                                         bool as_meant) {
  std::vector<double> result(table.rows() * element_count(axes_), expr_.constant().value_or(0));
  std::vector<std::vector<double>> inputs(symbols_.slot_count());
  inputs[Symbols::time_slot] = times;
  for (std::size_t k = 0; const Column& column : symbols_.columns) {
    const auto comparison = comparisons_.find(column.name);
    inputs[symbols_.column_inputs[k++].first_slot] = comparison != comparisons_.end()
                                                         ? compare(comparison->second, table, times, axis)
                                                         : read(column, table, as_meant);
  }
  if (expr_.constant()) return result;

  // The lanes run along the rows, so each uniform becomes a variable.
  Graph graph;
  const Exprs variables = graph.variables(inputs.size());
  Exprs made;
  for (const Graph::Node& node : Recipe(expr_).nodes) {
    const bool is_input = node.kind == Graph::Kind::uniform;
    made.push_back(is_input
                       ? variables[node.operands[0]]
                       : (node.kind == Graph::Kind::constant ? graph.constant(node.value()) : graph.like(node, made)));
  }
  Tape tape(graph, {variables}, {{&made.back(), 1}});
  constexpr std::size_t together = 256;
  Block lanes(inputs.size() + 1, together);
  for (std::size_t first = 0; first < result.size(); first += together) {
    const std::size_t count = std::min(together, result.size() - first);
    for (std::size_t slot = 0; slot < inputs.size(); ++slot) {
      for (std::size_t k = 0; k < count && !inputs[slot].empty(); ++k)
        lanes.row(slot)[k] = inputs[slot][(first + k) / (result.size() / inputs[slot].size())];
    }
    tape.run({}, {lanes.view(), lanes.view(inputs.size())}, count);
    std::copy_n(lanes.row(inputs.size()), count, &result[first]);
  }
  return result;
}

}  // namespace ipf::impl
