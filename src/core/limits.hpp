#pragma once

#include <cstddef>

/// Input past these bounds is refused at once. docs/config.md lists them.
namespace ipf::impl::limits {

constexpr std::size_t config_bytes = 16U << 20U;
constexpr std::size_t table_bytes = 1U << 30U;
constexpr std::size_t columns = 2'000'000;
constexpr std::size_t expression_characters = 100'000;
constexpr std::size_t nesting = 200;
constexpr std::size_t expression_depth = 2000;
constexpr std::size_t states = 20'000'000;
constexpr std::size_t operations = 40'000'000;
constexpr std::size_t terms = 1'000'000'000;
constexpr std::size_t multivariate_size = 2000;
constexpr std::size_t particles = 2'000'000'000;
constexpr std::size_t steps_between_times = 10'000'000;
constexpr std::size_t events_at_once = 8;
constexpr std::size_t times = 50'000'000;

}  // namespace ipf::impl::limits
