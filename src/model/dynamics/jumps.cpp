#include "model/dynamics/jumps.hpp"

#include <algorithm>

namespace ipf::impl {
namespace {

void check_reset(const StateSpec& state, const ResetRule& rule, const ModelSpec& spec) {
  if (state.stored.values) state.origin.refuse("a state of the restart file cannot be reset; remove `reset`");
  if (spec.plugin) state.origin.refuse("a plug-in's state cannot be reset; remove `reset`");
  std::vector<std::string> names;
  for (const ObserveSpec& observe : spec.observations) names.push_back(observe.name);
  if (!rule.observation.empty() && std::ranges::count(names, rule.observation) == 0) {
    state.origin.refuse("`reset` is true, a number or an observation's name, and {} is no observation{}",
                        in_quotes(rule.observation), suggestion(rule.observation, names));
  }
}

void check_assignment(const Assignment& assignment, const ModelSpec& spec) {
  std::vector<std::string> names;
  for (const StateSpec& state : spec.states) names.push_back(state.name);
  const auto state = std::ranges::find(spec.states, assignment.state, &StateSpec::name);
  const Origin& origin = assignment.value.origin;
  if (state == spec.states.end())
    origin.refuse("{} is not a state{}", in_quotes(assignment.state), suggestion(assignment.state, names));
  if (spec.plugin || state->stored.values) {
    origin.refuse(
        "an event cannot set a state that outside code steps; pass a held forcing to that code, or write the "
        "step as equations");
  }
}

}  // namespace

/// One time that an event may come.
class Jumps::Turn {
 public:
  Turn(Symbols& symbols, Dynamics& dynamics, Scope::Lookup before, const EventSlots& slots, std::size_t turn)
      : symbols_(symbols),
        dynamics_(dynamics),
        event_(*slots.spec),
        before_(std::move(before)),
        any_(symbols.graph.uniform(slots.any(turn))),
        flags_(symbols.uniform_array(slots.flags(turn), slots.size)),
        draws_(symbols, dynamics, [this]() -> Scope& { return scope_; }),
        scope_(symbols, {.state = before_,
                         .next = before_,
                         .draw =
                             [this](const Symbols::Symbol& draw, Expr place) {
                               return where_it_comes(draw.axes, place, draws_(draw, place), symbols_.graph.constant(0));
                             },
                         .event =
                             [this, values = symbols.uniform_array(slots.values(turn), slots.size)](
                                 const Symbols::Symbol& event, Expr place) {
                               return &event == &symbols_[event_.name] ? symbols_.arrays.read(values, place) : Expr();
                             }}),
        values_(symbols, [this](const Target& target) { return element(target); }) {}

  Expr operator()(const Symbols::Symbol& state, Expr place) {
    return assignment_to(state) != event_.sets.end() ? values_(state, place) : before_(state, place);
  }
  [[nodiscard]] bool makes_draw(std::size_t declaration) const { return draws_.used.contains(declaration); }

 private:
  [[nodiscard]] std::vector<Assignment>::const_iterator assignment_to(const Symbols::Symbol& state) const {
    return std::ranges::find(event_.sets, symbols_.spec.states[state.declaration].name, &Assignment::state);
  }

  /// A state or a draw of the event's shape takes part only in the elements to which it comes.
  Expr where_it_comes(const Axes& axes, Expr place, Expr value, Expr otherwise) {
    const bool is_alike = !event_.axes.empty() && have_same_lengths(event_.axes, axes);
    return is_alike ? select(symbols_.arrays.read(flags_, place), value, otherwise) : value;
  }

  Expr element(const Target& target) {
    const Expr old = before_(target.symbol, target.place);
    Expr value = draws_.unless_one_failed(scope_.lower(assignment_to(target.symbol)->value, target.indices));
    value = bounded(value, target, symbols_, scope_, dynamics_);
    return select(any_, where_it_comes(target.symbol.axes, target.place, value, old), old);
  }

  Symbols& symbols_;
  Dynamics& dynamics_;
  const ForcingSpec& event_;
  Scope::Lookup before_;
  Expr any_;
  ArrayId flags_;
  Draws draws_;
  Scope scope_;
  LazyArrays values_;
};

Jumps::Jumps(Symbols& symbols, Dynamics& dynamics) : symbols_(symbols), dynamics_(dynamics) {
  constexpr std::size_t most_rules = 64;
  const std::vector<ResetRule> rules = reset_rules(symbols.spec);
  std::map<std::size_t, std::size_t> slots;
  for (std::size_t k = 0; const StateSpec& state : symbols.spec.states) {
    const std::size_t declaration = k++;
    if (!state.reset) continue;
    check_reset(state, *state.reset, symbols.spec);
    const auto rule = static_cast<std::size_t>(std::ranges::find(rules, *state.reset) - rules.begin());
    if (rule >= most_rules)
      state.origin.refuse("a model may have at most {} different values of `reset`", most_rules - 1);
    slots[declaration] = symbols.reset_slots[rule];
  }
  latest_ = [&symbols, slots](const Symbols::Symbol& state, Expr place) {
    const Expr given = symbols.arrays.read(state.array, place);
    const auto slot = slots.find(state.declaration);
    return slot == slots.end() ? given : select(symbols.graph.uniform(slot->second), symbols.graph.constant(0), given);
  };
}

Jumps::~Jumps() = default;

void Jumps::add(const ForcingSpec& event, std::size_t room) {
  for (const Assignment& assignment : event.sets) check_assignment(assignment, symbols_.spec);
  const std::size_t size = element_count(event.axes);
  const EventSlots& slots =
      dynamics_.events.emplace_back(EventSlots{&event, symbols_.add_slots(room * (2 * size + 1)), size, room});
  for (std::size_t turn = 0; turn < room; ++turn) {
    latest_ = std::ref(*turns_.emplace_back(std::make_unique<Turn>(symbols_, dynamics_, latest_, slots, turn)));
    for (const Assignment& assignment : event.sets)  // so that it is checked, even if nothing reads that state
      latest_(symbols_[assignment.state], symbols_.graph.constant(0));
  }
}

bool Jumps::use_draw(std::size_t declaration) const {
  return std::ranges::any_of(turns_, [&](const auto& turn) { return turn->makes_draw(declaration); });
}

}  // namespace ipf::impl
