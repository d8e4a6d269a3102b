#pragma once

#include <string>

namespace ipf::impl {

class Observer;

/// The log goes to standard error, from one rank.
void start_logging(bool this_rank_speaks, bool quiet);

/// Logs what a job says. It shows progress as a bar on a terminal, and as a line now and then in a batch log.
Observer& console();

/// Makes SIGUSR1, SIGTERM and SIGINT ask for a stop at the next safe point. A second SIGINT ends the process at once.
void listen_for_stop_signals();

/// A line of a command's result, on standard output.
void say(const std::string& line);

void clear_progress_bar();

}  // namespace ipf::impl
