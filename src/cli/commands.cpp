#include "cli/commands.hpp"

#include <fmt/ranges.h>

#include <algorithm>
#include <cctype>

#include "cli/console.hpp"
#include "core/text.hpp"
#include "jobs/jobs.hpp"

namespace ipf::impl {
namespace {

const Stopwatch since_launch;

double duration_option(const std::string& flag, const std::string& value) {
  const std::optional<double> seconds = parse_duration(value);
  if (!seconds) Origin{flag}.refuse("{} is not a duration; write it as 90s, 55m, 1h30m or 01:30:00", in_quotes(value));
  return *seconds;
}

/// A path as it must be typed in a command.
std::string as_shell_word(const std::string& path) {
  std::string word = path.starts_with('-') ? "./" + path : path;
  const auto is_plain = [](unsigned char letter) {
    return std::isalnum(letter) != 0 ||
           std::string_view("_-./+,:@%").find(static_cast<char>(letter)) != std::string::npos;
  };
  if (std::ranges::all_of(word, is_plain)) return word;
  return fmt::format("'{}'", fmt::join(split(word, '\''), R"('\'')"));
}

Job job_for(const Options& options, Communicator& communicator) {
  return {communicator,
          console(),
          {.path = options.config, .overrides = options.overrides},
          {options.out, options.resume, options.overwrite},
          options.walltime.empty() ? infinity : duration_option("--walltime", options.walltime),
          since_launch};
}

std::string stopped_by(const Outcome& outcome) {
  return outcome.ending == Ending::asked_to_stop ? "Stopped by a signal after" : "Stopped by the wall time after";
}

double figure(const Outcome& outcome, const char* key) {
  const Json& value = outcome.summary.at(key);
  return value.is_null() ? not_a_number : value.get<double>();
}
std::size_t tally(const Outcome& outcome, const char* key) { return outcome.summary.at(key); }
std::string seconds_of(const Outcome& outcome) { return readable_seconds(figure(outcome, "seconds")); }
std::string file_in(const Options& options, const char* name) { return FilePath(options.out) / name; }

/// " +- error", unless it is unknown or none.
std::string plus_minus(double error) { return error > 0 ? fmt::format(" +- {:.2g}", error) : ""; }

/// A fit names its own method and a bridge none, and those are told of as particles are.
const MethodTraits& traits_in(const Outcome& outcome) {
  const auto* named = std::ranges::find(method_names, outcome.summary.value("method", ""));
  return traits_of(named != method_names.end() ? static_cast<Method>(named - method_names.begin()) : Method::implicit);
}

void say_trust(const Outcome& outcome) {
  const Json& warnings = outcome.summary["warnings"];
  const std::string trust = outcome.summary["trust"];
  say(fmt::format("  trust           {}{}", trust,
                  trust == "good" || warnings.empty() ? "" : ": " + warnings[0].get<std::string>()));
  if (trust != "good" && outcome.summary.value("log_likelihood_trust", "") == "good")
    say("                  No warning concerns the log-likelihood.");
  if (traits_in(outcome).splits_states)
    say("  approximate     each site's forecast is taken as normal, and distant data are left out");
  else if (outcome.summary.value("approximate", false))
    say("  approximate     a fitted density stood for the older data, so more particles would not remove all the "
        "error");
  if (!warnings.empty()) say(fmt::format("  warnings        {}, listed in summary.json", warnings.size()));
}

ExitStatus say_run(const RunOutcome& outcome, const Options& options) {
  const bool finished = outcome.ending == Ending::done;
  const bool exact = traits_in(outcome).is_exact();
  say(fmt::format(
      "{} {} observations with {} on {} rank(s) in {}.", finished ? "Assimilated" : stopped_by(outcome),
      tally(outcome, "observations"),
      exact ? "the Kalman filter" : fmt::format("{} {}", tally(outcome, "particles"), traits_in(outcome).ensemble),
      tally(outcome, "ranks"), seconds_of(outcome)));
  if (!outcome.estimates.empty()) {
    const Estimate& last = outcome.estimates.back();
    say(fmt::format("  log-likelihood  {:.3f}{}", last.log_likelihood, plus_minus(last.log_likelihood_se)));
    if (tally(outcome, "observations") > 0 && !exact && !traits_in(outcome).splits_states) {
      say(fmt::format("  effective size  {:.0f}% of the particles, on average",
                      100 * figure(outcome, "mean_ess_fraction")));
    }
    constexpr std::size_t most_shown = 6;
    for (std::size_t i = 0; i < std::min(most_shown, last.mean.size()); ++i) {
      say(fmt::format("  {:<15} {:.6g} +- {:.3g} at {}", outcome.state_name(i), last.mean[i], last.sd[i],
                      outcome.summary["last_time"].get<std::string>()));
    }
  }
  say_trust(outcome);
  say(finished ? fmt::format("Results are in {}; draw them with: ipf plot {}", options.out, as_shell_word(options.out))
               : "Go on with --resume.");
  return finished ? done : stopped_early;
}

}  // namespace

ExitStatus run_command(const Options& options, Communicator& communicator) {
  return say_run(run_job(job_for(options, communicator), options.until), options);
}

ExitStatus serve_command(const Options& options, Communicator& communicator) {
  const ServiceOptions service{options.inbox, duration_option("--settle", options.settle), options.until};
  return say_run(serve_job(job_for(options, communicator), service), options);
}

ExitStatus simulate_command(const Options& options, Communicator& communicator) {
  const std::size_t times = simulate_job(job_for(options, communicator));
  say(fmt::format("Simulated {} times: truth.csv and observations.csv are in {}.", times, options.out));
  return done;
}

ExitStatus twin_command(const Options& options, Communicator& communicator) {
  const Outcome outcome = twin_job(job_for(options, communicator), options.repeats);
  say(fmt::format("Ran {} repeats in {}.", options.repeats, seconds_of(outcome)));
  say(fmt::format("  RMSE            {:.4g}{}", figure(outcome, "rmse"),
                  plus_minus(figure(outcome, "rmse_standard_error"))));
  say(fmt::format("  coverage        the truth lay in the 90% band {:.1f}% of the time",
                  100 * figure(outcome, "coverage")));
  say_trust(outcome);
  say(fmt::format("The errors by time are in {}.", file_in(options, "twin.csv")));
  return done;
}

ExitStatus bridge_command(const Options& options, Communicator& communicator) {
  const BridgeOutcome outcome = bridge_job(job_for(options, communicator));
  say(fmt::format("Sampled {} paths, {:.0f} of them effective; the log-density of reaching the end is {:.3f}.",
                  tally(outcome, "particles"), outcome.last.ess, outcome.last.log_likelihood));
  say_trust(outcome);
  say(fmt::format("The paths and their weights are in {}.", file_in(options, "result.h5")));
  return done;
}

ExitStatus fit_command(const Options& options, Communicator& communicator) {
  const FitOutcome outcome = fit_job(job_for(options, communicator));
  const std::size_t runs = tally(outcome, "filter_runs");
  if (outcome.ending != Ending::done) {
    say(fmt::format("{} {} runs of the filter. Go on with --resume.", stopped_by(outcome), runs));
    return stopped_early;
  }
  const FitResult& result = outcome.result;
  say(fmt::format("The fit {} after {} runs of the filter, in {}.",
                  result.doubt.empty() ? "converged" : "DID NOT CONVERGE", runs, seconds_of(outcome)));
  for (std::size_t k = 0; k < result.parameters.size(); ++k) {
    std::string line = fmt::format("  {:<15}", outcome.parameter_names[k]);
    for (const auto& [name, value] : result.parameters[k]) line += fmt::format(" {} {:<10.5g}", name, value);
    say(line);
  }
  for (const auto& [name, value] : result.figures) say(fmt::format("  {:<15} {:.6g}", name, value));
  say_trust(outcome);
  return done;
}

ExitStatus check_command(const Options& options, Communicator& communicator) {
  check_job(job_for(options, communicator), options.ranks, say);
  return done;
}

}  // namespace ipf::impl
