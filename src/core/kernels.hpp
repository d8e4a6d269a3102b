#pragma once

// The vector loops. kernels.cpp is compiled once for each instruction set, and all versions give the same bits:
// none fuses a multiply with an add unless it is told to, and no lane depends on its neighbours.

#include <cstddef>
#include <cstdint>

namespace ipf::impl {

constexpr std::size_t lane_multiple = 8;
constexpr std::size_t normals_per_group = 32;

/// Rows of lanes in someone else's storage.
struct View {
  double* data = nullptr;
  std::size_t pitch = 0;

  [[nodiscard]] [[gnu::always_inline]] double* row(std::size_t index) const { return data + index * pitch; }
  [[nodiscard]] View from_row(std::size_t index) const { return {row(index), pitch}; }
};

enum class Op : std::uint8_t {
  copy,
  negate,
  sqrt,
  abs,
  round,
  exp,
  log,
  sin,
  cos,
  tan,
  atan,
  tanh,
  lgamma,
  erfc,  // one operand
  add,
  subtract,
  multiply,
  divide,
  pow,
  atan2,
  poisson_draw,  // the draws take a standard normal first: see pack_draws.hpp
  gamma_draw,
  min,
  max,
  less,
  less_equal,
  equal,  // two
  binomial_draw,
  negative_binomial_draw,
  log_gamma_tail,     // of a shape at a point: above it if the third is not 0, or else below
  log_beta_tail,      // of two shapes, below a point
  select,             // a != 0 ? b : c
  multiply_add,       // a b + c
  multiply_subtract,  // c - a b
  fused_add,          // those two, rounded once
  fused_subtract,
};

constexpr Op last_op = Op::fused_subtract;

constexpr std::size_t operand_count(Op op) { return op < Op::add ? 1 : (op <= Op::equal ? 2 : 3); }

/// An operand is a bank in the top bits and a row in the others. Rows of bank 0 are the same in all lanes, and one
/// vector long.
struct Instruction {
  static constexpr unsigned row_bits = 28;
  Op op;
  std::uint32_t result, a, b, c;
};

struct PhiloxInput {
  std::uint64_t key;
  std::uint32_t group, component, step, stream;
};

/// Adding and subtracting `coarse` rounds a term to a grid on which sums are exact; `fine` does so for the rest.
struct SumGrid {
  double coarse, fine;
};

/// Equal bins between `low` and `high`. The first and last take the rest, ends included.
struct Bins {
  double low, high, scale, count;
};

struct WeighResult {
  double largest;
  std::size_t newly_dead;
};

constexpr std::size_t shifts_at_once = 8;

/// The Hessian I + A of a few sites, one in each of `lane_multiple` lanes. A is the sum over the values of
/// precision * anomalies anomalies'. Rows of lanes lie one after another.
struct SiteProblem {
  std::size_t members, values;
  const double* const* anomalies;  ///< of each value: a number for each member, and at least four
  const double* precisions;        ///< a row for each value
  const double* pull;              ///< a row for each member
  double tolerance;
  std::size_t most_steps;
  /// 1 / sqrt(x) is taken as the sum of weight / (x + shift).
  const double *shifts, *shift_weights;
  std::size_t shift_count;
  double* work;

  [[nodiscard]] [[gnu::always_inline]] std::size_t work_needed() const {
    return lane_multiple * (most_steps * (3 + shifts_at_once) + values + (most_steps + 1) * members);
  }
};

struct Kernels {
  const char* name;
  void (*run)(const Instruction* code, std::size_t length, const View* banks, std::size_t lanes);
  /// Standard normals for `groups` whole groups of consecutive particles.
  void (*normals)(PhiloxInput first, std::size_t groups, double* out);
  /// Copies the lanes whose mask is not zero.
  void (*blend)(const double* mask, View from, View to, std::size_t rows, std::size_t lanes);
  /// Adds to each lane the sum over the rows of a b.
  void (*dot)(View a, View b, std::size_t rows, std::size_t lanes, double* sums);
  /// log_weight += increment - offset; a lane whose result or states are not finite gets minus infinity.
  WeighResult (*weigh)(double* log_weight, const double* increment, double offset, View states, std::size_t rows,
                       std::size_t lanes);
  /// weight = exp(log_weight - shift), or 0 when negligible. sums: coarse and fine parts of the weights, then squares.
  void (*exponentiate)(const double* log_weight, double shift, SumGrid grid, double* weight, std::size_t lanes,
                       double* sums);
  /// Over lanes with weight: the largest of -x, of x, and of x where the weight is 1.
  void (*extent)(const double* weight, const double* x, std::size_t lanes, double* largest);
  /// Coarse and fine parts of the sums of w (x - centre), then of w (x - centre)^2.
  void (*moments)(const double* weight, const double* x, double centre, SumGrid first, SumGrid second,
                  std::size_t lanes, double* sums);
  /// For each run of lanes between two bounds, the coarse sum of w (x - centre); or of w, if `x` is null.
  void (*group_sums)(const double* weight, const double* x, double centre, double grid, const std::uint32_t* bounds,
                     std::size_t groups, double* sums);
  /// Adds each weight to the bin of its x.
  void (*tally)(const double* weight, const double* x, std::size_t count, Bins shape, double* bins);
  /// For three rows of sites' coordinates and values that begin with theirs and their extent: a row of tapers for each.
  void (*tapers)(const double* sites, const double* const* values, std::size_t count, const double* periods,
                 double radius, double* out);
  /// For each member, a row of sums over the values of anomaly * weight.
  void (*combine)(const double* const* anomalies, const double* weights, std::size_t values, std::size_t members,
                  double* out);
  /// For each value, a row of its precision * (its anomalies . vector).
  void (*project)(const SiteProblem& problem, const double* vector, double* out);
  /// For anomalies x, a row for each member: shift = x' (I + A)^-1 pull, and squares = x' (I + A)^-1 x. If there are
  /// shifts, x becomes (I + A)^-1/2 x.
  void (*transform)(const SiteProblem& problem, double* anomalies, double* shift, double* squares);
};

/// The widest kernels that this processor runs rightly, unless IPF_SIMD names others.
const Kernels& kernels();

/// "scalar", "avx2" or "avx512"; null if this processor or build lacks them.
const Kernels* find_kernels(const char* name);

/// One operation on single numbers, with the bits that the vector code gives. The C library's vary by processor.
double apply(Op op, double a, double b = 0, double c = 0);

}  // namespace ipf::impl
