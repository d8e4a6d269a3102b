#include "inference/fit.hpp"

#include "cli/console.hpp"
#include "cli/output_folder.hpp"
#include "cli/preflight.hpp"
#include "cli/schedule.hpp"
#include "core/digest.hpp"
#include "core/text.hpp"
#include "storage/archive.hpp"
#include "storage/csv.hpp"
#include "storage/json.hpp"

namespace ipf::impl {
namespace {

using Json = nlohmann::ordered_json;

struct Stopped : std::exception {};

/// Of an even sample of the members, which any real change will touch.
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
  FitJob(const Options& options, Setup& setup, const Data& data, Communicator& communicator)
      : config_(setup.config),
        communicator_(communicator),
        timetable_(config_.checkpoint, options.walltime, 0, communicator),
        trials_(setup, communicator, [this] { at_safe_point(); }),
        problem_(setup, data.observations, trials_),
        fingerprint_(fit_fingerprint(setup, data.observations, communicator)),
        warnings_(preflight(setup, data, 1, communicator)),
        folder_(options, communicator),
        checkpoints_(options.out, config_.checkpoint.keep, communicator) {
    if (options.resume) resume();
  }

  ExitStatus run() try {
    summarise("running", {});
    const FitResult result = fit(problem_);
    checkpoint();
    folder_.write("trace.csv", [&] { return trace_csv(result, config_.fit); });
    conclude(result);
    return done;
  } catch (const Stopped&) {
    summarise("stopped", {});
    say(fmt::format("Stopped by {} after {} runs of the filter. Go on with --resume.", timetable_.stop_reason(),
                    runs()));
    return stopped_early;
  } catch (const RunError& error) {
    summarise("failed", {{"error", error.what()}});
    throw;
  }

 private:
  [[nodiscard]] std::size_t runs() const { return trials_.journal.size() / 2; }

  void resume() {
    std::optional<Archive> archive = checkpoints_.load([this](const std::string& message) {
      warnings_.add("damaged checkpoint", message);
      log_warning(message);
    });
    if (!archive) return;
    communicator_.collectively([&] {
      checkpoint_number_ = matching_metadata(archive->metadata, "fit", fingerprint_, folder_.path()).at("number");
    });
    communicator_.broadcast(trials_.journal = std::move(archive->table));
    timetable_.start_at(runs());
    log_info(fmt::format("resumed after {} runs of the filter", runs()));
  }

  void checkpoint() {
    const Stopwatch watch;
    const nlohmann::json metadata{
        {"kind", "fit"}, {"version", IPF_VERSION}, {"setup", fingerprint_.items}, {"number", ++checkpoint_number_}};
    checkpoints_.add(checkpoint_number_, [&](const FilePath& path) {
      write_archive(path, to_text(metadata), trials_.journal, {}, 0, communicator_);
    });
    timetable_.checkpointed(runs(), watch.seconds());
  }

  void at_safe_point() {
    progress_.update(runs());
    const Timetable::Due due = timetable_.check(runs());
    if (due.stop || due.checkpoint) checkpoint();
    if (due.stop) throw Stopped();
    if (!due.report) return;
    const Stopwatch watch;
    summarise("running", {});
    timetable_.reported(watch.seconds());
  }

  void summarise(const std::string& status, Json details) {
    details.update({{"method", name_of(config_.fit.method, FitSettings::method_names)},
                    {"filter_runs", runs()},
                    {"particles", config_.filter.particles},
                    {"seconds", watch_.seconds()}});
    folder_.write_summary(status, details, warnings_);
  }

  void conclude(const FitResult& result) {
    if (!result.doubt.empty()) {
      warnings_.add("not converged", "the fit did not converge: " + result.doubt);
      log_warning("the fit did not converge: " + result.doubt);
    }
    say(fmt::format("The fit {} after {} runs of the filter, in {}.",
                    result.doubt.empty() ? "converged" : "DID NOT CONVERGE", runs(),
                    readable_seconds(watch_.seconds())));
    Json details{{"converged", result.doubt.empty()}};
    for (std::size_t k = 0; const FitParameter& parameter : config_.fit.parameters) {
      std::string line = fmt::format("  {:<15}", parameter.name);
      for (const auto& [name, value] : result.parameters[k++]) {
        (name == "estimate" ? details["parameters"] : details[name])[parameter.name] = value;
        line += fmt::format(" {} {:<10.5g}", name, value);
      }
      say(line);
    }
    for (const auto& [name, value] : result.figures) {
      details[name] = value;
      say(fmt::format("  {:<15} {:.6g}", name, value));
    }
    summarise("done", details);
  }

  const Config& config_;
  Communicator& communicator_;
  Timetable timetable_;
  Trials trials_;
  FitProblem problem_;
  Fingerprint fingerprint_;
  Warnings warnings_;
  OutputFolder folder_;
  CheckpointFolder checkpoints_;
  std::size_t checkpoint_number_ = 0;
  Progress progress_{"runs of the filter", 0, 0};
  Stopwatch watch_;
};

}  // namespace

ExitStatus fit_command(const Options& options, Communicator& communicator) {
  Setup setup(options.config, options.overrides, communicator);
  const Data data = setup.read_data();
  return FitJob(options, setup, data, communicator).run();
}

}  // namespace ipf::impl
