#pragma once

#include <initializer_list>
#include <span>
#include <vector>

#include "core/block.hpp"
#include "core/native_code.hpp"
#include "model/graph.hpp"

namespace ipf::impl {

/// Expressions turned into straight-line code, each instruction of which runs over a batch of particles. Whatever
/// all particles share is computed once, and again only when its inputs change.
class Program {
 public:
  /// Variables or results that are the consecutive rows of one view.
  using Group = std::span<const Expr>;

  Program() = default;
  /// A fused product and sum is rounded once, which is quicker. But the bits then depend on what else a program holds,
  /// so it does not suit the model's own steps.
  enum class Products : std::uint8_t { rounded, fused };

  Program(const Graph& graph, std::initializer_list<Group> inputs, std::initializer_list<Group> outputs,
          Products products = Products::rounded);

  /// `views` are the inputs, then the outputs. An output may lie on an input row that only it uses.
  void run(std::span<const double> uniforms, std::initializer_list<View> views, std::size_t lanes);

  /// The instructions for each particle: a measure of cost that needs no clock.
  [[nodiscard]] std::size_t length() const { return lane_code_.size(); }
  /// The same with each weighed by how many additions it takes the time of.
  [[nodiscard]] double work() const { return work_; }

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
  double work_ = 0;
};

}  // namespace ipf::impl
