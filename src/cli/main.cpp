#include <fmt/format.h>

#include <CLI/CLI.hpp>
#include <iostream>

#include "cli/commands.hpp"
#include "cli/console.hpp"
#include "core/error.hpp"
#include "core/kernels.hpp"
#include "ensemble/communicator.hpp"
#include "ensemble/launch.hpp"
#include "storage/hdf5/hdf5_file.hpp"

namespace ipf::impl {
namespace {

using Command = ExitStatus (*)(const Options&, Communicator&);

class CommandLine {
 public:
  CommandLine() {
    app.set_version_flag("--version", "ipf " IPF_VERSION);
    app.require_subcommand(0, 1);
    CLI::App* run = resumable(writing(add("run", "Filter the data", run_command)));
    CLI::App* serve = resumable(writing(
        add("serve", "Stay up and assimilate observation files as they arrive; always resumes", serve_command)));
    for (CLI::App* command : {run, serve})
      command->add_option("--until", options.until, "End after the last observation up to this time")
          ->type_name("TIME");
    serve->add_option("--inbox", options.inbox, "The folder in which files arrive")->required()->type_name("DIR");
    serve->add_option("--settle", options.settle, "How long a file must stay unchanged before it is read (default 1s)")
        ->type_name("DURATION");
    writing(add("simulate", "Write truth.csv and observations.csv from the model", simulate_command));
    writing(add("twin", "Simulate and filter many times; error statistics by time", twin_command))
        ->add_option("--repeats", options.repeats, "How many times (default 100)")
        ->check(CLI::Range(1, 1'000'000'000));
    resumable(writing(add("fit", "Identify the parameters under [fit]", fit_command)));
    writing(add("bridge", "Sample weighted paths between two fixed ends", bridge_command));
    add("check", "Say what a config and its data mean, without running", check_command)
        ->add_option("--ranks", options.ranks, "Give the memory for this many ranks")
        ->check(CLI::Range(1, 100'000'000));

    CLI::App* status = app.add_subcommand("status", "Show how a run is doing");
    status->add_option("DIR", options.out, "The run's folder")->required();
    status->add_flag("--json", options.json, "Print JSON");
    app.add_subcommand("plot", "Draw one or more runs; see ipf plot --help");
  }

  CLI::App app{"ipf: the implicit particle filter. Runs alone, or under mpirun or srun, with the same results.", "ipf"};
  Options options;
  std::map<std::string, Command> commands;

 private:
  CLI::App* add(const std::string& name, const std::string& description, Command command) {
    commands[name] = command;
    CLI::App* added = app.add_subcommand(name, description);
    added->add_option("CONFIG", options.config, "The problem, as a TOML file")->required();
    added->add_option("--set", options.overrides, "Set a config key; may be repeated")
        ->type_name("KEY=VALUE")
        ->allow_extra_args(false);
    added->add_flag("-q,--quiet", options.quiet, "Log only warnings and errors");
    return added;
  }

  CLI::App* writing(CLI::App* command) {
    command->add_option("--out", options.out, "The folder for the results")->required()->type_name("DIR");
    command->add_flag("--overwrite", options.overwrite, "Replace earlier results in that folder");
    return command;
  }

  CLI::App* resumable(CLI::App* command) {
    command->add_flag("--resume", options.resume, "Go on from the newest good checkpoint, or start if there is none")
        ->excludes("--overwrite");
    command
        ->add_option("--walltime", options.walltime,
                     "Stop with a checkpoint and status 75 within this time, such as 55m")
        ->type_name("DURATION");
    return command;
  }
};

/// The project's own errors reach all ranks alike, so one rank reports them.
int reporting_errors(bool speaks, const std::function<ExitStatus()>& work) {
  const auto report = [speaks](const std::exception& error, ExitStatus status) {
    clear_progress_bar();
    if (speaks) std::cerr << fmt::format("ipf: error: {}\n", error.what());
    return status;
  };
  try {
    return work();
  } catch (const InputError& error) {
    return report(error, bad_input);
  } catch (const RunError& error) {
    return report(error, failed);
  }
}

int on_all_ranks(const std::function<ExitStatus(Communicator&)>& work) {
  start_hdf5_for_good();
  const MpiSession session;
  Communicator world(session.world());
  try {
    const int status = reporting_errors(world.is_root(), [&] { return work(world); });
    std::cout.flush();
    world.max(0);  // the first rank to exit with an error ends the others, so all must have spoken
    return status;
  } catch (const std::exception& error) {
    // This one may have struck a single rank, while the others wait for it.
    const bool no_memory = dynamic_cast<const std::bad_alloc*>(&error) != nullptr;
    std::cerr << fmt::format("ipf: error on rank {}: {}\n", world.rank(),
                             no_memory ? "out of memory; use fewer particles or more nodes" : error.what());
    if (world.size() > 1) world.abort(failed);
    return failed;
  }
}

int dispatch(int argc, char** argv) {
  CommandLine line;
  Options& options = line.options;
  if (argc > 1 && std::string_view(argv[1]) == "plot") {
    options.plot_arguments.assign(argv + 2, argv + argc);
    return reporting_errors(true, [&] { return plot_command(options); });
  }
  try {
    line.app.parse(argc, argv);
    if (line.app.get_subcommands().empty()) throw CLI::RequiredError("A command, such as run,");
  } catch (const CLI::Success& request) {
    return line.app.exit(request);
  } catch (const CLI::ParseError& error) {
    return on_all_ranks([&](Communicator& /*world*/) -> ExitStatus {
      throw InputError(fmt::format("{}; see ipf --help", error.what()));
    });
  }
  const std::string command = line.app.get_subcommands()[0]->get_name();
  if (command == "status") return reporting_errors(true, [&] { return status_command(options); });
  if (command == "run" || command == "serve" || command == "fit") listen_for_stop_signals();
  return on_all_ranks([&](Communicator& world) {
    start_logging(world.is_root(), options.quiet);
    world.collectively(kernels);
    return line.commands.at(command)(options, world);
  });
}

}  // namespace
}  // namespace ipf::impl

int main(int argc, char** argv) try { return ipf::impl::dispatch(argc, argv); } catch (const std::exception& error) {
  std::cerr << "ipf: error: " << error.what() << '\n';
  return ipf::impl::failed;
}
