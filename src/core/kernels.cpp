// Compiled once for each instruction set. It uses no standard templates: the linker could keep a version of one
// that the processor cannot run.
#include "core/kernels.hpp"

#include "core/pack_draws.hpp"
#include "core/pack_sites.hpp"

namespace ipf::impl::IPF_ISA {
namespace {

struct Operand {
  double* data;
  std::size_t stride;

  explicit Operand(const double* lanes) : data(const_cast<double*>(lanes)), stride(lane_multiple) {}
  Operand(std::uint32_t code, const View* banks)
      : data(banks[code >> Instruction::row_bits].row(code & ((1U << Instruction::row_bits) - 1))),
        stride(code >> Instruction::row_bits == 0 ? 0 : lane_multiple) {}
};

template <class Function, class... Operands>
[[gnu::always_inline]] inline void each_lane(double* result, std::size_t lanes, Function function,
                                             Operands... operands) {
  for (const double* end = result + lanes; result < end; result += lane_multiple) {
    // Stored together at the end, so that the compiler may interleave the packs' long chains of dependent operations.
    Pack values[lane_multiple / width];
#pragma GCC unroll 2
    for (std::size_t k = 0; k < lane_multiple / width; ++k) values[k] = function(load(operands.data + k * width)...);
#pragma GCC unroll 2
    for (std::size_t k = 0; k < lane_multiple / width; ++k) store(result + k * width, values[k]);
    ((operands.data += operands.stride), ...);
  }
}

Pack truth(decltype(Pack{} < Pack{}) condition) { return condition ? splat(1) : Pack{}; }

void run(const Instruction* code, std::size_t length, const View* banks, std::size_t lanes) {
  for (const Instruction* at = code; at < code + length; ++at) {
    double* result = Operand(at->result, banks).data;
    const Operand first(at->a, banks);
    const auto unary = [&](auto function) { each_lane(result, lanes, function, first); };
    const auto binary = [&](auto function) { each_lane(result, lanes, function, first, Operand(at->b, banks)); };
    const auto ternary = [&](auto function) {
      each_lane(result, lanes, function, first, Operand(at->b, banks), Operand(at->c, banks));
    };
    switch (at->op) {
      case Op::copy: unary([](Pack a) { return a; }); break;
      case Op::negate: unary([](Pack a) { return -a; }); break;
      case Op::sqrt: unary([](Pack a) { return sqrt(a); }); break;
      case Op::abs: unary([](Pack a) { return abs(a); }); break;
      case Op::round: unary([](Pack a) { return abs(a) < 0x1p51 ? (a + rounder) - rounder : a; }); break;
      case Op::exp: unary([](Pack a) { return exp(a); }); break;
      case Op::log: unary([](Pack a) { return log(a); }); break;
      case Op::sin: unary([](Pack a) { return IPF_SLEEF(sin, u10)(a); }); break;
      case Op::cos: unary([](Pack a) { return IPF_SLEEF(cos, u10)(a); }); break;
      case Op::tan: unary([](Pack a) { return IPF_SLEEF(tan, u10)(a); }); break;
      case Op::atan: unary([](Pack a) { return IPF_SLEEF(atan, u35)(a); }); break;
      case Op::tanh: unary([](Pack a) { return IPF_SLEEF(tanh, u10)(a); }); break;
      case Op::lgamma: unary([](Pack a) { return IPF_SLEEF(lgamma, u10)(a); }); break;
      case Op::erfc: unary([](Pack a) { return IPF_SLEEF(erfc, u15)(a); }); break;
      case Op::add: binary([](Pack a, Pack b) { return a + b; }); break;
      case Op::subtract: binary([](Pack a, Pack b) { return a - b; }); break;
      case Op::multiply: binary([](Pack a, Pack b) { return a * b; }); break;
      case Op::divide: binary([](Pack a, Pack b) { return a / b; }); break;
      case Op::pow: binary([](Pack a, Pack b) { return IPF_SLEEF(pow, u10)(a, b); }); break;
      case Op::atan2: binary([](Pack a, Pack b) { return IPF_SLEEF(atan2, u35)(a, b); }); break;
      case Op::poisson_draw: binary(poisson_draw); break;
      case Op::gamma_draw: binary(gamma_draw); break;
      case Op::binomial_draw: ternary(binomial_draw); break;
      case Op::negative_binomial_draw: ternary(negative_binomial_draw); break;
      case Op::log_gamma_tail: ternary(log_gamma_tail); break;
      case Op::log_beta_tail: ternary(log_beta_tail); break;
      // A NaN in either operand survives, so that a floor cannot hide a broken particle.
      case Op::min: binary([](Pack a, Pack b) { return a <= huge ? smaller(a, b) : a; }); break;
      case Op::max: binary([](Pack a, Pack b) { return a <= huge ? larger(a, b) : a; }); break;
      case Op::less: binary([](Pack a, Pack b) { return truth(a < b); }); break;
      case Op::less_equal: binary([](Pack a, Pack b) { return truth(a <= b); }); break;
      case Op::equal: binary([](Pack a, Pack b) { return truth(a == b); }); break;
      case Op::select: ternary([](Pack a, Pack b, Pack c) { return a != 0 ? b : c; }); break;
      case Op::multiply_add: ternary([](Pack a, Pack b, Pack c) { return a * b + c; }); break;
      case Op::multiply_subtract: ternary([](Pack a, Pack b, Pack c) { return c - a * b; }); break;
      case Op::fused_add: ternary([](Pack a, Pack b, Pack c) { return fused(a, b, c); }); break;
      case Op::fused_subtract: ternary([](Pack a, Pack b, Pack c) { return fused(-a, b, c); }); break;
    }
  }
}

// In passes, because short independent loop bodies keep more of the processor busy than one long chain.
void normals(PhiloxInput first, std::size_t groups, double* out) {
  constexpr std::size_t counters = normals_per_group / 4;
  constexpr std::size_t together = width < counters ? 2 : 1;
  for (std::size_t group = 0; group < groups; ++group) {
    for (std::size_t i = 0; i < counters; i += together * width) {
      PhiloxWords words[together];
      for (std::size_t k = 0; k < together; ++k) {
        words[k] = {lane_numbers() + ((first.group + group) * counters + i + k * width), Bits{} + first.component,
                    Bits{} + first.step, Bits{} + first.stream};
      }
#pragma GCC unroll 10
      for (std::uint32_t round = 0; round < 10; ++round) {
        for (PhiloxWords& word : words) word.round(first.key, round);
      }
      for (std::size_t k = 0; k < together; ++k) {
        double* to = out + group * normals_per_group + i + k * width;
        store(to, from_bits(words[k].a));
        store(to + counters, from_bits(words[k].c));
        store(to + 2 * counters, from_bits(words[k].b));
        store(to + 3 * counters, from_bits(words[k].d));
      }
    }
  }
  for (double* group = out; group < out + groups * normals_per_group; group += normals_per_group) {
    each_lane(
        group, 2 * counters, [](Pack word) { return normal_radius(to_bits(word)); }, Operand(group));
  }
  for (double* group = out; group < out + groups * normals_per_group; group += normals_per_group) {
#pragma GCC unroll 2
    for (std::size_t i = 0; i < 2 * counters; i += width) {
      const Pack radius = load(group + i);
      const Direction direction = random_direction(to_bits(load(group + 2 * counters + i)));
      store(group + i, radius * direction.x);
      store(group + 2 * counters + i, radius * direction.y);
    }
  }
}

void blend(const double* mask, View from, View to, std::size_t rows, std::size_t lanes) {
  for (std::size_t row = 0; row < rows; ++row) {
    for (std::size_t i = 0; i < lanes; i += width) {
      store(to.row(row) + i, load(mask + i) != 0 ? load(from.row(row) + i) : load(to.row(row) + i));
    }
  }
}

void dot(View a, View b, std::size_t rows, std::size_t lanes, double* sums) {
  for (std::size_t row = 0; row < rows; ++row) {
    for (std::size_t i = 0; i < lanes; i += width)
      store(sums + i, load(sums + i) + load(a.row(row) + i) * load(b.row(row) + i));
  }
}

double largest_lane(Pack pack) {
  double result = lane(pack, 0);
  for (std::size_t i = 1; i < width; ++i) result = lane(pack, i) > result ? lane(pack, i) : result;
  return result;
}

double lane_sum(Pack pack) {
  double result = 0;
  for (std::size_t i = 0; i < width; ++i) result += lane(pack, i);
  return result;
}

WeighResult weigh(double* log_weight, const double* increment, double offset, View states, std::size_t rows,
                  std::size_t lanes) {
  Pack largest = splat(-huge);
  Pack newly_dead{};
  for (std::size_t i = 0; i < lanes; i += width) {
    const Pack before = load(log_weight + i);
    Pack after = (before - offset) + load(increment + i);
    for (std::size_t row = 0; row < rows; ++row) after += 0 * load(states.row(row) + i);  // NaN unless finite
    const auto sound = after < huge;
    newly_dead += sound ? Pack{} : truth(before > -huge);
    after = sound ? after : splat(-huge);
    largest = larger(after, largest);
    store(log_weight + i, after);
  }
  return {largest_lane(largest), static_cast<std::size_t>(lane_sum(newly_dead))};
}

/// A sum that is exact on two grids, and so the same in any order (Demmel and Nguyen 2013).
struct GridSum {
  SumGrid grid;
  Pack coarse{};
  Pack fine{};

