#include "model/graph/tape.hpp"

#include <algorithm>
#include <bit>
#include <stdexcept>

#include "core/digest.hpp"

namespace ipf::impl {
namespace {

constexpr std::uint32_t shared_bank = 0;
constexpr std::uint32_t temporary_bank = 1;
constexpr std::uint32_t first_view_bank = 2;
constexpr std::uint32_t unplaced = ~std::uint32_t{0};

std::uint32_t operand(std::uint32_t bank, std::size_t row) {
  return (bank << Instruction::row_bits) | static_cast<std::uint32_t>(row);
}

double additions_for(Op op) {
  switch (op) {
    case Op::multiply_add:
    case Op::multiply_subtract: return 2;
    case Op::sqrt:
    case Op::divide: return 8;
    case Op::exp:
    case Op::log: return 25;
    case Op::pow:
    case Op::atan2: return 100;
    case Op::poisson_draw:
    case Op::gamma_draw:
    case Op::binomial_draw:
    case Op::negative_binomial_draw:
    case Op::log_gamma_tail:
    case Op::log_beta_tail: return 1000;
    default: return op >= Op::sin && op <= Op::erfc ? 100 : 1;
  }
}

}  // namespace

class Tape::Compiler {
 public:
  Compiler(Tape& tape, const Graph& graph)
      : tape_(tape), graph_(graph), place_(graph.size(), unplaced), uses_(graph.size()), fused_(graph.size()) {}

  void compile(std::initializer_list<Group> inputs, std::initializer_list<Group> outputs, Products products) {
    std::uint32_t bank = first_view_bank;
    for (const Group group : inputs) {
      for (std::size_t row = 0; row < group.size(); ++row) place_[group[row].id] = operand(bank, row);
      ++bank;
    }
    Exprs results;
    std::vector<std::uint32_t> destinations;
    for (const Group group : outputs) {
      results.insert(results.end(), group.begin(), group.end());
      for (std::size_t row = 0; row < group.size(); ++row) destinations.push_back(operand(bank, row));
      ++bank;
    }
    for (std::size_t i = 0; i < results.size(); ++i) {
      ++uses_[results[i].id];
      if (results[i].varies() && place_[results[i].id] == unplaced) place_[results[i].id] = destinations[i];
    }
    const std::vector<std::uint32_t> ids = graph_.reachable(results);
    for (const std::uint32_t id : ids) {
      for (const std::uint32_t argument : graph_[id].arguments()) ++uses_[argument];
    }
    if (products == Products::fused) find_shapes(ids);  // otherwise either product gives the same bits
    for (const std::uint32_t id : ids) fuse_product(graph_[id]);
    place_shared(ids);
    for (const std::uint32_t id : ids) emit_varying(id);
    for (std::size_t i = 0; i < results.size(); ++i) {
      if (place_[results[i].id] != destinations[i]) {
        tape_.lane_code_.push_back({Op::copy, destinations[i], place_[results[i].id], 0, 0});
      }
    }
  }

 private:
  /// A digest of each node's formula. Unlike its number, that does not depend on what the graph held before.
  void find_shapes(const std::vector<std::uint32_t>& ids) {
    shapes_.resize(graph_.size());
    for (const std::uint32_t id : ids) {
      const Graph::Node& node = graph_[id];
      std::array<std::uint64_t, 3> parts{};
      if (node.kind != Graph::Kind::operation) std::ranges::copy(node.operands, parts.begin());
      for (std::size_t k = 0; const std::uint32_t argument : node.arguments()) parts.at(k++) = shapes_[argument];
      if (node.kind == Graph::Kind::variable) parts = {place_[id]};
      if (node.kind == Graph::Kind::operation && (node.op == Op::add || node.op == Op::multiply))
        std::sort(parts.begin(), parts.begin() + 2);
      Digest digest;
      digest.add(static_cast<std::uint64_t>(node.kind)).add(static_cast<std::uint64_t>(node.op));
      shapes_[id] = digest.add(parts[0]).add(parts[1]).add(parts[2]).value();
    }
  }

  /// A product whose one use is a sum becomes part of that sum's instruction.
  void fuse_product(const Graph::Node& sum) {
    if (sum.kind != Graph::Kind::operation || (sum.op != Op::add && sum.op != Op::subtract)) return;
    std::array candidates{sum.operands[1], sum.operands[sum.op == Op::add ? 0 : 1]};
    if (!shapes_.empty() && shapes_[candidates[0]] < shapes_[candidates[1]]) std::swap(candidates[0], candidates[1]);
    for (const std::uint32_t id : candidates) {
      const Graph::Node& node = graph_[id];
      if (node.kind == Graph::Kind::operation && node.op == Op::multiply && node.varies() && uses_[id] == 1) {
        fused_[id] = true;
        return;
      }
    }
  }

