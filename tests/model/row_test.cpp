#include <gtest/gtest.h>

#include <random>

#include "model/observations/row_layout.hpp"

namespace ipf::impl {
namespace {

TEST(RowLayout, APartOfARowSetsTheUniformsOfJustItsOwnPositions) {
  std::mt19937 random(3);  // NOLINT(cert-msc32-c,cert-msc51-cpp)
  for (int trial = 0; trial < 300; ++trial) {
    Positions positions;
    for (int run = 0; run < 4; ++run)
      positions.append(15 + random() % 10, static_cast<long>(random() % 7) - 3, random() % 6);
    const std::size_t first = 10 + random() % 10;
    const std::size_t second = first + 3 + random() % 5;
    const auto held = std::make_shared<Row::Stretches>(Row::Stretches{{first, first + 2, 0}, {second, second + 3, 2}});
    std::vector<double> numbers;
    for (const std::size_t position : {first, first + 1, second, second + 1, second + 2})
      numbers.push_back(static_cast<double>(position));
    const Row row(numbers, held);

    RowLayout layout;
    layout.link(1, positions);
    std::vector<double> uniforms(1 + positions.size(), -1);
    layout.enter(row, uniforms);
    EXPECT_EQ(uniforms[0], -1);
    for (std::size_t slot = 1; const std::size_t position : positions) {
      const auto own = static_cast<double>(position);
      const bool is_held = std::ranges::count(numbers, own) > 0;
      EXPECT_EQ(uniforms[slot++], is_held ? own : -1);
      EXPECT_TRUE(is_held ? row[position] == own : std::isnan(row[position]));
    }
  }
}

}  // namespace
}  // namespace ipf::impl
