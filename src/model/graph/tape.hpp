#pragma once

#include <initializer_list>
#include <span>
#include <vector>

#include "core/block.hpp"
#include "core/native_code.hpp"
#include "model/graph/graph.hpp"

namespace ipf::impl {

/// The work for each particle.
struct Cost {
  double instructions = 0;
  double additions = 0;  ///< the same, with each weighed by how many additions it takes the time of
};

/// Expressions turned into straight-line code, each instruction of which runs over a batch of particles. Whatever
/// all particles share is computed once, and again only when its inputs change.
class Tape {
 public:
  /// Variables or results that are the consecutive rows of one view.
  using Group = std::span<const Expr>;

  Tape() = default;
  /// A fused product and sum is rounded once, which is quicker. But the bits then depend on what else a tape holds,
  /// so it does not suit the model's own steps.
  enum class Products : std::uint8_t { rounded, fused };

  Tape(const Graph& graph, std::initializer_list<Group> inputs, std::initializer_list<Group> outputs,
       Products products = Products::rounded);

  /// `views` are the inputs, then the outputs. An output may lie on an input row that only it uses.
  void run(std::span<const double> uniforms, std::initializer_list<View> views, std::size_t lanes);

  [[nodiscard]] Cost cost() const { return {static_cast<double>(lane_code_.size()), additions_}; }

 private:
  class Compiler;
  struct UniformInput {
    std::size_t slot, row;
  };

  void refresh_shared(std::span<const double> uniforms);

  std::vector<Instruction> shared_code_;
  std::vector<Instruction> lane_code_;
  std::unique_ptr<NativeCode> native_;  ///< made at the first run
  std::vector<UniformInput> uniform_inputs_;
  Block shared_;
  Block temporaries_;
  std::size_t temporary_rows_ = 0;
  double additions_ = 0;
};

}  // namespace ipf::impl