  void place_shared(const std::vector<std::uint32_t>& ids) {
    std::size_t rows = 0;
    for (const std::uint32_t id : ids) {
      if (!graph_[id].varies()) place_[id] = operand(shared_bank, rows++);
    }
    tape_.shared_ = Block(rows, lane_multiple);
    for (const std::uint32_t id : ids) {
      const Graph::Node& node = graph_[id];
      if (node.varies()) continue;
      if (node.kind == Graph::Kind::constant) {
        std::fill_n(tape_.shared_.row(place_[id]), lane_multiple, node.value());
      } else if (node.kind == Graph::Kind::uniform) {
        tape_.uniform_inputs_.push_back({node.operands[0], place_[id]});
      } else {
        tape_.shared_code_.push_back(instruction(node, place_[id]));
      }
    }
  }

  [[nodiscard]] Instruction instruction(const Graph::Node& node, std::uint32_t result) const {
    const auto at = [&](std::size_t k) { return k < node.arguments().size() ? place_[node.operands[k]] : 0; };
    return {node.op, result, at(0), at(1), at(2)};
  }

  void emit_varying(std::uint32_t id) {
    Graph::Node node = graph_[id];
    if (node.kind == Graph::Kind::variable && place_[id] == unplaced) throw std::logic_error("a tape lacks an input");
    if (!node.varies() || node.kind == Graph::Kind::variable || fused_[id]) return;
    const auto [a, b, unused] = node.operands;
    if (fused_[a] || fused_[b]) {
      const Graph::Node& product = graph_[fused_[b] ? b : a];
      node.op = node.op == Op::add ? Op::multiply_add : Op::multiply_subtract;
      node.operands = {product.operands[0], product.operands[1], fused_[b] ? a : b};
    }
    for (const std::uint32_t argument : node.arguments()) {
      if (--uses_[argument] == 0 && place_[argument] >> Instruction::row_bits == temporary_bank)
        free_.push_back(place_[argument]);
    }
    if (place_[id] == unplaced) {
      if (free_.empty()) free_.push_back(operand(temporary_bank, tape_.temporary_rows_++));
      place_[id] = free_.back();
      free_.pop_back();
    }
    tape_.lane_code_.push_back(instruction(node, place_[id]));
  }

  Tape& tape_;
  const Graph& graph_;
  std::vector<std::uint32_t> place_;
  std::vector<std::uint32_t> uses_;
  std::vector<std::uint64_t> shapes_;
  std::vector<bool> fused_;
  std::vector<std::uint32_t> free_;
};

Tape::Tape(const Graph& graph, std::initializer_list<Group> inputs, std::initializer_list<Group> outputs,
           Products products) {
  Compiler(*this, graph).compile(inputs, outputs, products);
  for (Instruction& instruction : lane_code_) {
    if (products == Products::fused && instruction.op == Op::multiply_add) instruction.op = Op::fused_add;
    if (products == Products::fused && instruction.op == Op::multiply_subtract) instruction.op = Op::fused_subtract;
    additions_ += additions_for(instruction.op);
  }
}

void Tape::refresh_shared(std::span<const double> uniforms) {
  bool changed = !native_;
  for (const auto& [slot, row] : uniform_inputs_) {
    if (std::bit_cast<std::uint64_t>(uniforms[slot]) != std::bit_cast<std::uint64_t>(*shared_.row(row))) {
      std::fill_n(shared_.row(row), lane_multiple, uniforms[slot]);
      changed = true;
    }
  }
  const View bank = shared_.view();
  if (changed) kernels().run(shared_code_.data(), shared_code_.size(), &bank, lane_multiple);
}

void Tape::run(std::span<const double> uniforms, std::initializer_list<View> views, std::size_t lanes) {
  refresh_shared(uniforms);
  temporaries_.reshape(temporary_rows_, lanes);
  std::array<View, 1U << (32 - Instruction::row_bits)> banks;
  banks[shared_bank] = shared_.view();
  banks[temporary_bank] = temporaries_.view();
  std::copy(views.begin(), views.end(), banks.begin() + first_view_bank);
  if (!native_) native_ = std::make_unique<NativeCode>(lane_code_, temporary_bank);
  native_->run(lane_code_.data(), banks.data(), padded(lanes));
}

}  // namespace ipf::impl
