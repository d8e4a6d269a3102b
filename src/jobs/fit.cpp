#include "core/digest.hpp"
#include "core/text.hpp"
#include "jobs/jobs.hpp"
#include "jobs/preflight.hpp"
#include "jobs/program_watch.hpp"
#include "jobs/timetable.hpp"
#include "storage/checkpoints/archive.hpp"
#include "storage/checkpoints/json.hpp"
#include "storage/results/csv.hpp"

namespace ipf::impl {
namespace {

struct Stopped : std::exception {};

/// A digest of an even sample of the members, which any real change will touch.
std::string initial_ensemble_digest(const Setup& setup) {
  constexpr std::size_t members = 64;
  Block sample(setup.model->state_count(), members);
  setup.initial(sample, 0, members, members);
  Digest digest;
  for (const double value : std::span(sample.row(0), sample.rows() * members)) digest.add(value);
  return fmt::format("digest {:016x}", digest.value());
}

Fingerprint fit_fingerprint(const Setup& setup, const std::vector<Observation>& observations,
                            Communicator& communicator) {
  const Config& config = setup.config;
  const FitSettings& fit = config.fit;
  Fingerprint print(config.model, config.axis, config.filter);
  print.add("fit.method", name_of(fit.method, FitSettings::method_names));
  print.add("fit.chains", std::to_string(fit.chains));
  print.add("fit.states", listed(fit.states));
  print.add("fit.segment", std::to_string(fit.segment));
  print.add("fit.gain", round_trip(fit.gain));
  for (std::size_t k = 0; const FitParameter& parameter : fit.parameters) {
    print.add("fit." + parameter.name + " (bounds)",
              fmt::format("number {}, from {} to {}", ++k, parameter.min, parameter.max));
    print.add("fit." + parameter.name + ".prior", parameter.prior);
  }
  if (setup.initial) communicator.collectively([&] { print.add("initial.file", initial_ensemble_digest(setup)); });
  Digest data;
  for (const Observation& observation : observations) data.add(digest_of(observation));
  for (const ForcingSpec& forcing : config.model.forcings)
    data.add(digest_of(forcing, config.model.start, observations.back().time));
  print.add("the data", fmt::format("{} times, digest {:016x}", observations.size(), data.value()));
  return print;
}

std::string trace_csv(const FitResult& result, const FitSettings& settings) {
  Csv csv;
  csv.name("iteration").name("chain");
  for (const FitParameter& parameter : settings.parameters) csv.name(parameter.name);
  csv.name(result.outcome_name).end_row();
  for (const FitResult::TraceRow& row : result.trace) {
    csv.plain(std::to_string(row.iteration)).plain(std::to_string(row.chain));
    for (const double value : row.values) csv.number(value);
    csv.number(row.outcome).end_row();
  }
  return csv.text();
}

class FitJob {
 public:
  FitJob(const Job& job, Setup& setup, const Data& data)
      : job_(job),
        config_(setup.config),
        communicator_(job.communicator),
        timetable_(job, config_.checkpoint, 0),
        trials_(setup, communicator_, [this](bool has_advanced) { at_safe_point(has_advanced); }),
        problem_(setup, data.observations, trials_),
        fingerprint_(fit_fingerprint(setup, data.observations, communicator_)),
        warnings_(preflight(job, setup, data, 1)),
        folder_(job.open_folder("fit")),
        program_watch_(job, *setup.stepper, folder_, [this] { return timetable_.must_stop_now(); }) {
    if (folder_.path())
      stored_runs_ = Journal(checkpoints_.emplace(*folder_.path(), config_.checkpoint.keep, communicator_).path());
    if (job.destination.resume) resume();
  }

  FitOutcome run() try {
    summarise("running", {});
    show_progress();
    FitResult result = fit(problem_);
    checkpoint();
    folder_.write("trace.csv", [&] { return trace_csv(result, config_.fit); });
    return conclude(std::move(result));
  } catch (const Stopped&) {
    return {{timetable_.stop_reason(), summarise("stopped", {})}};
  } catch (const WindowGivenUp&) {
    checkpoint();
    timetable_.is_asked_to_stop();
    return {{timetable_.stop_reason(), summarise("stopped", {})}};
  } catch (const RunError& error) {
    summarise("failed", {{"error", error.what()}});
    throw;
  }

 private:
  [[nodiscard]] std::size_t runs() const { return trials_.journal.size() / 2; }
  void show_progress() const { job_.observer.progress(runs(), 0, "runs of the filter"); }

