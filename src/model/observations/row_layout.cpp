#include "model/observations/row_layout.hpp"

namespace ipf::impl {

void RowLayout::link(std::size_t first_slot, const Positions& positions) {
  for (const Positions::Run& run : positions.runs()) {
    const std::size_t count = run.end - run.begin;
    const std::size_t lowest = run.step < 0 ? run.end - 1 : run.begin;
    links_.push_back({first_slot + lowest, static_cast<std::size_t>(run.at(lowest)),
                      static_cast<std::size_t>(std::abs(run.step)), count, run.step < 0 ? -1 : 1});
  }
}

void RowLayout::enter(const Row& row, std::span<double> uniforms) const {
  row.for_each_stretch([&](std::size_t first, std::span<const double> numbers) {
    for (const Link& link : links_) {
      const auto count_below = [&](std::size_t position) -> std::size_t {
        if (position <= link.position) return 0;
        if (position > link.position + link.step * (link.count - 1)) return link.count;
        return (position - link.position - 1) / link.step + 1;
      };
      double* slots = &uniforms[link.slot];
      for (std::size_t k = count_below(first), end = count_below(first + numbers.size()); k < end; ++k)
        slots[link.slot_step * static_cast<long>(k)] = numbers[link.position + k * link.step - first];
    }
  });
}

}  // namespace ipf::impl
