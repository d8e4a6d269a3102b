#include "jobs/preflight.hpp"

#include "core/text.hpp"
#include "filter/analysis/review.hpp"
#include "filter/methods.hpp"
#include "storage/checkpoints/archive.hpp"
#include "storage/checkpoints/fingerprint.hpp"

namespace ipf::impl {
namespace {

void require_memory_for(const ResourceEstimate& found, const Config& config, Communicator& communicator) {
  const MethodRequest& request = config.method_request;
  const bool is_exact = config.filter.traits().is_exact();
  const auto require = [&](const Origin& blamed, const char* mend) {
    require_memory(found.bytes_per_rank, blamed, mend, communicator);
  };
  if (2 * found.history_bytes_per_rank > found.bytes_per_rank)
    return require(request.lag_origin,
                   is_exact ? "use a shorter lag" : "use a shorter lag, fewer particles or more nodes");
  if (is_exact) return require(request.origin, R"(use one rank on each node, or filter.method = "implicit")");
  require(request.particles_origin, "use fewer particles or more nodes");
}

/// A row that is left out doubles the next total.
std::vector<std::string> cautions_about_resets(const Config& config, std::span<const Observation> times) {
  const auto state = std::ranges::find_if(config.model.states, &StateSpec::resets);
  if (state == config.model.states.end() || times.size() < 4) return {};
  std::vector<double> gaps;
  for (std::size_t k = 1; k < times.size(); ++k) gaps.push_back(times[k].time - times[k - 1].time);
  const auto longest = static_cast<std::size_t>(std::ranges::max_element(gaps) - gaps.begin());
  std::ranges::sort(gaps);
  const double usual = gaps[gaps.size() / 2];
  // A lost row makes a gap of about twice the usual, among times that are otherwise regular.
  constexpr double doubled = 1.7, shortest_regular = 0.85;
  if (gaps.back() < doubled * usual || gaps[0] < shortest_regular * usual) return {};
  return {
      fmt::format("{} is reset only at the data's times, and the gap before {} is {:.2g} times the usual; if a report "
                  "is missing there, add its row with an empty value",
                  state->name, times[longest + 1].label, gaps.back() / usual)};
}

}  // namespace

void adopt_stored_method(const Job& job, Setup& setup) {
  if (!job.destination.folder || job.destination.overwrite) return;
  const std::optional<std::string> metadata =
      CheckpointFolder(*job.destination.folder, 0, job.communicator).newest_metadata();
  Config& config = setup.config;
  if (metadata && adopt_method(*setup.stepper, config.method_request, Fingerprint::method_in(*metadata), config.filter))
    setup.method_reason = "the stored run began with it";
}

std::string method_and_reason(const Setup& setup) {
  return fmt::format("{}, because {}", name_of(setup.config.filter.method, method_names), setup.method_reason);
}

void require_memory(double bytes, const Origin& blamed, const char* mend, Communicator& communicator) {
  const double available = memory_limit() / static_cast<double>(communicator.ranks_on_this_node());
  const double mappable = mappable_memory();
  communicator.collectively([&] {
    if (bytes > mappable && mappable < available)
      blamed.refuse("this needs about {} of memory on each rank, and `ulimit -v` or `-d` leaves {}; raise that, or {}",
                    readable_bytes(bytes), readable_bytes(mappable), mend);
    if (bytes > available)
      blamed.refuse("this needs about {} of memory on each rank, and there is {}; {}", readable_bytes(bytes),
                    readable_bytes(available), mend);
  });
}

std::vector<Diagnostic> cautions_about(Setup& setup, const Data& data, const ResourceEstimate& found,
                                       Communicator& communicator) {
  const Config& config = setup.config;
  if (!found.objection.empty()) {
    config.map_origin.refuse("map \"{}\" cannot serve this problem: {}; \"auto\" and \"linear\" can",
                             name_of(config.filter.map, map_names), found.objection);
  }
  std::vector<Diagnostic> cautions;
  for (const std::vector<std::string>& messages :
       {setup.cautions, data.cautions, found.cautions, cautions_about_resets(config, data.observations),
        screening_cautions(*setup.model, config.filter.reject_above)}) {
    for (const std::string& message : messages) cautions.push_back({"setup", message, Trust::good, most_cautions_kept});
  }
  const std::string distrust =
      trial_of_map(*setup.stepper, config.filter, data.observations, communicator, setup.initial);
  if (!distrust.empty()) cautions.push_back({"map", distrust, Trust::doubtful});
  return cautions;
}

Warnings preflight(const Job& job, Setup& setup, const Data& data, std::size_t ranks) {
  Communicator& communicator = job.communicator;
  const Config& config = setup.config;
  setup.stepper->evaluator().enter_parameters(setup.model->parameters());  // a twin's truth may have had others
  ResourceEstimate found;
  communicator.collectively(
      [&] { found = config.filter.traits().resources(*setup.stepper, config.filter, data.observations, ranks); });
  require_memory_for(found, config, communicator);
  const std::vector<Diagnostic> cautions = cautions_about(setup, data, found, communicator);
  if (!data.account.empty()) job.observer.inform(data.account);
  job.observer.inform("method " + method_and_reason(setup));
  if (!config.filter.traits().is_exact()) {
    job.observer.inform(fmt::format("{} {} on {} rank(s), {}; {}", config.filter.particles,
                                    config.filter.traits().ensemble, communicator.size(), kernels().name,
                                    found.method));
  }
  Warnings warnings;
  for (const Diagnostic& caution : cautions) job.warn(warnings, caution);
  return warnings;
}

}  // namespace ipf::impl