  void resume() {
    std::optional<Archive> archive = checkpoints_->load([this](const std::string& message) {
      job_.warn(warnings_, {"damaged checkpoint", message});
    });
    if (!archive) return;
    communicator_.collectively([&] {
      checkpoint_number_ = matching_metadata(archive->metadata, "fit", fingerprint_, *folder_.path()).at("number");
    });
    communicator_.on_root([&] {
      if (archive->version < 3) return void(trials_.journal = std::move(archive->table));
      stored_runs_.restore(archive->journal, std::move(archive->table));
      stored_runs_.read(0, [this](std::span<const double> list) {
        trials_.journal.resize(static_cast<std::size_t>(list[0]));
        trials_.journal.insert(trials_.journal.end(), list.begin() + 1, list.end());
      });
      trials_.journal_unchanged = trials_.journal.size();
    });
    communicator_.broadcast(trials_.journal);
    timetable_.start_at(runs());
    job_.observer.inform(fmt::format("resumed after {} runs of the filter", runs()));
  }

  void checkpoint() {
    if (!checkpoints_) return;
    const Stopwatch watch;
    const nlohmann::json metadata{
        {"kind", "fit"}, {"version", IPF_VERSION}, {"setup", fingerprint_.items}, {"number", ++checkpoint_number_}};
    Archive head{.metadata = to_text(metadata)};
    communicator_.on_root([&] {
      const std::size_t kept = std::exchange(trials_.journal_unchanged, trials_.journal.size());
      std::vector<double> list{static_cast<double>(kept)};
      list.insert(list.end(), trials_.journal.begin() + static_cast<long>(kept), trials_.journal.end());
      stored_runs_.append(list);
      head.journal = stored_runs_.sync();
      head.table = stored_runs_.tail();
    });
    checkpoints_->add(checkpoint_number_, [&](const FilePath& path) { write_archive(path, head, {}, communicator_); });
    timetable_.checkpointed(runs(), watch.seconds());
  }

  // Work that a resumed fit must repeat heeds only a signal, since the wall time could stop it at every launch.
  void at_safe_point(bool has_advanced) {
    show_progress();
    const Timetable::Due due = has_advanced ? timetable_.check(runs()) : Timetable::Due{timetable_.is_asked_to_stop()};
    if (due.stop || due.checkpoint) checkpoint();
    if (due.stop) throw Stopped();
    if (!due.report) return;
    const Stopwatch watch;
    summarise("running", {});
    timetable_.reported(watch.seconds());
  }

  Json summarise(const std::string& status, Json details) {
    details.update({{"method", name_of(config_.fit.method, FitSettings::method_names)},
                    {"filter_runs", runs()},
                    {"particles", config_.filter.particles},
                    {"seconds", watch_.seconds()}});
    return folder_.write_summary(status, details, warnings_);
  }

  FitOutcome conclude(FitResult result) {
    if (trials_.unused_runs > 0) {
      job_.warn(warnings_,
                {"other search",
                 fmt::format("{} stored runs could not be used, because this version or these settings search in "
                             "another way; the fit was worked out again from there, so its figures differ a little",
                             trials_.unused_runs)});
    }
    if (!result.doubt.empty())
      job_.warn(warnings_, {"not converged", "the fit did not converge: " + result.doubt, Trust::doubtful});
    for (const Diagnostic& diagnostic : result.diagnostics) job_.warn(warnings_, diagnostic);
    Json details{{"converged", result.doubt.empty()},
                 {"log_likelihood_se", result.log_likelihood_se},
                 {"approximate", result.approximate}};
    std::vector<std::string> names;
    for (const FitParameter& parameter : config_.fit.parameters) {
      for (const auto& [name, value] : result.parameters[names.size()])
        (name == "estimate" ? details["parameters"] : details[name])[parameter.name] = value;
      names.push_back(parameter.name);
    }
    for (const auto& [name, value] : result.figures) details[name] = value;
    return {{.summary = summarise("done", details)}, std::move(names), std::move(result)};
  }

  const Job& job_;
  const Config& config_;
  Communicator& communicator_;
  Timetable timetable_;
  Trials trials_;
  FitProblem problem_;
  Fingerprint fingerprint_;
  Warnings warnings_;
  OutputFolder folder_;
  ProgramWatch program_watch_;
  std::optional<CheckpointFolder> checkpoints_;
  Journal stored_runs_;  ///< each list is how much of the trials' journal stands, and then what follows
  std::size_t checkpoint_number_ = 0;
  Stopwatch watch_;
};

}  // namespace

FitOutcome fit_job(const Job& job) {
  Setup setup(job.problem, job.communicator);
  const Data data = setup.read_data();
  if (job.destination.resume) adopt_stored_method(job, setup);
  return FitJob(job, setup, data).run();
}

}  // namespace ipf::impl
