#include "core/random.hpp"

#include <Random123/philox.h>

#include <algorithm>
#include <array>

#include "core/block.hpp"

namespace ipf::impl {

void RandomStream::normals(std::size_t step, std::size_t components, std::size_t first_particle, std::size_t lanes,
                           View out, std::size_t first_component) const {
  const auto generate = kernels().normals;
  const std::size_t end = first_particle + padded(lanes);
  alignas(64) std::array<double, normals_per_group> partial;
  for (std::size_t component = 0; component < components; ++component) {
    for (std::size_t particle = first_particle; particle < end;) {
      const PhiloxInput input{seed_, static_cast<std::uint32_t>(particle / normals_per_group),
                              static_cast<std::uint32_t>(first_component + component), static_cast<std::uint32_t>(step),
                              stream_};
      double* to = out.row(component) + (particle - first_particle);
      const std::size_t skipped = particle % normals_per_group;
      const std::size_t whole_groups = skipped == 0 ? (end - particle) / normals_per_group : 0;
      if (whole_groups > 0) {
        generate(input, whole_groups, to);
        particle += whole_groups * normals_per_group;
      } else {
        generate(input, 1, partial.data());
        const std::size_t count = std::min(normals_per_group - skipped, end - particle);
        std::copy_n(partial.data() + skipped, count, to);
        particle += count;
      }
    }
  }
}

double RandomStream::normal(std::size_t index, std::size_t step) const {
  std::array<double, lane_multiple> values{};
  normals(step, 1, index, 1, {values.data(), 0});
  return values[0];
}

std::uint64_t RandomStream::bits(std::size_t index, std::size_t step) const {
  constexpr std::uint32_t beyond_any_component = 0xffffffffU;
  const r123::Philox4x32::ctr_type words = r123::Philox4x32()(
      {{static_cast<std::uint32_t>(index), beyond_any_component, static_cast<std::uint32_t>(step), stream_}},
      {{static_cast<std::uint32_t>(seed_), static_cast<std::uint32_t>(seed_ >> 32U)}});
  return (std::uint64_t{words[0]} << 32U) | words[1];
}

double RandomStream::uniform(std::size_t index, std::size_t step) const {
  return (static_cast<double>(bits(index, step) >> 12U) + 0.5) * 0x1p-52;
}

}  // namespace ipf::impl
