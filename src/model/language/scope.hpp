#pragma once

#include <functional>

#include "model/language/symbols.hpp"

namespace ipf::impl {

// Refusals about which the data may have more to say.

/// A name is not declared, where a forcing could stand but a column cannot.
struct UndefinedInput : InputError {
  UndefinedInput(Formula formula, const std::string& undefined, const std::string& cause)
      : InputError(formula.describe(cause)), use(std::move(formula)), name(undefined) {}

  Formula use;
  std::string name;
};

/// An array in the data is indexed by i, and nothing says how far i runs.
struct UnsizedData : InputError {
  UnsizedData(const std::string& message, std::string array) : InputError(message), name(std::move(array)) {}

  std::string name;
  std::optional<std::size_t> observation;
};

/// What an index's name stands for.
struct BoundIndex {
  Expr value;              ///< has no graph if the name is not an index here
  std::size_t length = 0;  ///< if not 0, the value is less than this, which is the length that a bare array must have
  std::shared_ptr<const Labels> labels;
  bool is_nameless = false;  ///< it serves only bare arrays
};

/// What i, j and k stand for.
using Indices = std::array<BoundIndex, 3>;

/// 0, 1 or 2 for i, j or k; 3 for any other name.
std::size_t index_number(const std::string& name);

/// For each of i, j and k, the axis of the first array that it indexes.
using Coverage = std::array<std::optional<Axis>, 3>;
Axes axes_in(const Coverage& coverage);

/// With a loop variable for each axis, in turn.
Indices indices_over(const Axes& axes, const Exprs& variables);
Indices indices_over(const Coverage& coverage, const Exprs& values);

/// Gives names their meaning at one place in a model, and so turns formulas into one element's expression.
/// What concerns subscripts is in subscripts.cpp.
class Scope {
 public:
  using Symbol = Symbols::Symbol;
  using Lookup = std::function<Expr(const Symbol&, Expr place)>;

  struct Bindings {
    Lookup state;  ///< empty where states may not appear
    Lookup next;   ///< for next(x); empty where it may not appear
    Lookup draw;   ///< empty outside a step, where `dt` has no meaning either
    Instant instant = Instant::begin;
    bool columns = false;         ///< whether an undeclared name is a data column
    Lookup event;                 ///< empty, or gives no graph, where that event's value has no meaning
    std::optional<Expr> elapsed;  ///< the share of the step that has passed, in place of the instant
  };

  /// A name that a sum has made, and those of the sums around it.
  struct Local {
    std::string name;
    BoundIndex index;
    const Local* outer;
  };

  /// Where an expression stands.
  struct Context {
    const Formula& formula;
    Indices indices{};
    const Local* locals = nullptr;
  };

  Scope(Symbols& symbols, Bindings bindings)
      : symbols_(symbols), graph_(symbols.graph), bindings_(std::move(bindings)) {}

  /// The states as they are given.
  static Lookup given_states(Symbols& symbols);

  /// The arrays that a formula, or a distribution's arguments, would cover if it stood for all their elements.
  static Coverage coverage(Symbols& symbols, const Formula& formula);

  Expr lower(const Formula& formula, const Indices& indices = {}) { return lower(*formula.syntax, {formula, indices}); }
  Expr lower(const Syntax& syntax, const Context& context);

  /// Makes `value` mean the observed value, as it does in a log_density.
  void bind_value(Expr value) { value_ = value; }

  [[nodiscard]] bool uses_columns(Expr expr) const { return !symbols_.columns_in({expr}).empty(); }

  /// Has it checked against the parameters, or else adds it to `requirements`.
  void require(const Requirement& requirement);

  /// The requirements that depend on time, data or states.
  std::vector<Requirement> requirements;

 private:
  struct Use {
    Expr subscript;
    const Axis* axis;
    std::string array;
  };
  using Key = std::pair<const Syntax*, std::array<std::size_t, 10>>;

  static Key key_of(const Syntax& syntax, const Context& context);
  Expr argument(const SyntaxPointer& syntax, const Context& context);
  Expr reference(const Syntax& syntax, const Context& context);
  Expr undeclared(const Syntax& syntax, const Context& context);
  Expr definition(std::size_t declaration, const Formula& use, const Indices& indices);
  Expr function(const Syntax& syntax, const Context& context);
  std::optional<Expr> comparison_with_text(const Syntax& syntax, const Context& context);
  Expr next(const Syntax& syntax, const Context& context);
  Expr within_another_formula(const Lookup& lookup, const Symbol& symbol, Expr place);

  /// A scope that only finds out which arrays an expression indexes, and changes nothing in the model.
  [[nodiscard]] Scope trial() const;
  Indices new_indices(std::size_t count);
  /// For what runs over whole arrays: without such a grid, j is no name there.
  [[nodiscard]] Indices over_whole_arrays(Indices indices) const;
  Coverage coverage(const Syntax& syntax, const Context& context, std::size_t rank) const;
  [[nodiscard]] std::optional<Axis> axis_for(Expr index, bool plain_first) const;
  [[nodiscard]] std::optional<BoundIndex> index_named(const Syntax& syntax, const Context& context) const;

  Expr place_in(const Symbol& symbol, const Syntax& syntax, const Context& context);
  Expr subscript(const Syntax& syntax, std::size_t which, const Axis& axis, const Context& context);
  Expr within(const Axis& axis, Expr subscript, const std::string& array, const Context& context);
  Expr checked_index(const Axis& axis, Expr subscript, const std::string& array, const Context& context);
  Indices definition_indices(const Symbol& symbol, const Syntax& syntax, const Context& context);
  Expr column(const Syntax& syntax, const Context& context);
  void note_place(Expr place, const Axis& axis, const Context& context);

  // In sums.cpp and interpolation.cpp.
  Expr sum(const Syntax& syntax, const Context& context);
  Expr sum_over_arrays(const Syntax& term, const Context& context);
  Expr sum_over_name(const Syntax& term, const Syntax& name, const Context& context);
  Expr add_up(Expr term, const Exprs& over, const Context& context);
  Expr interpolate(const Syntax& syntax, const Context& context);

  Symbols& symbols_;
  Graph& graph_;
  Bindings bindings_;
  bool is_trial_ = false;
  std::map<Key, Expr> known_;
  std::vector<std::size_t> open_definitions_;
  std::vector<Use> uses_;  ///< in a trial
  std::optional<Expr> value_;
  std::size_t depth_ = 0;
};

/// The value of a formula that uses numbers and pi alone.
double constant_value(const Formula& formula);

}  // namespace ipf::impl
