#include "model/dynamics/draws.hpp"

#include <algorithm>

#include "model/distributions/distribution.hpp"

namespace ipf::impl {

void Draws::declare_noise(const std::string& name) {
  declared_[name] = normal_field(symbols_.arrays, symbols_[name].axes, 0, dynamics_.noise_count);
}

Expr Draws::operator()(const Symbols::Symbol& symbol, Expr place) {
  used.insert(symbol.declaration);
  const Expr value = values_(symbol, place);
  if (fallible_.contains(symbol.declaration) && !value.constant()) fallible_readings_.insert(value.id);
  return value;
}

Expr Draws::draw(const Target& target) {
  const DrawSpec& spec = symbols_.spec.draws[target.symbol.declaration];
  const Coverage covered = target.symbol.axes.empty() ? Coverage{} : Scope::coverage(symbols_, spec.distribution);
  const Indices indices = indices_over(covered, symbols_.indices_for(target.symbol.axes));
  const Distribution distribution = lower_distribution(spec.distribution, indices, scope_(), Usage::draw);
  const auto changes = [](Expr argument) { return argument.constancy() > Constancy::fixed; };
  if (is_never_negative(distribution.family) && std::ranges::any_of(distribution.arguments, changes))
    fallible_.insert(target.symbol.declaration);
  dynamics_.draws_counts |= is_count(distribution.family);
  return unless_one_failed(draw_from(distribution, spec.distribution, [&] {
    if (!declared_.contains(spec.name)) declare_noise(spec.name);
    return symbols_.arrays.read(declared_.extract(spec.name).mapped(), target.place);
  }));
}

Expr Draws::unless_one_failed(Expr value) {
  if (fallible_readings_.empty()) return value;
  for (const std::uint32_t id : symbols_.graph.reachable({&value, 1})) {
    const Expr reading{&symbols_.graph, id};
    if (fallible_readings_.contains(id))
      value = select(call(Op::equal, reading, reading), value, symbols_.graph.constant(not_a_number));
  }
  return value;
}

}  // namespace ipf::impl
