#include "jobs/preflight.hpp"

#include "core/text.hpp"
#include "filter/analysis/review.hpp"
#include "filter/methods.hpp"
#include "jobs/time_cautions.hpp"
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
       {setup.cautions, data.cautions, found.cautions, screening_cautions(*setup.model, config.filter.reject_above)}) {
    for (const std::string& message : messages) cautions.push_back({"setup", message, Trust::good, most_cautions_kept});
  }
  std::ranges::move(cautions_about_time(setup, data, communicator), std::back_inserter(cautions));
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