  void add(Pack term) {
    const Pack head = (term + grid.coarse) - grid.coarse;
    coarse += head;
    fine += ((term - head) + grid.fine) - grid.fine;
  }
  void write(double* sums) const {
    sums[0] = lane_sum(coarse);
    sums[1] = lane_sum(fine);
  }
};

void exponentiate(const double* log_weight, double shift, SumGrid grid, double* weight, std::size_t lanes,
                  double* sums) {
  constexpr double negligible = -44;  // 2^-64 of the largest weight
  GridSum total{grid};
  GridSum squares{grid};
  constexpr std::size_t chunk = 512;  // two short loops over what is in the cache beat one long one
  for (std::size_t first = 0; first < lanes; first += chunk) {
    const std::size_t end = lanes < first + chunk ? lanes : first + chunk;
    const auto relative = [shift](Pack value) {
      return value - shift > negligible ? exp_of_moderate(value - shift) : Pack{};
    };
    each_lane(weight + first, end - first, relative, Operand(log_weight + first));
    for (std::size_t i = first; i < end; i += width) {
      const Pack value = load(weight + i);
      total.add(value);
      squares.add(value * value);
    }
  }
  total.write(sums);
  squares.write(sums + 2);
}

void extent(const double* weight, const double* x, std::size_t lanes, double* largest) {
  const Pack none = splat(-huge);
  Pack below = none;
  Pack above = none;
  Pack heaviest = none;
  for (std::size_t i = 0; i < lanes; i += width) {
    const Pack w = load(weight + i);
    const Pack value = load(x + i);
    below = larger(w > 0 ? -value : none, below);
    above = larger(w > 0 ? value : none, above);
    heaviest = larger(w == 1 ? value : none, heaviest);
  }
  // Adding zero makes -0 into +0: which of the two a maximum keeps depends on the order.
  largest[0] = largest_lane(below) + 0.0;
  largest[1] = largest_lane(above) + 0.0;
  largest[2] = largest_lane(heaviest) + 0.0;
}

void moments(const double* weight, const double* x, double centre, SumGrid first, SumGrid second, std::size_t lanes,
             double* sums) {
  GridSum linear{first};
  GridSum quadratic{second};
  for (std::size_t i = 0; i < lanes; i += width) {
    const Pack w = load(weight + i);
    const Pack offset = w > 0 ? load(x + i) - centre : Pack{};
    linear.add(w * offset);
    quadratic.add(w * offset * offset);
  }
  linear.write(sums);
  quadratic.write(sums + 2);
}

void group_sums(const double* weight, const double* x, double centre, double grid, const std::uint32_t* bounds,
                std::size_t groups, double* sums) {
  const auto term = [&](std::size_t i) {
    const Pack w = load(weight + i);
    return ((x == nullptr ? w : (w > 0 ? w * (load(x + i) - centre) : Pack{})) + grid) - grid;
  };
  for (std::size_t group = 0; group < groups; ++group) {
    const std::size_t begin = bounds[group];
    const std::size_t end = bounds[group + 1];
    Pack sum{};
    for (std::size_t i = begin - begin % width; i < end; i += width) {
      if (i >= begin && i + width <= end) {
        sum += term(i);
      } else {
        const Pack place = to_double(lane_numbers() + i);
        sum += place >= static_cast<double>(begin) ? (place < static_cast<double>(end) ? term(i) : Pack{}) : Pack{};
      }
    }
    sums[group] = lane_sum(sum);
  }
}

// The bins are found for a stretch at a time, by vectors, and only the adding goes one by one.
void tally(const double* weight, const double* x, std::size_t count, Bins shape, double* bins) {
  constexpr std::size_t stretch = 128;
  double places[stretch];
  for (std::size_t first = 0; first < count; first += stretch) {
    const std::size_t some = count - first < stretch ? count - first : stretch;
    for (std::size_t i = 0; i < some; i += width) {
      const Pack value = load(x + first + i);
      const Pack within = shape.scale > 0 ? (value - shape.low) * shape.scale : Pack{};
      store(places + i, value > shape.low ? (value >= shape.high ? splat(shape.count - 2) : within) : splat(-1));
    }
    for (std::size_t i = 0; i < some; ++i) bins[1 + static_cast<long>(places[i])] += weight[first + i];
  }
}

}  // namespace

extern const Kernels table;
const Kernels table{width == 1 ? "scalar" : (width == 4 ? "avx2" : "avx512"),
                    run,
                    normals,
                    blend,
                    dot,
                    weigh,
                    exponentiate,
                    extent,
                    moments,
                    group_sums,
                    tally,
                    tapers,
                    combine,
                    project,
                    transform};

}  // namespace ipf::impl::IPF_ISA
