#include "core/kernel_check.hpp"

#include <algorithm>
#include <bit>
#include <cmath>

#include "core/block.hpp"
#include "core/digest.hpp"

namespace ipf::impl {
namespace {

constexpr std::size_t checked_lanes = normals_per_group;

/// Rows of ordinary numbers of many sizes, with a few awkward ones in the first.
Block sample_numbers() {
  Block block(5, checked_lanes);
  for (std::uint64_t k = 0; double& value : std::span(block.row(0), block.rows() * checked_lanes)) {
    const std::uint64_t bits = scrambled(++k * golden_stride);
    value = std::ldexp(static_cast<double>(bits >> 11U) * 0x1p-52 - 1, static_cast<int>(bits % 12) - 5);
  }
  std::ranges::copy(std::array{0.0, 1.0, infinity, -infinity, not_a_number, 1e-310, 710.0, 2.5}, block.row(0) + 3);
  return block;
}

void add_results_of_sites(const Kernels& set, std::vector<double>& results) {
  constexpr std::size_t members = 5;
  const Block numbers = sample_numbers();
  const std::array<const double*, 3> values{numbers.row(1), numbers.row(1) + members, numbers.row(2)};
  constexpr std::array periods{64.0, infinity, infinity};
  std::vector<double> tapers(values.size() * lane_multiple);
  set.tapers(numbers.row(3), values.data(), values.size(), periods.data(), 100, tapers.data());
  std::vector<double> pull(members * lane_multiple);
  set.combine(values.data(), tapers.data(), values.size(), members, pull.data());
  SiteProblem problem{members, values.size(), values.data(),  tapers.data(),  pull.data(),
                      1e-6,    members,       periods.data(), periods.data(), 1};
  std::vector<double> work(problem.work_needed());
  problem.work = work.data();
  std::vector<double> moved(numbers.row(2), numbers.row(2) + (members + 2) * lane_multiple);
  set.transform(problem, moved.data(), &moved[members * lane_multiple], &moved[(members + 1) * lane_multiple]);
  results.insert(results.end(), moved.begin(), moved.end());
}

/// Calls every kernel, and returns all that they give.
std::vector<double> results_of(const Kernels& set) {
  Block numbers = sample_numbers();
  double* out = numbers.row(3);
  std::vector<double> results;
  const auto keep = [&](std::size_t count = checked_lanes) { results.insert(results.end(), out, out + count); };
  constexpr std::uint32_t bank = 1U << Instruction::row_bits;
  const std::array banks{View{}, numbers.view()};
  for (int op = 0; op <= static_cast<int>(last_op); ++op) {
    const Instruction instruction{static_cast<Op>(op), bank + 3, bank, bank + 1, bank + 2};
    set.run(&instruction, 1, banks.data(), checked_lanes);
    keep();
  }
  set.normals({golden_stride, 1, 2, 3, 4}, 1, out);
  keep();
  set.blend(numbers.row(0), numbers.view(1), numbers.view(3), 1, checked_lanes);
  keep();
  set.dot(numbers.view(1), numbers.view(2), 1, checked_lanes, out);
  keep();
  const WeighResult weighed = set.weigh(out, numbers.row(2), 0.5, numbers.view(), 2, checked_lanes);
  results.insert(results.end(), {weighed.largest, static_cast<double>(weighed.newly_dead)});
  keep();

  // On these grids the sums are exact, so their order does not matter.
  constexpr SumGrid grid{0x1.8p24, 0x1.8p-16};
  double* weights = numbers.row(4);
  const double* x = numbers.row(1);
  std::array<double, 20> sums{};
  set.exponentiate(out, weighed.largest, grid, weights, checked_lanes, sums.data());
  set.extent(weights, x, checked_lanes, &sums[4]);
  set.moments(weights, x, 0.25, grid, grid, checked_lanes, &sums[7]);
  constexpr std::array<std::uint32_t, 4> bounds{0, 3, 21, checked_lanes};
  set.group_sums(weights, x, 0.25, grid.coarse, bounds.data(), 3, &sums[11]);
  set.tally(weights, numbers.row(0), checked_lanes - 1, {-1, 1, 1.99, 6}, &sums[14]);
  results.insert(results.end(), weights, weights + checked_lanes);
  results.insert(results.end(), sums.begin(), sums.end());
  add_results_of_sites(set, results);
  return results;
}

}  // namespace

KernelChoice first_sound_kernels(std::span<const Kernels* const> candidates, const Kernels& reference) {
  const auto is_same = [](double a, double b) {
    return std::bit_cast<std::uint64_t>(a) == std::bit_cast<std::uint64_t>(b) || (std::isnan(a) && std::isnan(b));
  };
  KernelChoice choice{&reference};
  for (const Kernels* candidate : candidates) {
    if (candidate == &reference || std::ranges::equal(results_of(*candidate), results_of(reference), is_same)) {
      choice.chosen = candidate;
      break;
    }
    choice.refused += (choice.refused.empty() ? "" : " and ") + std::string(candidate->name);
  }
  return choice;
}

}  // namespace ipf::impl
