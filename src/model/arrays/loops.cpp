#include "model/arrays/loops.hpp"

#include <algorithm>
#include <cstring>

#include "core/limits.hpp"
#include "model/graph/tape.hpp"

namespace ipf::impl {
namespace {

/// So many elements are gathered and worked on at a time, which keeps them in the first-level cache.
constexpr std::size_t tile = 256;

void copy_numbers(Strided from, Strided to, std::size_t count) {
  if (from.stride == 1 && to.stride == 1) return void(std::memcpy(to.data, from.data, count * sizeof(double)));
  for (std::size_t k = 0; k < count; ++k) to[k] = from[k];
}

}  // namespace

/// The places that one reading takes, element after element, as stretches of equal steps. A stencil on a ring has two.
struct Loops::Runs {
  struct Run {
    std::size_t first;
    long place, step;
  };
  std::vector<Run> all;

  std::vector<std::uint32_t> by_tile;  ///< a run that begins no later than the tile

  void append(std::size_t element, long place) {
    if (element % tile == 0) by_tile.push_back(static_cast<std::uint32_t>(std::max<std::size_t>(all.size(), 1) - 1));
    if (!all.empty() && (place < 0) == (all.back().place < 0)) {
      Run& last = all.back();
      if (element == last.first + 1) last.step = place - last.place;
      if (place == last.place + last.step * static_cast<long>(element - last.first)) return;
    }
    all.push_back({element, place, 0});
  }

  [[nodiscard]] std::vector<Run>::const_iterator run_of(std::size_t element) const {
    auto run = all.begin() + by_tile[std::min(element / tile, by_tile.size() - 1)];
    while (run + 1 != all.end() && run[1].first <= element) ++run;
    return run;
  }

  /// Where the elements lie, if they are next to each other.
  [[nodiscard]] double* in_place(Strided source, std::size_t first, std::size_t count) const {
    const auto run = run_of(first);
    if (source.stride != 1 || run->step != 1 || (run + 1 != all.end() && run[1].first < first + count)) return nullptr;
    return source.data + run->place + (first - run->first);
  }

  void gather(Strided source, std::size_t first, std::size_t count, double* to) const {
    auto run = run_of(first);
    for (const std::size_t end = first + count; first < end; ++run) {
      const std::size_t length = (run + 1 == all.end() ? end : std::min(end, run[1].first)) - first;
      const long place = run->place + run->step * static_cast<long>(first - run->first);
      if (place < 0) {
        std::fill_n(to, length, 0);
      } else {  // a backward step goes round the unsigned numbers
        copy_numbers({&source[static_cast<std::size_t>(place)], source.stride * static_cast<std::size_t>(run->step)},
                     {to}, length);
      }
      first += length;
      to += length;
    }
  }
};

/// One formula, compiled for a tile of elements whose inputs are gathered side by side.
class Loops::Loop {
 public:
  Loop(Loops& loops, Expr formula, std::span<const Expr> indices)
      : loops_(loops), indices_(indices.begin(), indices.end()), width_(std::min(tile, loops.arrays_.count(indices))) {
    const Recipe recipe(loops.arrays_.with_vanishing_terms(formula));
    Graph graph;
    const std::vector<bool> is_tabled = worth_a_table(recipe, loops.arrays_.count(indices));
    Exprs made;
    for (const Graph::Node& node : recipe.nodes)
      made.push_back(is_tabled[made.size()] ? graph.variables(1)[0] : counterpart(node, made, graph));
    const std::vector<std::uint32_t> used = graph.reachable({&made.back(), 1});
    Exprs variables;
    for (std::size_t k = 0; k < made.size(); ++k) {
      const Graph::Kind kind = recipe.nodes[k].kind;
      const bool is_input = kind == Graph::Kind::index || kind == Graph::Kind::element || is_tabled[k];
      if (!is_input || !std::ranges::binary_search(used, made[k].id)) continue;
      variables.push_back(made[k]);
      const Expr leaf{formula.graph, recipe.ids[k]};
      readings_.push_back(is_tabled[k] ? Reading{.table = loops.table_of(leaf, indices).data()} : reading(leaf));
    }
    const auto own = [&](std::size_t k) {
      return std::span(variables).subspan(std::min(k, variables.size()), k < variables.size() ? 1 : 0);
    };
    tape_ = Tape(graph,
                 {own(0), own(1), own(2), own(3), own(4), own(5), own(6),
                  std::span(variables).subspan(std::min(own_views, variables.size()))},
                 {{&made.back(), 1}});
    rows_ = Block(readings_.size() + 1, width_);
  }

  /// Works out the arrays that it reads. They may use this very loop, so that is done before any tile.
  void prepare() {
    for (const Reading& each : readings_) {
      if (each.place != nullptr) each.place->prepare();
      if (each.array) loops_.values(*each.array);
    }
    for (Reading& each : readings_) each.source = each.array ? loops_.values(*each.array) : Strided{};
  }

