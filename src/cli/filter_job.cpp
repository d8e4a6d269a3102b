#include "cli/filter_job.hpp"

#include <sys/resource.h>

#include "cli/console.hpp"
#include "cli/preflight.hpp"
#include "core/text.hpp"
#include "filter/review.hpp"
#include "inference/statistics.hpp"
#include "storage/csv.hpp"
#include "storage/json.hpp"
#include "storage/result.hpp"

namespace ipf::impl {
namespace {

using Json = nlohmann::ordered_json;

std::optional<double> until_option(const std::string& text, const TimeAxis& axis) {
  const std::optional<double> time = axis.parse(text);
  if (!text.empty() && !time)
    Origin{"--until"}.refuse("{} is not a time; give {}", in_quotes(text),
                             axis.epoch ? "a date, such as 2003-02-01" : "a number");
  return time;
}

double ensemble_bytes(const Setup& setup) {
  return static_cast<double>(sizeof(double) * (setup.model->state_count() + 1)) *
         static_cast<double>(setup.config.filter.particles);
}

}  // namespace

FilterJob::FilterJob(const Options& options, Setup& setup, const Data& data, Communicator& communicator)
    : timetable(setup.config.checkpoint, options.walltime, ensemble_bytes(setup), communicator),
      setup_(setup),
      communicator_(communicator),
      until_(until_option(options.until, setup.config.axis)),
      identity_{setup.config.model, Fingerprint(setup.config.model, setup.config.axis, setup.config.filter),
                setup.config.filter.particles},
      checkpoints_(options.out, setup.config.checkpoint.keep, communicator) {
  const Config& config = setup.config;
  // A dry run of the outputs, so that their faults show now and not after hours.
  ResultFile names(config, *setup.model, "run");
  names.add_estimates({});
  if (config.forecast.count > 0) names.add_forecast({});
  setup.check_forecast(data);

  record.warnings = preflight(setup, data, communicator.size(), communicator);
  if (record.warnings.kinds.contains("setup")) setup_warnings_ = record.warnings.kinds["setup"];
  filter_.emplace(*setup.model, config.filter, communicator, setup.initial);
  folder_.emplace(options, communicator);
}

void FilterJob::resume() {
  if (checkpoints_.is_empty()) return;
  filter_->state() = {};  // or two ensembles would be in memory at once
  std::vector<std::string> damage;
  std::optional<Archive> archive =
      checkpoints_.load([&](const std::string& message) { log_warning(damage.emplace_back(message)); });
  restore_checkpoint(std::move(archive.value()), folder_->path(), identity_, filter_->state(), record, communicator_);
  record.warnings.kinds.erase("setup");
  if (setup_warnings_) record.warnings.kinds["setup"] = *setup_warnings_;
  for (const std::string& message : damage) record.warnings.add("damaged checkpoint", message);
  checkpointed_index_ = state().index;
  timetable.start_at(state().index);
  if (state().time) log_info(fmt::format("resumed after time {}", setup_.config.axis.label(*state().time)));
}

void FilterJob::assimilate(const Observation& observation) {
  const Stopwatch watch;
  const Traffic before = communicator_.traffic();
  Report report = filter_->assimilate(observation);
  for (const auto field :
       {&Traffic::collectives, &Traffic::collective_bytes, &Traffic::messages, &Traffic::message_bytes}) {
    traffic_.*field += communicator_.traffic().*field - before.*field;
  }
  if (communicator_.is_root()) {
    for (const std::string& message :
         review(report, observation.label, *setup_.model, setup_.config.filter, record.warnings))
      log_warning(message);
    record.add(observation, std::move(report));
  }
  seconds_ += watch.seconds();
}

void FilterJob::checkpoint() {
  if (checkpointed_index_ == state().index) return;
  const Stopwatch watch;
  checkpoints_.add(state().index, [this](const FilePath& path) {
    write_checkpoint(path, identity_, filter_->state(), record, communicator_);
  });
  checkpointed_index_ = state().index;
  timetable.checkpointed(state().index, watch.seconds());
  filter_->times().write += watch.seconds();
}

Json FilterJob::figures() {
  const Config& config = setup_.config;
  RunningMoments ess;
  RunningMoments distinct;
  RunningMoments acceptance;
  std::array<double, 4> totals{};
  for (const Estimate& estimate : record.estimates) {
    if (estimate.assimilated != 0) ess.add(estimate.ess / static_cast<double>(config.filter.particles));
    distinct.add(estimate.distinct);
    acceptance.add(estimate.backward_acceptance);
    totals = {totals[0] + (estimate.steered_steps > 0 ? 1 : 0), totals[1] + estimate.nan_particles,
              totals[2] + estimate.fell_back + estimate.diverged, totals[3] + estimate.unconverged};
  }
  const auto whole = [](double count) { return static_cast<std::uint64_t>(count); };
  const Estimate* last = record.estimates.empty() ? nullptr : &record.estimates.back();
  Json json{{"log_likelihood", last != nullptr ? last->log_likelihood : 0},
            {"observations", whole(ess.count)},
            {"particles", config.filter.particles},
            {"mean_ess_fraction", ess.mean()},
            {"mean_distinct", distinct.mean()},
            {"seconds", seconds_},
            {"method", name_of(config.filter.method, method_names)},
            {"map", name_of(config.filter.map, map_names)},
            {"seed", config.filter.seed},
            {"times", record.estimates.size()},
            {"total_times", total_times ? Json(*total_times) : Json()},
            {"last_time", last != nullptr ? Json(config.axis.label(last->time)) : Json()},
            {"last_ess", last != nullptr ? last->ess : not_a_number},
            {"resamplings", whole(distinct.count)},
            {"steered", whole(totals[0])},
            {"nan_particles", whole(totals[1])},
            {"failed_solves", whole(totals[2])},
            {"unconverged_solves", whole(totals[3])}};
  if (config.filter.lag > 0) json["backward_acceptance"] = acceptance.mean();
  if (!error_.empty()) json["error"] = error_;
  return json;
}

Json FilterJob::costs() {
  rusage usage{};
  getrusage(RUSAGE_SELF, &usage);
  const PhaseTimes& times = filter_->times();
  const auto real = [](auto count) { return static_cast<double>(count); };
  constexpr std::array names{"solve",    "wait",          "gather",           "plan",
                             "migrate",  "write",         "collectives",      "collective_bytes",
                             "messages", "message_bytes", "peak_memory_bytes"};
  constexpr std::size_t phases = 6;
  std::array sums{times.solve,
                  times.wait,
                  times.gather,
                  times.plan,
                  times.migrate,
                  times.write,
                  real(traffic_.collectives),
                  real(traffic_.collective_bytes),
                  real(traffic_.messages),
                  real(traffic_.message_bytes),
                  1024 * real(usage.ru_maxrss)};
  std::array largest = sums;
  communicator_.sum(sums);
  communicator_.max(largest);
  const double ranks = real(communicator_.size());
  Json json;
  for (std::size_t k = 0; k < names.size(); ++k)
    json[k < phases ? "phases" : "per_rank"][names[k]] = {{"mean", sums[k] / ranks}, {"max", largest[k]}};
  json["imbalance"] = largest[0] / (sums[0] / ranks);
  return json;
}

void FilterJob::record_unsettled() {
  std::vector<Smoothed> provisional = filter_->unsettled();
  if (communicator_.is_root()) record.set_smoothed(std::move(provisional));
}

void FilterJob::report(const std::string& status) {
  const Stopwatch watch;
  if (error_.empty()) record_unsettled();
  folder_->write(
      "estimates.csv",
      [this] {
        return estimates_csv(record.estimates, *setup_.model, setup_.config.axis, setup_.config.filter.lag > 0);
      },
      status != "running");
  Json details = figures();
  details.update(costs());
  folder_->write_summary(status, details, record.warnings);
  timetable.reported(watch.seconds());
  filter_->times().write += watch.seconds();
}

void FilterJob::publish(const std::string& status) {
  const Config& config = setup_.config;
  const bool whole = error_.empty();
  if (whole) record_unsettled();
  ResultFile result(config, *setup_.model, "run");
  result.add_estimates(record.estimates);
  if (whole && config.forecast.count > 0) {
    const std::vector<Estimate> forecast =
        filter_->forecast(setup_.scheduled(config.forecast, state().time.value_or(config.model.start)));
    if (forecast.size() < config.forecast.count)
      log_warning(fmt::format("the forecast ends after {} times, because every particle went NaN or infinite",
                              forecast.size()));
    result.add_forecast(forecast);
    folder_->write("forecast.csv", [&] { return forecast_csv(forecast, *setup_.model, config.axis); });
  }
  const Stopwatch watch;
  if (whole && config.output_particles && state().time) result.add_particles(state().states, state().log_weights);
  result.write(folder_->path() / "result.h5", communicator_);
  filter_->times().write += watch.seconds();
  report(status);
}

ExitStatus FilterJob::recording_failure(const std::function<ExitStatus()>& work) try {
  return work();
} catch (const RunError& error) {
  error_ = error.what();
  try {
    report("failed");
    publish("failed");
  } catch (const RunError&) {
    // The disk may be the cause; the first error is the one to tell.
  }
  throw;
}

void FilterJob::say_summary(ExitStatus status) {
  if (!communicator_.is_root()) return;
  const Json json = figures();
  say(fmt::format("{} {} observations with {} particles on {} rank(s) in {}.",
                  status == done ? "Assimilated" : "Stopped by " + timetable.stop_reason() + " after",
                  json["observations"].get<std::size_t>(), setup_.config.filter.particles, communicator_.size(),
                  readable_seconds(seconds_)));
  if (!record.estimates.empty()) {
    const Estimate& last = record.estimates.back();
    say(fmt::format("  log-likelihood  {:.3f}", last.log_likelihood));
    if (json["observations"] != 0)
      say(fmt::format("  effective size  {:.0f}% of the particles, on average",
                      100 * json["mean_ess_fraction"].get<double>()));
    constexpr std::size_t most_shown = 6;
    for (std::size_t i = 0; i < std::min(most_shown, last.mean.size()); ++i) {
      say(fmt::format("  {:<15} {:.6g} +- {:.3g} at {}", setup_.model->state_names()[i], last.mean[i], last.sd[i],
                      setup_.config.axis.label(last.time)));
    }
  }
  if (const std::size_t count = record.warnings.all().size(); count > 0)
    say(fmt::format("  warnings        {}, listed in summary.json", count));
  say(status == done ? fmt::format("Results are in {0}; draw them with: ipf plot {0}", folder_->path().string())
                     : "Go on with --resume.");
}

}  // namespace ipf::impl
