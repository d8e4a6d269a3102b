#pragma once

#include <map>
#include <string>
#include <unordered_map>
#include <vector>

#include "model/graph.hpp"
#include "model/spec.hpp"

namespace ipf::impl {

/// Where in a step the model is evaluated; Runge-Kutta needs all three.
enum class Instant : std::uint8_t { begin, middle, end };

/// A data column that some expression names.
struct Column {
  std::string name;
  std::size_t position;  ///< in a row
  Formula first_use;
};

/// What must hold of an expression that is the same for all particles at all times.
struct Requirement {
  enum class Rule : std::uint8_t { finite, not_negative, positive, whole, probability };
  Expr value;
  Rule rule;
  const char* what;
  const Formula* formula;

  /// Why `number` breaks the rule, or nothing.
  [[nodiscard]] std::string objection(double number) const;
};

/// The names that a model declares, and the layout of the inputs that all its particles share:
/// t, `Step::follows_data`, dt, parameters, forcings at three instants, then a row of data: observed values and named
/// columns, in the order in which they were first needed.
class Symbols {
 public:
  struct Symbol {
    enum class Kind : std::uint8_t { parameter, definition, forcing, state, draw };
    Kind kind;
    std::size_t declaration;  ///< its place in the spec's list of that kind
    std::size_t first = 0;    ///< its first slot, or row among the states or the draws
    std::size_t size = 1;
    bool is_array = false;
  };

  static constexpr std::size_t time_slot = 0;
  static constexpr std::size_t follows_data_slot = 1;
  static constexpr std::size_t step_slot = 2;

  Symbols(const ModelSpec& spec, Graph& graph);

  [[nodiscard]] const Symbol* find(const std::string& name) const;
  [[nodiscard]] std::vector<std::string> names() const;
  [[nodiscard]] std::size_t forcing_slot(std::size_t forcing, Instant instant) const {
    return first_forcing_slot_ + 3 * forcing + static_cast<std::size_t>(instant);
  }
  [[nodiscard]] std::size_t first_row_slot() const { return forcing_slot(spec.forcings.size(), Instant::begin); }

  /// The input for a data column, which is added to `columns` when first named.
  Expr column(const std::string& name, const Formula& use);

  /// The input for one more number in a row of data.
  Expr extend_row() { return graph.uniform(first_row_slot() + row_size_++); }
  [[nodiscard]] std::size_t row_size() const { return row_size_; }

  /// The indices in `columns` of those that the expressions use.
  [[nodiscard]] std::vector<std::size_t> columns_in(std::span<const Expr> exprs) const;

  /// Whether an expression depends on parameters alone.
  [[nodiscard]] bool is_fixed(Expr expr) const;

  /// Notes a rule to check against the parameters, if the expression is fixed.
  void require(const Requirement& requirement);

  const ModelSpec& spec;
  Graph& graph;
  std::vector<std::string> state_names;  ///< one for each element of an array
  std::size_t draw_count = 0;            ///< of their elements
  std::vector<Column> columns;
  std::vector<Requirement> requirements;
  std::vector<bool> definition_used, parameter_used;

 private:
  void declare(const std::string& name, const Origin& origin, Symbol symbol);
  void declare_draws();

  std::map<std::string, Symbol> symbols_;
  std::unordered_map<std::string, std::size_t> column_index_;
  std::unordered_map<std::uint32_t, std::size_t> column_of_node_;
  std::size_t row_size_ = 0;
  std::size_t first_forcing_slot_ = step_slot + 1;
};

}  // namespace ipf::impl
