#include "jobs/recorded_run.hpp"

#include <fmt/ranges.h>

#include "core/text.hpp"
#include "filter/analysis/review.hpp"
#include "jobs/preflight.hpp"
#include "storage/results/csv.hpp"
#include "storage/results/result.hpp"

namespace ipf::impl {
namespace {

double until_option(const std::string& text, const TimeAxis& axis) {
  const std::optional<double> time = axis.parse(text);
  if (!text.empty() && !time)
    Origin{"--until"}.refuse("{} is not a time; give {}", in_quotes(text),
                             axis.epoch ? "a date, such as 2003-02-01" : "a number");
  return time.value_or(infinity);
}

double ensemble_bytes(const Setup& setup) {
  const FilterSettings& filter = setup.config.filter;
  std::error_code absent;
  const ExternalProgram* program = setup.stepper->program();
  const std::uintmax_t restart = program != nullptr ? file_size(program->spec().first_restarts[0], absent) : 0;
  return static_cast<double>(sizeof(double) * (setup.model->state_count() + 1) + (absent ? 0 : restart)) *
         static_cast<double>(filter.traits().is_exact() ? setup.model->state_count() : filter.particles);
}

}  // namespace

RecordedRun::RecordedRun(const Job& job, const std::string& command, Setup& setup, const Data& data,
                         const std::string& until)
    : timetable(job, setup.config.checkpoint, ensemble_bytes(setup)),
      job_(job),
      setup_(setup),
      communicator_(job.communicator),
      until_(until_option(until, setup.config.axis)),
      identity_{setup.config.model, {}, setup.config.filter.particles, setup.stepper->program()} {
  const Config& config = setup.config;
  if (job.destination.resume || command == "serve") adopt_stored_method(job, setup);
  identity_.setup = Fingerprint(config.model, config.axis, config.filter);
  plan_.emplace(config, *setup.model, job.destination.folder.has_value());
  if (plan_->is_thinned()) {
    identity_.setup.add(
        "output.states, every and stride",
        fmt::format("{}; {}; {}", fmt::join(config.output.states.value_or(std::vector<std::string>{"all"}), ", "),
                    config.output.every, config.output.stride));
  }
  // A dry run of the outputs, so that their faults show now and not after hours.
  ResultFile names(config, *setup.model, *plan_, "run");
  names.add_estimates(record);
  if (config.forecast.count > 0) names.add_forecast({});
  setup.check_forecast(data);
  for (const Observation& observation : has_totals(config.model) ? data.observations : std::span<const Observation>())
    data_times_.push_back(observation.time);

  Warnings warnings = preflight(job, setup, data, communicator_.size());
  if (plan_->between() < config.output_between)
    job.warn(warnings, {"setup", "output.between is not used, because the outputs are large or thinned", Trust::good,
                        most_cautions_kept});
  FilterSettings settings = config.filter;
  settings.between = plan_->between();
  if (settings.between > 0) identity_.setup.add("output.between", std::to_string(settings.between));
  filter_.emplace(*setup.stepper, settings, communicator_, setup.initial);
  if (plan_->is_thinned()) filter_->keep_owned();
  if (settings.traits().splits_states) scatter_.emplace(*setup.model, settings, communicator_);
  folder_.emplace(job.open_folder(command));
  program_watch_.emplace(job, *setup.stepper, *folder_, [this] { return timetable.must_stop_now(); });
  if (folder_->path())
    record = RunRecord(checkpoints_.emplace(*folder_->path(), config.checkpoint.keep, communicator_).path());
  if (plan_->record_size() > 0)
    fields_.emplace(checkpoints_->path(), *plan_, config.output.every, communicator_,
                    [this](const std::string& message) { keep_undamaged_result(message); });
  if (fields_ && checkpoints_->is_empty()) fields_->restore(0);
  record.warnings = std::move(warnings);
  start_outputs();
}

/// Forgets what the published files hold, so that they are next written whole.
void RecordedRun::start_outputs() {
  if (!folder_->path() || !communicator_.is_root()) return;
  estimates_file_.emplace(*folder_->path() / "estimates.csv");
  result_file_.emplace(*folder_->path() / "result.h5");
}

void RecordedRun::notice(const std::string& kind, const std::string& message) {
  noticed_kinds_.insert(kind);
  record.warnings.add({kind, message, Trust::good, most_cautions_kept});
  job_.observer.warn(message);
}

/// The published result may be the only copy of what was lost.
void RecordedRun::keep_undamaged_result(const std::string& damage) {
  const FilePath kept = *folder_->path() / "result-before-damage.h5";
  std::error_code absent;
  if (communicator_.is_root())
    std::filesystem::copy_file(*folder_->path() / "result.h5", kept, std::filesystem::copy_options::skip_existing,
                               absent);
  notice("damaged fields", damage + (absent ? "" : ". The earlier result is kept as " + kept.string()));
}

bool RecordedRun::resume() {
  if (checkpoints_->is_empty()) return false;
  filter_->state() = {};  // or two ensembles would be in memory at once
  std::vector<std::string> damage;
  std::optional<Archive> archive = checkpoints_->load([&](const std::string& message) { damage.push_back(message); });
  Warnings before = record.warnings;
  try {
    restore_checkpoint(std::move(archive.value()), *folder_->path(), identity_, filter_->state(), record,
                       communicator_);
  } catch (const InputError&) {
    for (const std::string& message : damage) job_.observer.warn(message);
    throw;
  }
  for (const std::string& kind : noticed_kinds_) record.warnings.kinds[kind] = before.kinds[kind];
  for (const std::string& message : damage) notice("damaged checkpoint", message);
  totals_ = {};
  communicator_.on_root([this] {
    record.read({}, [this](std::span<const Estimate> batch) {
      for (const Estimate& estimate : batch) totals_.add(estimate, setup_.config.filter.particles);
    });
  });
  if (fields_) fields_->restore(state().index);
  start_outputs();
  checkpointed_index_ = state().index;
  timetable.start_at(state().index);
  if (state().time) job_.observer.inform(fmt::format("resumed after time {}", setup_.config.axis.label(*state().time)));
  return !damage.empty();
}

void RecordedRun::assimilate(const Observation& observation) {
  const Stopwatch watch;
  const Traffic before = communicator_.traffic();
  Report report = filter_->assimilate(scatter_ ? scatter_->scatter(observation) : observation);
  Stopwatch writing;
  if (fields_) fields_->add(report.estimate, filter_->ownership(), state().index);
  const double written = writing.lap();
  filter_->times().write += written;
  report.estimate = plan_->thinned(std::move(report.estimate), filter_->ownership(), false);
  for (const auto field :
       {&Traffic::collectives, &Traffic::collective_bytes, &Traffic::messages, &Traffic::message_bytes}) {
    traffic_.*field += communicator_.traffic().*field - before.*field;
  }
  if (communicator_.is_root()) {
    for (const Diagnostic& diagnostic : report.diagnostics) job_.warn(record.warnings, diagnostic);
    totals_.add(report.estimate, setup_.config.filter.particles);
    record.add(std::move(report.estimate), digest_of(observation));
    record.set_smoothed(std::move(report.settled));
    record.settle(state().history.size());
  }
  seconds_ += watch.seconds() - written;
}

void RecordedRun::checkpoint() {
  if (!checkpoints_ || checkpointed_index_ == state().index) return;
  const Stopwatch watch;
  if (fields_) fields_->flush();
  checkpoints_->add(state().index, [this](const FilePath& path) {
    write_checkpoint(path, identity_, filter_->state(), record, communicator_);
  });
  checkpointed_index_ = state().index;
  timetable.checkpointed(state().index, watch.seconds());
  filter_->times().write += watch.seconds();
}

void RecordedRun::record_unsettled() {
  std::vector<Smoothed> provisional = filter_->unsettled();
  unsettled_diagnostic_ = review_smoothed(provisional, setup_.config.filter);
  if (communicator_.is_root()) record.set_smoothed(std::move(provisional));
}

Warnings RecordedRun::present_warnings() {
  Warnings warnings = record.warnings;
  std::vector<Diagnostic> passing = forecast_.diagnostics;
  if (const std::optional<Diagnostic> outliers = review_outliers(state())) passing.push_back(*outliers);
  if (unsettled_diagnostic_) passing.push_back(*unsettled_diagnostic_);
  for (const Diagnostic& diagnostic : passing) {
    if (warnings.add(diagnostic) && told_kinds_.insert(diagnostic.kind).second) job_.observer.warn(diagnostic.message);
  }
  return warnings;
}

void RecordedRun::report() {
  const Stopwatch watch;
  record_unsettled();
  write_report();
  timetable.reported(watch.seconds());
}

void RecordedRun::publish() {
  record_unsettled();
  write_result();
  const Stopwatch watch;
  write_report();
  timetable.reported(watch.seconds());
}

void RecordedRun::write_estimates() {
  const Config& config = setup_.config;
  communicator_.on_root([&] {
    if (estimates_file_)
      publish_estimates_csv(*estimates_file_, record, *setup_.model, *plan_, config.axis, config.filter.lag > 0,
                            status_ != "running");
  });
}

Json RecordedRun::write_summary() {
  Json details = run_figures(totals_, setup_.config, total_times, seconds_);
  if (!error_.empty()) details["error"] = error_;
  details.update(run_costs(filter_->times(), traffic_, communicator_));
  const Warnings warnings = present_warnings();
  details["log_likelihood_trust"] = name_of(error_.empty() ? likelihood_trust(warnings) : Trust::lost, trust_names);
  return folder_->write_summary(status_, details, warnings);
}

Json RecordedRun::write_report() {
  const Stopwatch watch;
  write_estimates();
  Json summary = write_summary();
  filter_->times().write += watch.seconds();
  return summary;
}

void RecordedRun::write_result() {
  const Config& config = setup_.config;
  const bool whole = error_.empty();
  const bool forecasts = whole && config.forecast.count > 0 && !setup_.awaits_forcing();
  if (forecasts) {
    // A checkpoint of an earlier release has no recent times, but the data do.
    std::set<double> times(data_times_.begin(),
                           std::ranges::upper_bound(data_times_, state().time.value_or(-infinity)));
    for (const double time : state().list(FilterState::recent_times_name)) times.insert(time);
    if (const std::optional<double> last = state().time) times.insert(*last);
    forecast_ = filter_->forecast(setup_.forecast_times(std::vector(times.begin(), times.end()), state().resets()));
    for (Estimate& estimate : forecast_.estimates)
      estimate = plan_->thinned(std::move(estimate), filter_->ownership(), true);
    folder_->write("forecast.csv",
                   [&] { return forecast_csv(forecast_.estimates, *setup_.model, *plan_, config.axis); });
  }
  if (!folder_->path()) return;
  const Stopwatch watch;
  ResultFile result(config, *setup_.model, *plan_, "run");
  if (fields_) fields_->flush();
  result.add_estimates(record, fields_ ? &*fields_ : nullptr);
  if (forecasts) result.add_forecast(forecast_.estimates);
  result.set_trust(present_warnings());
  if (whole && config.output_particles && state().time) {
    const Particles particles = filter_->particles();
    result.add_particles(particles.states, particles.log_weights);
  }
  if (status_ == "running" || status_ == "stopped") {
    result.publish(result_file_ ? &*result_file_ : nullptr, communicator_);
  } else {
    result.write(*folder_->path() / "result.h5", communicator_);
  }
  filter_->times().write += watch.seconds();
}

std::vector<Estimate> RecordedRun::estimates_to_return() {
  std::vector<Estimate> estimates;
  if (!folder_->path()) {
    record.read(
        {}, [&](std::span<const Estimate> batch) { estimates.insert(estimates.end(), batch.begin(), batch.end()); });
  } else if (totals_.times > 0) {
    estimates.push_back(record.unsettled().empty() ? totals_.last : record.unsettled().back());
  }
  return estimates;
}

std::function<std::string(std::size_t)> RecordedRun::state_namer() const {
  if (!plan_->is_thinned()) return [model = setup_.model](std::size_t row) { return model->state_name(row); };
  std::vector<std::string> names;
  for (std::size_t k = 0; k < plan_->listed_count(); ++k) names.push_back(setup_.model->state_name(plan_->row_of(k)));
  return [names](std::size_t k) { return names.at(k); };
}

/// A window that is given up leaves the filter whole, so all that came before it is kept.
bool RecordedRun::until_given_up(const std::function<bool()>& work) try {
  return work();
} catch (const WindowGivenUp& given_up) {
  if (state().index > 0) checkpoint();
  if (!given_up.was_asked) throw;
  timetable.is_asked_to_stop();
  return false;
}

RunOutcome RecordedRun::conclude(const std::function<bool()>& work) try {
  bool finished = until_given_up(work);
  status_ = finished ? "done" : "stopped";
  record_unsettled();
  write_result();
  if (forecast_.was_stopped && std::exchange(finished, false)) {
    status_ = "stopped";
    timetable.is_asked_to_stop();
  }
  Json summary = write_report();
  return {{finished ? Ending::done : timetable.stop_reason(), std::move(summary)},
          state_namer(),
          estimates_to_return(),
          std::move(forecast_.estimates)};
} catch (const RunError& error) {
  status_ = "failed";
  error_ = error.what();
  // The disk may be the cause, so each is tried by itself, and the first error is the one to tell.
  for (const std::function<void()>& step : std::initializer_list<std::function<void()>>{
           [this] { write_estimates(); }, [this] { write_summary(); }, [this] { write_result(); }}) {
    try {
      step();
    } catch (const RunError&) {
      continue;
    }
  }
  throw;
}

}  // namespace ipf::impl
