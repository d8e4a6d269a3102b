#pragma once

#include "model/arrays/loops.hpp"
#include "model/language/scope.hpp"
#include "tables/rows/table.hpp"

namespace ipf::impl {

/// An expression of a table's columns alone. It may compare a column with a text in quotes.
class RowFormula {
 public:
  /// An empty formula is 1 on every row. With `axes` it has a value for each element, and its columns may be arrays.
  explicit RowFormula(const Formula& formula, Axes axes = {});

  void add_wanted(std::vector<std::string>& names) const;

  /// Its value on each row. `as_meant` takes the rounding out of stored numbers, so that a stored 0.1 is at most 0.1.
  std::vector<double> evaluate(Table& table, const std::vector<double>& times, const TimeAxis& axis, bool as_meant);

 private:
  /// It stands in the expression as a column of ones and zeros.
  struct TextComparison {
    std::string column, sign, text;
  };

  SyntaxPointer without_texts(const SyntaxPointer& syntax);
  [[nodiscard]] std::vector<double> compare(const TextComparison& comparison, Table& table,
                                            const std::vector<double>& times, const TimeAxis& axis) const;

  [[nodiscard]] Cells as_array(const Column& column) const;
  std::vector<double> read(const Column& column, Table& table, bool as_meant) const;

  Formula formula_;
  Axes axes_;
  std::map<std::string, TextComparison> comparisons_;
  ModelSpec no_model_;
  Symbols symbols_;
  Expr expr_;
};

}  // namespace ipf::impl