  /// At most a tile, which goes to `result` if that is given. Otherwise what is returned lasts until the next call.
  double* run(std::size_t first, std::size_t count, double* result = nullptr) {
    const bool is_whole = count % lane_multiple == 0;  // or the program would go past the end
    std::array<View, own_views> own;
    for (std::size_t k = 0; k < readings_.size(); ++k) {
      const Reading& each = readings_[k];
      double* there =
          k < own_views && is_whole && each.runs != nullptr ? each.runs->in_place(each.source, first, count) : nullptr;
      if (there == nullptr) gather(each, first, count, there = rows_.row(k));
      if (k < own_views) own[k].data = there;
    }
    double* to = is_whole && result != nullptr ? result : rows_.row(readings_.size());
    tape_.run(loops_.inputs_.uniforms,
              {own[0],
               own[1],
               own[2],
               own[3],
               own[4],
               own[5],
               own[6],
               rows_.view(std::min(own_views, readings_.size())),
               {to}},
              count);
    if (result != nullptr && to != result) std::copy_n(to, count, result);
    return to;
  }

 private:
  /// A program has few views. So many readings get one each, and need no copy where they lie in one piece.
  static constexpr std::size_t own_views = 7;

  /// An index, a table, or an array's elements: at places that are known, or that another loop gives.
  struct Reading {
    std::size_t repeats = 1, extent = 1;
    std::optional<ArrayId> array;
    const Runs* runs = nullptr;
    Loop* place = nullptr;
    Strided source;
    const double* table = nullptr;
  };

  /// An elementary function of the indices alone, such as sin(i), is worked out once for all particles and steps.
  static std::vector<bool> worth_a_table(const Recipe& recipe, std::size_t elements) {
    std::vector<bool> chosen;
    for (const Graph::Node& node : recipe.nodes) {
      const bool is_dear = (node.op > Op::round && node.op < Op::add) || node.op == Op::pow || node.op == Op::atan2;
      chosen.push_back(is_dear && node.constancy == Constancy::known &&
                       recipe.nodes.back().constancy != Constancy::known && elements <= limits::states);
    }
    return chosen;
  }

  static Expr counterpart(const Graph::Node& node, const Exprs& made, Graph& graph) {
    switch (node.kind) {
      case Graph::Kind::constant: return graph.constant(node.value());
      case Graph::Kind::uniform: return graph.uniform(node.operands[0]);
      case Graph::Kind::index:
      case Graph::Kind::element: return graph.variables(1)[0];
      default: return graph.like(node, made);
    }
  }

  Reading reading(Expr leaf) {
    const Graph::Node node = (*leaf.graph)[leaf.id];
    if (node.kind == Graph::Kind::index) {
      const auto later = std::ranges::find(indices_, leaf) + 1;
      return {loops_.arrays_.count({later, indices_.end()}), loops_.arrays_.extent(leaf)};
    }
    const Expr place{leaf.graph, node.operands[0]};
    if (place.constancy() == Constancy::known)
      return {.array = node.operands[1], .runs = &loops_.runs_for(place, indices_)};
    return {.extent = loops_.arrays_.length(node.operands[1]),
            .array = node.operands[1],
            .place = &loops_.loop_for(place, indices_)};
  }

  static void gather(const Reading& reading, std::size_t first, std::size_t count, double* to) {
    if (reading.table != nullptr) return void(std::copy_n(reading.table + first, count, to));
    if (reading.runs != nullptr) return reading.runs->gather(reading.source, first, count, to);
    if (reading.place != nullptr) {
      const double* places = reading.place->run(first, count);
      for (std::size_t k = 0; k < count; ++k) {
        const bool is_there = places[k] >= 0 && places[k] < static_cast<double>(reading.extent);
        to[k] = is_there ? reading.source[static_cast<std::size_t>(places[k])]
                         : (places[k] == Arrays::beyond_wall ? 0 : not_a_number);
      }
      return;
    }
    auto value = static_cast<long>(first / reading.repeats % reading.extent);
    for (std::size_t k = 0, repeated = first % reading.repeats; k < count; ++k) {
      to[k] = static_cast<double>(value);
      if (++repeated < reading.repeats) continue;
      repeated = 0;
      if (++value == static_cast<long>(reading.extent)) value = 0;
    }
  }

