#include <utility>

#include "model/distributions/distribution.hpp"
#include "model/dynamics/lazy_arrays.hpp"
#include "model/dynamics/stationary.hpp"

namespace ipf::impl {
namespace {

class InitialBuilder {
 public:
  InitialBuilder(Symbols& symbols, std::vector<Covariance>& covariances, const Stationary& stationary)
      : symbols_(symbols),
        covariances_(covariances),
        stationary_(stationary),
        values_(symbols, [this](const Target& target) { return element(target); }),
        scope_(symbols, {[this](const Symbols::Symbol& state, Expr place) { return read(state, place); }}) {}

  Dynamics build() {
    dynamics_.noise_count = stationary_.size();
    dynamics_.next = values_.of_all_states();
    return std::move(dynamics_);
  }

 private:
  Expr element(const Target& target) {
    const Symbols::Symbol* outer = std::exchange(building_, &target.symbol);
    const Expr result = bounded(value(target), target, symbols_, scope_, dynamics_);
    building_ = outer;
    return result;
  }

  /// In its own formula, a state of a restart file stands for its value there.
  Expr read(const Symbols::Symbol& state, Expr place) {
    const bool is_given = &state == building_ && symbols_.spec.states[state.declaration].stored.values;
    return is_given ? symbols_.arrays.read(state.array, place) : values_(state, place);
  }

  Expr value(const Target& target) {
    const StateSpec& state = symbols_.spec.states[target.symbol.declaration];
    const Formula& formula = state.initial;
    if (!formula) return symbols_.arrays.read(target.symbol.array, target.place);
    if (Stationary::is_asked_by(state, symbols_))
      return stationary_.draw(symbols_.arrays, target.symbol.first, target.place);
    if (is_multivariate(formula)) return multivariate(target, formula);
    if (names_a_distribution(formula)) {
      const Distribution distribution = lower_distribution(formula, target.indices, scope_, Usage::draw);
      dynamics_.draws_counts |= is_count(distribution.family);
      return draw_from(distribution, formula, [&] {
        return symbols_.arrays.read(
            normal_field(symbols_.arrays, state.axes, state.initial_correlation, dynamics_.noise_count), target.place);
      });
    }
    const Expr plain = scope_.lower(formula, target.indices);
    symbols_.require({plain, Requirement::Rule::finite, "the initial value", &formula});
    return plain;
  }

  Expr multivariate(const Target& target, const Formula& formula) {
    const Axes& axes = target.symbol.axes;
    if (axes.size() != 1)
      formula.refuse("a multivariate_normal is for an array with one index; give the state a size or labels");
    const Expr mean = lower_mean(formula, target.indices, scope_);
    const Covariance covariance(formula, axes[0], scope_, symbols_, std::nullopt);
    covariances_.push_back(covariance);
    return mean + covariance.weighted_sum(normal_field(symbols_.arrays, axes, 0, dynamics_.noise_count), target.place);
  }

  Symbols& symbols_;
  std::vector<Covariance>& covariances_;
  const Stationary& stationary_;
  LazyArrays values_;
  Scope scope_;
  const Symbols::Symbol* building_ = nullptr;
  Dynamics dynamics_;
};

}  // namespace

Dynamics initial_dynamics(Symbols& symbols, std::vector<Covariance>& covariances, const Stationary& stationary) {
  return InitialBuilder(symbols, covariances, stationary).build();
}

}  // namespace ipf::impl
