#include "filter/particles/propagation/density_scores.hpp"

#include <numbers>
#include <numeric>

#include "filter/analysis/normal_scores.hpp"
#include "sampling/solver/lanes.hpp"

namespace ipf::impl {
namespace {

// Nothing is known of the density's place or width. So the first nodes stand at distances from the value that grow
// geometrically, and each later one halves the interval that may hold the most mass.
constexpr std::size_t rungs = 15, nodes_in_all = 56;
constexpr double rung_ratio = 5, first_rung = 2e-5;  // times the value's size
static_assert(nodes_in_all <= solver_lanes);

/// One lane's nodes. The density is taken to be exponential between them.
class Quadrature {
 public:
  explicit Quadrature(bool is_whole) : is_whole_(is_whole) {}

  /// Adds a node after the last. `log_width` is of the interval that this makes.
  void append(double value, double height, double log_width) {
    if (count_ > 0) nodes_[count_ - 1].log_width = log_width;
    nodes_[count_++] = {value, height};
  }

  /// Chooses the interval that `halve` will take, and returns its middle.
  double next_value() {
    double most = -infinity;
    chosen_ = count_;
    for (std::size_t k = 0; k + 1 < count_; ++k) {
      if (bound_on(k) <= most || (is_whole_ && nodes_[k + 1].value - nodes_[k].value < 2)) continue;
      most = bound_on(chosen_ = k);
    }
    if (chosen_ == count_) return nodes_[0].value;
    const double middle = (nodes_[chosen_].value + nodes_[chosen_ + 1].value) / 2;
    return is_whole_ ? std::floor(middle) : middle;
  }

  void halve(double middle, double height) {
    if (chosen_ == count_) return;
    std::copy_backward(&nodes_[chosen_ + 1], &nodes_[count_], &nodes_[count_ + 1]);
    nodes_[chosen_ + 1] = {middle, height, nodes_[chosen_].log_width -= std::numbers::ln2};
    ++count_;
  }

  [[nodiscard]] double score(double value) const {
    constexpr double negligible = 3;  // the outermost intervals' log-masses must be so far below the total's
    std::size_t at = 0;
    while (nodes_[at].value < value) ++at;
    const double below = log_mass(0, at);
    const double above = log_mass(at, count_ - 1);
    const bool dies_away = std::max(bound_on(0), bound_on(count_ - 2)) < std::max(below, above) - negligible;
    return dies_away ? normal_score(below, above) : not_a_number;
  }

 private:
  struct Node {
    double value, height;
    double log_width = 0;  ///< about that of the interval to the next
  };

  [[nodiscard]] double bound_on(std::size_t k) const {
    return nodes_[k].log_width + std::max(nodes_[k].height, nodes_[k + 1].height);
  }

  [[nodiscard]] double log_mass(std::size_t first, std::size_t last) const {
    const double top = std::ranges::max(std::span(&nodes_[first], last + 1 - first), {}, &Node::height).height;
    if (top == -infinity) return top;
    constexpr double lowest = -700, level = 1e-6;
    Lanes heights;
    for (std::size_t k = first; k <= last; ++k) heights[k - first] = std::max(nodes_[k].height - top, lowest);
    const Lanes densities = each(Op::exp, heights, last + 1 - first);
    double mass = 0;
    for (std::size_t k = 0; k < last - first; ++k) {
      const double width = nodes_[first + k + 1].value - nodes_[first + k].value;
      const double rise = heights[k + 1] - heights[k];
      const bool is_straight = std::abs(rise) < level || (is_whole_ && width == 1);
      mass += width * (is_straight ? (densities[k] + densities[k + 1]) / 2 : (densities[k + 1] - densities[k]) / rise);
    }
    return top + apply(Op::log, mass);
  }

  bool is_whole_;
  std::array<Node, nodes_in_all + 1> nodes_{};
  std::size_t count_ = 0, chosen_ = 0;
};

}  // namespace

DensityScores::DensityScores(UnrolledStepper& stepper, std::size_t channel) : evaluator_(stepper.evaluator()) {
  const Unrolled& model = stepper.form();
  const Exprs value = model.graph->variables(1);
  const Exprs density{
      substituted(model.channels[channel].distribution.arguments[0], model.channels[channel].value, value[0])};
  density_ = Tape(*model.graph, {model.states, value}, {density});
}

// A whole value may be a count, whose density means nothing between whole numbers. So its nodes are whole too.
void DensityScores::find(double value, View states, std::size_t lanes, double* scores) {
  const bool is_whole = value == std::floor(value);
  std::array<double, 2 * rungs + 1> ladder{};
  double distance = is_whole ? 1 : first_rung * std::abs(value);
  for (std::size_t k = 0; k <= rungs; ++k) {
    ladder[rungs + k] = k == 0 ? value : value + distance;
    ladder[rungs - k] = k == 0 ? value : value - distance;
    if (k > 0) distance *= is_whole ? 3 : rung_ratio;
  }
  Lanes widths(1);
  for (std::size_t k = 1; k < ladder.size(); ++k) widths[k] = ladder[k] - ladder[k - 1];
  const Lanes log_widths = each(Op::log, widths, ladder.size());

  std::vector<Quadrature> all(lanes, Quadrature(is_whole));
  trial_.reshape(2, lanes);
  for (std::size_t node = 0; node < nodes_in_all; ++node) {
    for (std::size_t lane = 0; lane < lanes; ++lane)
      trial_.row(0)[lane] = node < ladder.size() ? ladder[node] : all[lane].next_value();
    density_.run(evaluator_.uniforms(), {states, trial_.view(0), trial_.view(1)}, lanes);
    for (std::size_t lane = 0; lane < lanes; ++lane) {
      const double height = trial_.row(1)[lane] < infinity ? trial_.row(1)[lane] : -infinity;
      if (node < ladder.size()) {
        all[lane].append(ladder[node], height, log_widths[node]);
      } else {
        all[lane].halve(trial_.row(0)[lane], height);
      }
    }
  }
  for (std::size_t lane = 0; lane < lanes; ++lane) scores[lane] = all[lane].score(value);
}

}  // namespace ipf::impl
