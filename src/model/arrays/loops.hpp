#pragma once

#include "model/arrays/arrays.hpp"

namespace ipf::impl {

/// One particle's numbers, which may lie a fixed distance apart.
struct Strided {
  double* data = nullptr;
  std::size_t stride = 1;

  [[nodiscard]] double& operator[](std::size_t index) const { return data[index * stride]; }
  [[nodiscard]] Strided from(std::size_t index) const { return {data + index * stride, stride}; }
};

inline Strided lane_of(View rows, std::size_t lane) {
  return rows.data != nullptr ? Strided{rows.data + lane, rows.pitch} : Strided{};
}

/// Runs arrays as loops, for one particle at a time. The lanes of the vector instructions lie along the array.
class Loops {
 public:
  struct Inputs {
    std::span<const double> uniforms;
    Strided states, noises, external;
  };

  explicit Loops(Arrays& arrays);
  ~Loops();
  Loops(const Loops&) = delete;
  Loops& operator=(const Loops&) = delete;

  /// Forgets what was worked out from other inputs.
  void begin(const Inputs& inputs);

  /// A formula over `indices`, at `count` places from `first`. The result must lie on no input.
  void evaluate(Expr formula, std::span<const Expr> indices, Strided result, std::size_t first, std::size_t count);
  std::vector<double> evaluate(Expr formula, std::span<const Expr> indices);

  /// Puts a whole array there. It is not worked out twice for the same inputs, so it must be left as it is.
  void evaluate(ArrayId array, Strided result);

 private:
  class Loop;
  struct Runs;
  struct Computed {
    std::vector<double> storage;
    Strided values;
    std::uint64_t turn = 0;
  };
  using Key = std::vector<std::uint32_t>;

  static Key key_of(Expr formula, std::span<const Expr> indices);
  Loop& loop_for(Expr formula, std::span<const Expr> indices);
  const std::vector<double>& table_of(Expr known, std::span<const Expr> indices);
  const Runs& runs_for(Expr place, std::span<const Expr> indices);
  [[nodiscard]] bool is_fresh(ArrayId id) const;
  Strided values(ArrayId id);
  void compute(ArrayId id, Strided result);

  Arrays& arrays_;
  Inputs inputs_;
  std::uint64_t turn_ = 1;
  std::map<ArrayId, Computed> computed_;
  std::map<Key, std::unique_ptr<Loop>> loops_;
  std::map<Key, std::unique_ptr<Runs>> runs_;
  std::map<Key, std::vector<double>> tables_;
};

}  // namespace ipf::impl
