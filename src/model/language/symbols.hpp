#pragma once

#include <map>
#include <set>

#include "model/arrays/arrays.hpp"
#include "model/language/cells.hpp"
#include "model/language/requirement.hpp"
#include "model/language/spec.hpp"

namespace ipf::impl {

/// Where in a step the model is evaluated; Runge-Kutta needs all three.
enum class Instant : std::uint8_t { begin, middle, end };

/// The names that a model declares, and the slots of the inputs that all its particles share, which are called
/// uniforms.
class Symbols {
 public:
  struct Symbol {
    enum class Kind : std::uint8_t { parameter, definition, forcing, state, draw, event };
    Kind kind;
    std::size_t declaration;  ///< its place in the spec's list of that kind
    Axes axes;
    std::size_t first = 0;  ///< its first slot, or its first row among the states
    ArrayId array = 0;      ///< of a forcing, the first of three: one for each instant
    std::optional<ArrayId> land;

    [[nodiscard]] std::size_t size() const { return element_count(axes); }
  };

  static constexpr std::size_t time_slot = 0;
  static constexpr std::size_t first_reset_slot = 1;
  static constexpr std::size_t step_slot = 2;
  static constexpr std::size_t first_parameter_slot = 3;  ///< the scalar parameters follow one another

  explicit Symbols(const ModelSpec& spec);

  [[nodiscard]] const Symbol* find(const std::string& name) const;
  [[nodiscard]] const Symbol& operator[](const std::string& name) const { return symbols_.at(name); }
  [[nodiscard]] std::vector<std::string> names() const;

  /// The loop variables for an array of this shape.
  Exprs indices_for(const Axes& axes);

  /// Returns the first.
  std::size_t add_slots(std::size_t count);
  [[nodiscard]] std::size_t slot_count() const { return slot_count_; }
  ArrayId uniform_array(std::size_t first_slot, std::size_t count);

  /// The input for a data column, or for its element at a known `place`. It is added to `columns` when first named.
  Expr column(const std::string& name, const Axes& axes, Expr place, const Formula& use);
  /// 1 where a data column holds this text, and otherwise 0.
  Expr column_holds(const std::string& name, const std::string& text, const Formula& use);
  /// The indices in `columns` of those that the expressions use.
  [[nodiscard]] std::vector<std::size_t> columns_in(const Exprs& exprs) const;
  /// The column that a node reads, if any.
  [[nodiscard]] std::optional<std::size_t> column_of(const Graph::Node& node) const;

  /// Notes a rule to check against the parameters, if the expression depends on nothing else.
  void require(const Requirement& requirement);

  /// How a column is read: each element of `place` over `indices` has a slot.
  struct ColumnInput {
    Expr place;
    Exprs indices;
    std::size_t first_slot;
    Expr input;
  };

  const ModelSpec& spec;
  Arrays arrays;
  Graph& graph = arrays.graph;
  std::size_t state_count = 0;
  std::vector<std::size_t> reset_slots{first_reset_slot};  ///< for each of the `reset_rules`; 1 where a step has it
  std::vector<Column> columns;
  std::vector<ColumnInput> column_inputs;
  std::vector<Requirement> requirements;
  std::vector<bool> definition_used, parameter_used;

 private:
  Symbol& declare(const std::string& name, const Origin& origin, Symbol symbol);
  void declare_draws();

  std::map<std::string, Symbol> symbols_;
  std::map<std::tuple<std::string, std::size_t, std::uint32_t>, std::size_t> column_index_;
  std::unordered_map<std::size_t, std::size_t> column_of_slot_;
  std::set<std::tuple<std::uint32_t, Requirement::Rule, double>> required_;
  std::size_t slot_count_ = first_parameter_slot;
};

}  // namespace ipf::impl
