#include <Random123/philox.h>
#include <gtest/gtest.h>

#include <bit>
#include <cmath>
#include <cstring>
#include <numbers>
#include <random>
#include <set>
#include <span>

#include "core/block.hpp"
#include "core/kernel_check.hpp"
#include "core/native_code.hpp"
#include "core/random.hpp"

namespace ipf::impl {
namespace {

Block awkward_numbers(std::size_t rows, std::size_t lanes) {
  std::mt19937_64 engine(1);
  const std::array special{0.0, -0.0, 1.0, infinity, -infinity, not_a_number, 5e-324, 1e308, -709.0, 709.7, 2.5};
  Block block(rows, lanes);
  for (double& value : std::span(block.row(0), rows * lanes)) {
    value = engine() % 4 == 0 ? special[engine() % special.size()]
                              : std::ldexp(std::normal_distribution()(engine), static_cast<int>(engine() % 24) - 12);
  }
  return block;
}

bool same_bits(double a, double b) {
  return std::bit_cast<std::uint64_t>(a) == std::bit_cast<std::uint64_t>(b) || (std::isnan(a) && std::isnan(b));
}

TEST(Kernels, ExpAndLogAreWithinAFewRoundingsOfTheLibrary) {
  std::mt19937_64 engine(2);
  for (int k = 0; k < 100000; ++k) {
    const double x = std::uniform_real_distribution(-700.0, 709.7)(engine) / (k % 2 == 0 ? 1 : 1000);
    ASSERT_NEAR(apply(Op::exp, x) / std::exp(x), 1, 5e-16) << x;
    ASSERT_NEAR(apply(Op::log, std::exp(x)), std::log(std::exp(x)), 5e-16 * std::abs(x)) << x;
  }
}

TEST(Kernels, SpecialValuesFollowTheLibrary) {
  EXPECT_EQ(apply(Op::exp, 0), 1);
  EXPECT_EQ(apply(Op::exp, -infinity), 0);
  EXPECT_EQ(apply(Op::exp, 710), infinity);
  EXPECT_EQ(apply(Op::log, 0), -infinity);
  EXPECT_EQ(apply(Op::log, infinity), infinity);
  EXPECT_DOUBLE_EQ(apply(Op::log, 5e-324), std::log(5e-324));
  for (const double broken : {apply(Op::log, -1), apply(Op::exp, not_a_number), apply(Op::max, not_a_number, 1),
                              apply(Op::max, 1, not_a_number), apply(Op::min, not_a_number, 1)}) {
    EXPECT_TRUE(std::isnan(broken));
  }
}

// `apply` fills all lanes with one value, so this also shows that no lane depends on its neighbours.
TEST(Kernels, EveryInstructionSetGivesTheSameBitsInEveryLane) {
  constexpr std::size_t lanes = 512;
  constexpr std::uint32_t bank = 1U << Instruction::row_bits;
  Block block = awkward_numbers(4, lanes);
  const std::array banks{View{}, block.view()};
  for (const char* name : {"scalar", "avx2", "avx512"}) {
    const Kernels* set = find_kernels(name);
    for (int op = 0; set != nullptr && op <= static_cast<int>(last_op); ++op) {
      const Instruction instruction{static_cast<Op>(op), bank + 3, bank, bank + 1, bank + 2};
      set->run(&instruction, 1, banks.data(), lanes);
      for (std::size_t i = 0; i < lanes; ++i) {
        ASSERT_PRED2(same_bits, block.row(3)[i],
                     apply(instruction.op, block.row(0)[i], block.row(1)[i], block.row(2)[i]))
            << name << " op " << op << " of " << block.row(0)[i] << ", " << block.row(1)[i];
      }
    }
  }
}

TEST(Kernels, EveryInstructionSetOfThisProcessorPassesTheCheckAtStartUp) {
  for (const char* name : {"avx2", "avx512"}) {
    const std::array set{find_kernels(name)};
    if (set[0] == nullptr) continue;
    EXPECT_EQ(first_sound_kernels(set, *find_kernels("scalar")).chosen, set[0]) << name;
  }
}

TEST(Kernels, AFaultInAnyKernelMakesTheCheckStepDown) {
  static const Kernels& sound = *find_kernels("scalar");
  std::vector<Kernels> faulty(8, sound);
  faulty[0].run = [](const Instruction* code, std::size_t length, const View* banks, std::size_t lanes) {
    sound.run(code, length, banks, lanes);
    double& last = banks[1].row(3)[lanes - 1];
    if (code->op == Op::atan2) last = std::nextafter(last, 9);
  };
  faulty[1].normals = [](PhiloxInput first, std::size_t groups, double* out) {
    ++first.step;
    sound.normals(first, groups, out);
  };
  faulty[2].blend = [](const double*, View, View, std::size_t, std::size_t) {};
  faulty[3].weigh = [](double* log_weight, const double* increment, double offset, View states, std::size_t,
                       std::size_t lanes) { return sound.weigh(log_weight, increment, offset, states, 0, lanes); };
  faulty[4].exponentiate = [](const double*, double, SumGrid, double*, std::size_t, double*) {};
  faulty[5].extent = [](const double*, const double*, std::size_t, double*) {};
  faulty[6].moments = [](const double*, const double*, double, SumGrid, SumGrid, std::size_t, double*) {};
  faulty[7].group_sums = [](const double*, const double*, double, double, const std::uint32_t*, std::size_t, double*) {
  };
  const Kernels next = sound;
  for (Kernels& set : faulty) {
    set.name = "wide";
    const KernelChoice choice = first_sound_kernels(std::array<const Kernels*, 2>{&set, &next}, sound);
    EXPECT_EQ(choice.chosen, &next) << &set - faulty.data();
    EXPECT_EQ(choice.refused, "wide");
  }
}

// Far more values are alive than there are registers, and interpreted operations cut the code into segments.
TEST(NativeCode, RandomProgramsGiveTheInterpretersBits) {
  constexpr std::uint32_t rows = 40;
  constexpr std::size_t lanes = 24;
  std::mt19937_64 engine(3);
  for (int trial = 0; trial < 300; ++trial) {
    const auto operand = [&](std::uint32_t bank) {
      return (bank << Instruction::row_bits) + static_cast<std::uint32_t>(engine() % rows);
    };
    const auto any = [&] { return operand(engine() % 2 == 0 ? 1 : engine() % 11); };
    std::vector<Instruction> code(engine() % (trial % 10 == 0 ? 2000 : 80));
    for (Instruction& instruction : code) {
      const auto op = static_cast<Op>(engine() % (static_cast<unsigned>(last_op) + 1));
      instruction = {op > Op::abs && op < Op::add && engine() % 50 != 0 ? Op::add : op,
                     operand(engine() % 4 == 0 ? 2 + engine() % 9 : 1), any(), any(), any()};
    }
    Block shared(rows, lane_multiple);
    for (std::size_t row = 0; row < rows; ++row)
      std::fill_n(shared.row(row), lane_multiple, static_cast<double>(row) - 3);
    std::array<Block, 2> memory{awkward_numbers(std::size_t{10} * rows, lanes),
                                awkward_numbers(std::size_t{10} * rows, lanes)};
    std::array<std::vector<View>, 2> banks{{{shared.view()}, {shared.view()}}};
    for (std::size_t k = 0; k < 20; ++k) banks[k % 2].push_back(memory[k % 2].view(k / 2 * rows));
    kernels().run(code.data(), code.size(), banks[0].data(), lanes);
    NativeCode(code, 1).run(code.data(), banks[1].data(), lanes);
    for (std::size_t k = 0; k < lanes * rows * 9; ++k)
      ASSERT_PRED2(same_bits, memory[0].row(rows)[k], memory[1].row(rows)[k]) << trial;
  }
}

TEST(Random, NormalsAreBoxMullerOfRandom123sPhilox) {
  for (const char* name : {"scalar", "avx2", "avx512"}) {
    const Kernels* set = find_kernels(name);
    if (set == nullptr) continue;
    std::array<double, normals_per_group> normals{};
    set->normals({0x1234567890abcdefU, 5, 6, 7, 8}, 1, normals.data());
    for (std::uint32_t i = 0; i < 16; ++i) {
      const auto words = r123::Philox4x32()({{5 * 8 + i % 8, 6, 7, 8}}, {{0x90abcdefU, 0x12345678U}});
      const double radius = std::sqrt(-2 * std::log((words[i < 8 ? 0 : 2] + 0.5) * 0x1p-32));
      const std::uint32_t word = words[i < 8 ? 1 : 3];
      const double angle = (((word & 0x3fffffffU) + 0.5) * 0x1p-30 - 0.5) * std::numbers::pi / 2;
      EXPECT_NEAR(std::hypot(normals[i], normals[i + 16]), radius, 1e-12) << name;
      EXPECT_NEAR(normals[(word & 0x40000000U) != 0 ? i : i + 16], radius * std::sin(angle), 1e-10) << name;
    }
  }
}

TEST(Random, EveryPossiblePurposeHasNumbersOfItsOwn) {
  std::set<std::uint64_t> seen;
  for (unsigned purpose = 0; purpose < 256; ++purpose) {
    for (std::uint64_t time = 0; time < 40; ++time)
      EXPECT_TRUE(seen.insert(RandomStream(1, static_cast<Purpose>(purpose), time).bits(0)).second) << purpose;
  }
}

TEST(Random, NormalsHaveTheRightDistributionAndNoCorrelation) {
  constexpr std::size_t count = 1U << 20U;
  Block normals(2, count);
  RandomStream(1, Purpose::reference, 0).normals(0, 2, 0, count, normals.view());
  const double* x = normals.row(0);
  const double n = count;
  for (const double point : {-4.0, -2.0, -0.5, 0.0, 1.0, 3.0}) {
    const double expected = 0.5 * std::erfc(-point / std::numbers::sqrt2);
    EXPECT_NEAR(static_cast<double>(std::count_if(x, x + count, [&](double value) { return value < point; })) / n,
                expected, 4 * std::sqrt(expected * (1 - expected) / n));
  }
  for (const std::size_t lag : {std::size_t{1}, std::size_t{8}, std::size_t{16}, count}) {
    double plain = 0;
    double squared = 0;
    for (std::size_t i = 0; i < count; ++i) {
      plain += x[i] * x[i + lag];
      squared += (x[i] * x[i] - 1) * (x[i + lag] * x[i + lag] - 1);
    }
    EXPECT_NEAR(plain / n, 0, 4 / std::sqrt(n)) << lag;
    EXPECT_NEAR(squared / n, 0, 8 / std::sqrt(n)) << lag;
  }
}

TEST(Random, AParticlesNumbersDoNotDependOnItsBatch) {
  const RandomStream stream(9, Purpose::reference, 3);
  Block whole(2, 200);
  stream.normals(4, 2, 0, 200, whole.view());
  for (std::size_t first = 0; first < 100; first += 7) {
    Block part(2, first + 1);
    stream.normals(4, 2, first, first + 1, part.view());
    EXPECT_EQ(std::memcmp(part.row(1), whole.row(1) + first, (first + 1) * sizeof(double)), 0) << first;
  }
}

}  // namespace
}  // namespace ipf::impl