  Loops& loops_;
  Exprs indices_;
  std::size_t width_;
  std::vector<Reading> readings_;
  Tape tape_;
  Block rows_;
};

Loops::Loops(Arrays& arrays) : arrays_(arrays) {}
Loops::~Loops() = default;

void Loops::begin(const Inputs& inputs) {
  inputs_ = inputs;
  ++turn_;
}

Loops::Key Loops::key_of(Expr formula, std::span<const Expr> indices) {
  Key key{formula.id};
  for (const Expr index : indices) key.push_back(index.id);
  return key;
}

Loops::Loop& Loops::loop_for(Expr formula, std::span<const Expr> indices) {
  std::unique_ptr<Loop>& loop = loops_[key_of(formula, indices)];
  if (!loop) loop = std::make_unique<Loop>(*this, arrays_.own(formula), arrays_.own(indices));
  return *loop;
}

const std::vector<double>& Loops::table_of(Expr known, std::span<const Expr> indices) {
  std::vector<double>& table = tables_[key_of(known, indices)];
  if (table.empty()) table = evaluate(known, indices);
  return table;
}

const Loops::Runs& Loops::runs_for(Expr place, std::span<const Expr> indices) {
  std::unique_ptr<Runs>& runs = runs_[key_of(place, indices)];
  if (runs) return *runs;
  runs = std::make_unique<Runs>();
  if (const std::optional<double> only = place.constant()) {
    runs->append(0, static_cast<long>(*only));
    return *runs;
  }
  Loop loop(*this, place, indices);
  loop.prepare();
  for (std::size_t first = 0, end = arrays_.count(indices); first < end; first += tile) {
    const std::size_t count = std::min(tile, end - first);
    const double* places = loop.run(first, count);
    // An index that is no number is refused, but the check itself may read through it.
    for (std::size_t k = 0; k < count; ++k) runs->append(first + k, places[k] >= 0 ? static_cast<long>(places[k]) : -1);
  }
  return *runs;
}

void Loops::evaluate(Expr formula, std::span<const Expr> indices, Strided result, std::size_t first,
                     std::size_t count) {
  const Graph::Node& node = arrays_.graph[formula.id];
  if (node.kind == Graph::Kind::constant || node.kind == Graph::Kind::uniform) {
    double value = node.kind == Graph::Kind::constant ? node.value() : inputs_.uniforms[node.operands[0]];
    return copy_numbers({&value, 0}, result, count);
  }
  Loop& loop = loop_for(formula, indices);
  loop.prepare();
  for (std::size_t done = 0; done < count; done += tile) {
    const std::size_t length = std::min(tile, count - done);
    if (result.stride == 1) {
      loop.run(first + done, length, &result[done]);
    } else {
      copy_numbers({loop.run(first + done, length)}, result.from(done), length);
    }
  }
}

std::vector<double> Loops::evaluate(Expr formula, std::span<const Expr> indices) {
  std::vector<double> result(arrays_.count(indices));
  evaluate(formula, indices, {result.data()}, 0, result.size());
  return result;
}

bool Loops::is_fresh(ArrayId id) const {
  const auto found = computed_.find(id);
  if (found == computed_.end()) return false;
  const Computed& computed = found->second;
  const bool lasts = arrays_[id].constancy == Constancy::known && computed.values.data == computed.storage.data();
  return computed.turn == turn_ || lasts;
}

void Loops::evaluate(ArrayId array, Strided result) {
  if (is_fresh(array)) return copy_numbers(computed_[array].values, result, arrays_.length(array));
  compute(array, result);
}

Strided Loops::values(ArrayId id) {
  const Array& array = arrays_[id];
  // Like a view, what is returned does not carry constness.
  switch (array.kind) {
    case Array::Kind::constants: return {const_cast<double*>(array.constants.data())};
    case Array::Kind::uniforms: return {const_cast<double*>(inputs_.uniforms.data()) + array.first};
    case Array::Kind::states: return inputs_.states.from(array.first);
    case Array::Kind::noises: return inputs_.noises.from(array.first);
    case Array::Kind::external: return inputs_.external.from(array.first);
    default: break;
  }
  if (!is_fresh(id)) {
    std::vector<double>& storage = computed_[id].storage;
    storage.resize(arrays_.length(id));
    compute(id, {storage.data()});
  }
  return computed_[id].values;
}

void Loops::compute(ArrayId id, Strided result) {
  const Array& array = arrays_[id];
  if (array.kind == Array::Kind::formula) {
    evaluate(array.element, array.indices, result, 0, arrays_.length(id));
  } else if (array.kind == Array::Kind::mixed) {
    const Strided source = values(array.source);
    std::vector<double> together(source.stride == 1 ? 0 : arrays_.length(array.source));
    if (!together.empty()) copy_numbers(source, {together.data()}, together.size());
    array.mixing->apply(together.empty() ? source.data : together.data(), result.data);
  } else {
    Loop& loop = loop_for(array.element, array.indices);
    loop.prepare();
    const std::size_t all = arrays_.count(array.indices);
    const std::size_t sums = arrays_.length(id);
    const double* terms = nullptr;
    for (std::size_t k = 0, next = 0; k < sums; ++k) {
      result[k] = pairwise_sum(all / sums, [&](std::size_t /*term*/) {
        if (next % tile == 0) terms = loop.run(next, std::min(tile, all - next));
        return terms[next++ % tile];
      });
    }
  }
  Computed& computed = computed_[id];
  computed.values = result;
  computed.turn = turn_;
}

}  // namespace ipf::impl
